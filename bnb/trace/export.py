"""A trace in the formats of other programs."""

import csv
import html
import io
import math
from collections.abc import Callable, Iterator
from itertools import count, pairwise
from typing import Any

from beamtree.bnb.events import BoundMoved, Fate, NewIncumbent, NodeDone
from beamtree.bnb.io.text import escaped, spreadsheet_cell
from beamtree.bnb.trace.records import Recorded, TraceError
from beamtree.bnb.trace.tree import Trace, fractionality
from beamtree.bnb.tree import Child

_INFINITY = 1e20


def real(value: float) -> str:
    return f"{min(max(value, -_INFINITY), _INFINITY):.6f}"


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
    records = _VbcRecords(trace)
    for record in records.create(trace.nodes[1], trace.nodes[1].bound):
        yield f"{_clock(0)} {record}"
    time = 0.0
    for event in trace.events:
        time = max(time, event.time)
        for record in records.of(event):
            yield f"{_clock(time)} {record}"


class _VbcRecords:
    def __init__(self, trace: Trace) -> None:
        self._nodes = trace.nodes
        self._branch_text = trace.branch_text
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
            f"\\nvar:\\t{self._branch_text(node) or '-'}\\nbound:\\t{real(bound)}"
        )


def _clock(time: float) -> str:
    seconds, hundredths = divmod(int(time * 100), 100)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{hundredths:02}"


def bak_lines(trace: Trace) -> Iterator[str]:
    records, time = _BakRecords(trace), 0.0
    for event in trace.events:
        time = max(time, event.time)
        for record in records.of(event):
            yield f"{time:.6f} {record}"


class _BakRecords:
    """GrUMPy takes any value below the root's bound for maximisation, so none is written."""

    def __init__(self, trace: Trace) -> None:
        self._floor = trace.nodes[1].bound
        self._places = {1: "1 0 M"}  # each node's number, parent and side
        self._spare_numbers = count(max(trace.nodes) + 1)
        self._incumbent = math.inf
        self._improving = {
            node.id
            for found, node in pairwise(trace.events)
            if isinstance(found, NewIncumbent) and isinstance(node, NodeDone)
            if node.fate is Fate.PLAN and node.id == found.node
        }

    def of(self, event: Recorded) -> Iterator[str]:
        if isinstance(event, NewIncumbent):
            self._incumbent = event.solution.objective
            if event.node not in self._improving:
                yield f"heuristic {self._value(self._incumbent)}"
        elif isinstance(event, NodeDone):
            yield from self._node(event)

    def _node(self, node: NodeDone) -> Iterator[str]:
        place = self._places[node.id]
        if node.id in self._improving or (node.fate is Fate.PLAN and not node.depth):
            yield f"integer {place} {self._value(self._incumbent)}"
        elif node.children:
            yield f"branched {place} {self._state(node)}"
            yield from self._children(node)
        elif not node.depth:  # the short lines read a parent, which the root lacks
            status = "candidate" if node.fate is Fate.OPEN else "branched"
            yield f"{status} {place} {self._state(node)}"
        elif node.fate is Fate.PRUNED:
            yield f"fathomed {place} {self._value(node.bound)}"
        elif node.fate is not Fate.OPEN:
            yield f"{'fathomed' if node.fate is Fate.PLAN else 'infeasible'} {place}"

    def _children(self, node: NodeDone) -> Iterator[str]:
        """The tree must be binary, so a wider branch becomes a chain of extra nodes."""
        parent = node.id
        first, other = ("R", "L") if _raises(node.children[0][1]) else ("L", "R")
        for position, (number, _) in enumerate(node.children):
            is_last = 0 < position == len(node.children) - 1
            if position and not is_last:
                link = next(self._spare_numbers)
                yield f"branched {link} {parent} {other} {self._state(node)}"
                parent = link
            self._places[number] = f"{number} {parent} {other if is_last else first}"
            yield f"candidate {self._places[number]} {self._value(node.bound)} 0.000000 0"

    def _state(self, node: NodeDone) -> str:
        fractional, total = fractionality(node)
        return f"{self._value(node.bound)} {total:.6f} {fractional}"

    def _value(self, value: float) -> str:
        return real(max(value, self._floor))


def _raises(child: Child) -> bool:
    return bool(child.on) or any(math.isinf(row.upper) for row in child.rows)


_TYPES = {bool: "boolean", int: "long", float: "double", str: "string"}


def graphml_lines(trace: Trace) -> Iterator[str]:
    columns = trace.columns()
    numbers = columns.pop("id")
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    for key, values in columns.items():
        if kind := next((_TYPES[type(value)] for value in values if value is not None), None):
            yield f'<key id="{key}" for="node" attr.name="{key}" attr.type="{kind}"/>'
    yield '<key id="edge" for="edge" attr.name="branch" attr.type="string"/>'
    yield '<graph edgedefault="directed">'
    for number, *values in zip(numbers, *columns.values(), strict=True):
        yield f'<node id="{number}">{"".join(map(_data, columns, values))}</node>'
    for number, parent, branch in zip(numbers, columns["parent"], columns["branch"], strict=True):
        if parent:
            yield f'<edge source="{parent}" target="{number}">{_data("edge", branch)}</edge>'
    yield "</graph>"
    yield "</graphml>"


def _data(key: str, value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        text = html.escape(escaped(value), quote=False)
    else:
        text = str(value).lower().replace("inf", "Infinity")  # GraphML spells values as Java does
    return f'<data key="{key}">{text}</data>'


_FILLS = {
    Fate.BRANCHED: "#cfe2f3",
    Fate.PRUNED: "#d9d9d9",
    Fate.EXCLUDED: "#ead1f2",
    Fate.INFEASIBLE: "#f4cccc",
    Fate.PLAN: "#b6e2a8",
    Fate.OPEN: "#fff2cc",
}
_DOT_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})


def export_trace(trace: Trace, format: str) -> str:
    """The text of a file in one of FORMATS, to be saved as UTF-8."""
    if format not in FORMATS:
        raise TraceError(f"unknown format {format!r}; the choices are {', '.join(FORMATS)}")
    return "".join(f"{line}\n" for line in FORMATS[format](trace))


def _dot_lines(trace: Trace) -> Iterator[str]:
    yield "digraph search {"
    yield '  node [shape=box, style="rounded,filled", fontname=Helvetica, fontsize=10];'
    yield "  edge [fontname=Helvetica, fontsize=9];"
    for number, node in trace.nodes.items():
        label = _dot_label(f"{number}: {node.fate}", f"{node.bound:.7g}", node.reason)
        yield f'  {number} [label={label}, fillcolor="{_FILLS[node.fate]}"];'
        if node.depth:
            yield f"  {node.parent} -> {number} [label={_dot_label(trace.branch_text(node))}];"
    yield "}"


def _dot_label(*lines: str) -> str:
    return '"' + "\\n".join(escaped(line).translate(_DOT_ESCAPES) for line in lines if line) + '"'


def _csv_lines(trace: Trace) -> Iterator[str]:
    columns, text = trace.columns(), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(spreadsheet_cell, row) for row in zip(*columns.values(), strict=True))
    yield from text.getvalue().splitlines()


FORMATS: dict[str, Callable[[Trace], Iterator[str]]] = {
    "dot": _dot_lines,
    "graphml": graphml_lines,
    "csv": _csv_lines,
    "vbc": vbc_lines,
    "bak": bak_lines,
}
