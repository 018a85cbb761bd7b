"""A search tree, as its trace recorded it."""

import math
import operator
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bnb.events import BoundMoved, CutAdded, Fate, Finished, NewIncumbent, NodeDone
from bnb.io.text import branch_text, fixings_text
from bnb.rows import TOLERANCE
from bnb.trace.locate import Location, Outcome, SolutionTracker
from bnb.trace.records import Header, Recorded, TraceError

if TYPE_CHECKING:
    import networkx as nx

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """The events are those that observers saw, so their binaries are indexed from 0.

    `locate`, and the text in `columns` and `graph`, number them from 1.
    """

    header: Header
    events: tuple[Recorded, ...]  # in order; each node once, with its last fate

    def __repr__(self) -> str:
        return f"<Trace of {len(self.nodes)} nodes>"

    @cached_property
    def nodes(self) -> dict[int, NodeDone]:
        """By number, in the order in which they met their fates. The root is 1."""
        return {node.id: node for node in self._all(NodeDone)}

    @cached_property
    def incumbents(self) -> list[NewIncumbent]:
        return self._all(NewIncumbent)

    @cached_property
    def bounds(self) -> list[BoundMoved]:
        return self._all(BoundMoved)

    @cached_property
    def cuts(self) -> dict[int, list[CutAdded]]:
        """By the node that found them; 0 stands for none."""
        cuts: dict[int, list[CutAdded]] = {}
        for added in self._all(CutAdded):
            cuts.setdefault(added.node, []).append(added)
        return cuts

    @cached_property
    def by_fate(self) -> Counter[Fate]:
        return Counter(node.fate for node in self.nodes.values())

    @cached_property
    def finished(self) -> Finished | None:
        """How the run ended. None if it was killed, or is still going."""
        for event in reversed(self.events):
            if not (isinstance(event, NodeDone) and event.fate is Fate.OPEN):
                return event if isinstance(event, Finished) else None
        return None

    def path(self, node: int) -> list[NodeDone]:
        """The nodes from the root down to this one."""
        if node not in self.nodes:
            raise TraceError(f"there is no node {node}: the last is {max(self.nodes)}")
        path = [self.nodes[node]]
        while path[-1].depth:
            path.append(self.nodes[path[-1].parent])
        return path[::-1]

    def locate(self, binaries: Iterable[int]) -> Location:
        """What became of the set with just these on. They are numbered from 1, as in results."""
        selected = frozenset(map(self._index, binaries))
        matches = [each for each in self.incumbents if _gives(selected, each)]
        if matches and matches[-1] is self.incumbents[-1]:
            best = matches[-1]
            return Location(Outcome.PLAN, best.node, best.source, f"it is the plan, {_found(best)}")
        follower = SolutionTracker(selected, self.header.rows)
        for event in self.events:
            if follower.loss:
                break
            follower(event)
        location = follower.loss or follower.waiting
        if matches:
            text = f"{location.text}; it was the incumbent for a time, {_found(matches[-1])}"
            return replace(location, text=text)
        return location

    def columns(self) -> dict[str, list[Any]]:
        """One row for each node, by number, as `pandas.DataFrame` takes it."""
        rows = [self._row(self.nodes[number]) for number in sorted(self.nodes)]
        return {key: [row[key] for row in rows] for key in rows[0]}

    def graph(self) -> "nx.DiGraph[int]":
        """Edges run from parent to child. The attributes are the `columns` that have a value."""
        import networkx as nx  # slow to import, and a solve has no use for it

        graph: nx.DiGraph[int] = nx.DiGraph()
        for number, node in self.nodes.items():
            row = {key: value for key, value in self._row(node).items() if value is not None}
            del row["id"]
            graph.add_node(number, **row)
            if node.depth:
                graph.add_edge(node.parent, number, branch=row["branch"])
        return graph

    def _row(self, node: NodeDone) -> dict[str, Any]:
        count, total = (None, None) if node.y is None else fractionality(node)
        return {
            "id": node.id,
            "parent": node.parent,
            "depth": node.depth,
            "branch": branch_text(node.branch),
            "fate": node.fate.value,
            "reason": node.reason,
            "bound": node.bound,
            "bound_before_cuts": node.bound_before_cuts,
            "exact": node.exact,
            "created": node.created,
            "started": node.started,
            "time": node.time,
            "fractional": count,
            "fractionality": total,
            "children": len(node.children),
            "cuts": len(self.cuts.get(node.id, ())),
            "fixed": len(node.fixings),
            "fixings": fixings_text(node.fixings),
            **node.work._asdict(),
        }

    def _all(self, kind: type[T]) -> list[T]:
        return [event for event in self.events if isinstance(event, kind)]

    def _index(self, number: int) -> int:
        if not 1 <= operator.index(number) <= self.header.binaries:
            raise TraceError(f"there is no y{number}: numbers run 1 to {self.header.binaries}")
        return operator.index(number) - 1


def fractionality(node: NodeDone) -> tuple[int, float]:
    """How many y are fractional, and their summed distance from whole numbers."""
    if node.y is None:
        return 0, 0.0
    distances = np.abs(node.y - np.rint(node.y))
    fractional = distances[distances > TOLERANCE].tolist()
    return len(fractional), round(math.fsum(fractional), 6)


def _gives(selected: frozenset[int], incumbent: NewIncumbent) -> bool:
    return set(incumbent.solution.used) <= selected <= set(incumbent.solution.selected)


def _found(incumbent: NewIncumbent) -> str:
    where = f" at node {incumbent.node}" if incumbent.node else ""
    objective = incumbent.solution.objective
    return f"with objective {objective:.7g}, found by {incumbent.source!r}{where}"
