"""A search tree, as its trace recorded it."""

import math
import operator
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, ON
from beamtree.bnb.events import ROWS, BoundMoved, CutAdded, Fate, Finished, NewIncumbent, NodeDone
from beamtree.bnb.groups import Count
from beamtree.bnb.io.text import ArcFinder, branch_text, fixings_text
from beamtree.bnb.rows import TOLERANCE, Cut
from beamtree.bnb.trace.arcs import Ring, mask_of
from beamtree.bnb.trace.locate import Location, Outcome, SolutionTracker
from beamtree.bnb.trace.records import Header, Recorded, TraceError

if TYPE_CHECKING:
    import networkx as nx

T = TypeVar("T")


class CutFamily(NamedTuple):
    """What the cuts from one source did."""

    cuts: int
    binding: int  # how many ever had a multiplier at a node
    violation: float | None  # the largest when a cut was added; None for cuts given up front


class _HasBeams(Protocol):
    @property
    def beams(self) -> Iterable[int]: ...


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """The events are those that observers saw, so their binaries are indexed from 0.

    `locate`, and the text in `columns` and `graph`, number them from 1.
    """

    header: Header
    events: tuple[Recorded, ...]  # in order; each node once, with its last fate
    binding: frozenset[str] = frozenset()  # the ids of the cuts that ever had a multiplier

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

    @cached_property
    def restrictions(self) -> tuple[str, ...]:
        """The heuristics that limited the search. Its status and its bound hold under them."""
        names = set(map(str, self.header.metadata.get("restrictions", ())))
        names.update(self.finished.restrictions if self.finished else ())
        names.update(added.source for added in self._all(CutAdded) if not added.cut.valid)
        names.update(node.reason for node in self.nodes.values() if node.fate is Fate.EXCLUDED)
        if "restrictions" not in self.header.metadata:  # an older trace shows them only in passing
            names.update(r.name for r in self.header.rows if isinstance(r, Cut) and not r.valid)
            if any(fixing.reason == "eliminated" for fixing in self.nodes[1].fixings):
                names.add("elimination")
        return tuple(sorted(names - {"", ROWS}))

    def is_binding(self, added: CutAdded) -> bool:
        """Whether the cut ever had a multiplier at a node."""
        return added.id in self.binding

    def cut_columns(self) -> dict[str, list[Any]]:
        """One row for each cut, in order, as `pandas.DataFrame` takes it."""
        cuts = self._all(CutAdded)
        own = ("source", "node", "round", "violation")
        return {
            **{key: [getattr(added, key) for added in cuts] for key in own},
            "binding": list(map(self.is_binding, cuts)),
            **{key: [getattr(a.cut, key) for a in cuts] for key in ("name", "valid", "local")},
        }

    def cut_families(self) -> dict[str, CutFamily]:
        """By source."""
        by_source: dict[str, list[CutAdded]] = {}
        for added in self._all(CutAdded):
            by_source.setdefault(added.source, []).append(added)
        return {
            source: CutFamily(
                len(cuts),
                len({added.id for added in cuts} & self.binding),
                max((max(a.violation, 0.0) for a in cuts if a.violation is not None), default=None),
            )
            for source, cuts in by_source.items()
        }

    def path(self, node: int) -> list[NodeDone]:
        """The nodes from the root down to this one."""
        if node not in self.nodes:
            raise TraceError(f"there is no node {node}: the last is {max(self.nodes)}")
        path = [self.nodes[node]]
        while path[-1].depth:
            path.append(self.nodes[path[-1].parent])
        return path[::-1]

    def states(self, node: int) -> list[int]:
        """ON, OFF or FREE for each binary, after the node's own fixings."""
        values: dict[int, int] = {}
        for step in self.path(node):
            if step.branch:
                values |= dict.fromkeys(step.branch.on, ON) | dict.fromkeys(step.branch.off, OFF)
            values.update((fixing.binary, fixing.value) for fixing in step.fixings)
        return [values.get(binary, FREE) for binary in range(self.header.binaries)]

    def counts(self, node: int) -> list[Count]:
        """The groups that branches have made above a node, as counts on its free binaries."""
        groups: list[Count] = []
        for step in self.path(node):
            if parts := step.branch and step.branch.counts:
                groups = [each for each in groups if parts[0].binaries[0] not in each.binaries]
                groups += parts
        states = self.states(node)
        return sorted(
            Count(free, at_most - sum(states[binary] == ON for binary in binaries))
            for binaries, at_most in groups
            if (free := tuple(binary for binary in binaries if states[binary] == FREE))
        )

    def arc_finder(self, node: int) -> ArcFinder | None:
        """Names arcs at this node, where they may pass over the binaries that are off."""
        return partial(self._ring.arc, off=self._off[node]) if self._ring else None

    def branch_text(self, node: NodeDone) -> str:
        """What a node adds to its parent, in words. Empty for the root."""
        has_counts = node.branch and node.branch.counts
        return branch_text(node.branch, self.arc_finder(node.parent) if has_counts else None)

    def locate(
        self,
        binaries: Iterable[int] | _HasBeams | None = None,
        *,
        indices: Iterable[int] | None = None,
    ) -> Location:
        """What became of the set with just these on. They are numbered from 1, as in results.

        A solution, a plan or a result stands for its own beams. Give `indices` in their place for
        a set that is indexed from 0, as those of events, cuts and plug-ins are.
        """
        if binaries is not None and indices is None:
            selected = self._selected(binaries)
        elif indices is not None and binaries is None:
            selected = frozenset(self._index(index, first=0) for index in indices)
        else:
            raise TypeError("locate takes either beams numbered from 1, or indices= from 0")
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
            "branch": self.branch_text(node),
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
            **{f"log:{name}": (node.values or {}).get(name) for name in self.logged},
        }

    @cached_property
    def logged(self) -> list[str]:
        """The names of the values that plug-ins logged."""
        return list(dict.fromkeys(name for n in self.nodes.values() for name in n.values or ()))

    def _all(self, kind: type[T]) -> list[T]:
        return [event for event in self.events if isinstance(event, kind)]

    @cached_property
    def _ring(self) -> Ring | None:
        return Ring(self.header.angles) if self.header.angles else None

    @cached_property
    def _off(self) -> dict[int, int]:
        """For each node, the mask of the binaries that are off after its own fixings."""
        off = {0: 0}
        for node in self.nodes.values():  # children come after their parent
            own = [fixing.binary for fixing in node.fixings if fixing.value == OFF]
            own += node.branch.off if node.branch else ()
            off[node.id] = off[node.parent] | mask_of(own)
        return off

    def _selected(self, binaries: Iterable[int] | _HasBeams) -> frozenset[int]:
        """Numbers as indices. Indices that were given for numbers must not pass in silence."""
        if not isinstance(binaries, Iterable):
            return frozenset(map(self._index, binaries.beams))
        solutions = (each.solution for each in self.incumbents)
        if any(binaries is each.selected or binaries is each.used for each in solutions):
            return frozenset(binaries)
        numbers = frozenset(binaries)
        selected = frozenset(map(self._index, numbers))
        as_given, as_read = (
            any(_gives(own, each) for each in self.incumbents) for own in (numbers, selected)
        )
        if as_given and not as_read:
            warnings.warn(
                f"locate reads {sorted(map(int, numbers))} as beams numbered from 1, but they are "
                "the indices from 0 of a plan in this trace. If you mean that, give indices=",
                stacklevel=3,
            )
        return selected

    def _index(self, number: int, first: int = 1) -> int:
        index, size = operator.index(number) - first, self.header.binaries
        if 0 <= index < size:
            return index
        if not first:
            raise TraceError(f"there is no index {number}: indices run 0 to {size - 1}")
        hint = "" if number else "; for a set that is indexed from 0, give indices="
        raise TraceError(f"there is no y{number}: numbers run 1 to {size}{hint}")


def fractionality(node: NodeDone) -> tuple[int, float]:
    """How many y are fractional, and their summed distance from whole numbers."""
    if node.y is None:
        return 0, 0.0
    distances = np.abs(node.y - np.rint(node.y))
    fractional = distances[distances > TOLERANCE].tolist()
    return len(fractional), round(math.fsum(fractional), 6)


def _gives(selected: frozenset[int], incumbent: NewIncumbent) -> bool:
    return set(incumbent.solution.binaries) <= selected <= set(incumbent.solution.selected)


def _found(incumbent: NewIncumbent) -> str:
    where = f" at node {incumbent.node}" if incumbent.node else ""
    objective = incumbent.solution.objective
    return f"with objective {objective:.7g}, found by {incumbent.source!r}{where}"
