"""The BAK format, as SCIP writes it and GrUMPy reads it."""

import math
from collections.abc import Iterator
from itertools import count, pairwise

from bnb.branch import Child
from bnb.events import Fate, NewIncumbent, NodeDone
from bnb.trace.records import Recorded
from bnb.trace.scip import real
from bnb.trace.tree import Trace, fractionality


def bak_lines(trace: Trace) -> Iterator[str]:
    records, time = _Records(trace), 0.0
    for event in trace.events:
        time = max(time, event.time)
        for record in records.of(event):
            yield f"{time:.6f} {record}"


class _Records:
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
