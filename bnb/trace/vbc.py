"""The VBC format, for VBCTOOL, as SCIP writes it."""

from collections.abc import Iterator

from bnb.events import BoundMoved, Fate, NewIncumbent, NodeDone
from bnb.text import branch_text
from bnb.trace.records import Recorded
from bnb.trace.scip import real
from bnb.trace.tree import Trace

_HEADER = (
    "#TYPE: COMPLETE TREE",
    "#TIME: SET",
    "#BOUNDS: SET",
    "#INFORMATION: STANDARD",
    "#NODE_NUMBER: NONE",
)
_SOLVED, _UNSOLVED, _CUT_OFF, _SOLUTION = 2, 3, 4, 14
_COLOURS = {Fate.BRANCHED: _SOLVED, Fate.PLAN: _SOLUTION}


def vbc_lines(trace: Trace) -> Iterator[str]:
    yield from _HEADER
    records = _Records(trace)
    for record in records.create(trace.nodes[1], trace.nodes[1].bound):
        yield f"{_clock(0)} {record}"
    time = 0.0
    for event in trace.events:
        time = max(time, event.time)
        for record in records.of(event):
            yield f"{_clock(time)} {record}"


class _Records:
    def __init__(self, trace: Trace) -> None:
        self._nodes = trace.nodes
        self._numbers = {0: 0}  # the format counts nodes in order of creation, without gaps
        self._done = 0

    def of(self, event: Recorded) -> Iterator[str]:
        match event:
            case NodeDone() if event.fate is not Fate.OPEN:
                self._done += 1
                yield f"{self._information(event, event.bound)}\\nnr:\\t{self._done}"
                yield f"P {self._numbers[event.id]} {_COLOURS.get(event.fate, _CUT_OFF)}"
                for number, _ in event.children:
                    yield from self.create(self._nodes[number], event.bound)
            case NewIncumbent():
                yield f"U {real(event.solution.objective)}"
            case BoundMoved():
                yield f"L {real(event.bound)}"

    def create(self, node: NodeDone, bound: float) -> Iterator[str]:
        self._numbers[node.id] = len(self._numbers)
        yield f"N {self._numbers[node.parent]} {self._numbers[node.id]} {_UNSOLVED}"
        yield self._information(node, bound)

    def _information(self, node: NodeDone, bound: float) -> str:
        return (
            f"I {self._numbers[node.id]} \\inode:\\t{node.id}\\idepth:\\t{node.depth}"
            f"\\nvar:\\t{branch_text(node.branch) or '-'}\\nbound:\\t{real(bound)}"
        )


def _clock(time: float) -> str:
    seconds, hundredths = divmod(int(time * 100), 100)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{hundredths:02}"
