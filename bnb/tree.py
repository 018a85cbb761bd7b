"""The search tree: how a node is split, the node, and the nodes that wait for their turn."""

import heapq
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, ON, Fixings, Floats, check_binary, count
from beamtree.bnb.groups import Count, Groups
from beamtree.bnb.rows import TOLERANCE, Row, inequalities

# A branch on at most this many binaries is checked on all their values, a wider one on a sample.
_EXHAUSTIVE = 12


@dataclass(frozen=True, slots=True)
class Child:
    """What a child adds to its parent: binaries switched on or off, and rows on y.

    A child of `node.split` has `counts`: the two parts of a group, each with its share. A part
    whose share is 0 is also in `off`.
    """

    on: Sequence[int] = ()
    off: Sequence[int] = ()
    rows: Sequence[Row] = ()
    counts: Sequence[Count] = ()
    # The binary and its value, if it fixes one and does nothing else.
    single_fixing: tuple[int, int] | None = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "on", tuple(map(operator.index, self.on)))
        object.__setattr__(self, "counts", tuple(self.counts))
        off = tuple(map(operator.index, self.off))
        if emptied := [i for part in self.counts if not part.at_most for i in part.binaries]:
            off = tuple(dict.fromkeys([*off, *emptied]))
        object.__setattr__(self, "off", off)
        object.__setattr__(self, "rows", tuple(self.rows))
        moves = [*((i, ON) for i in self.on), *((i, OFF) for i in self.off)]
        is_single = len(moves) == 1 and not (self.rows or self.counts)
        object.__setattr__(self, "single_fixing", moves[0] if is_single else None)

    @property
    def all_rows(self) -> tuple[Row, ...]:
        """Its rows, and its counts as rows."""
        return *self.rows, *(part.row for part in self.counts)

    def groups_within(self, groups: Groups) -> Groups:
        """Its own groups, given its parent's."""
        return groups.split(self.counts) if self.counts else groups

    def check_counts(self, fixed: Fixings, groups: Groups) -> None:
        """Raise ValueError unless its counts, if it has any, share out one group of this node."""
        if not self.counts:
            return
        binaries = tuple(sorted(i for part in self.counts for i in part.binaries))
        shares = [part.at_most for part in self.counts]
        is_whole = Count(binaries, sum(shares)) in groups.on_free(fixed)
        if not (
            is_whole and len(shares) == 2 and min(shares) >= 0 and all(c[0] for c in self.counts)
        ):
            raise ValueError("a child's counts must come from this node's own `split`")

    def applied_to(self, fixed: Fixings) -> Fixings:
        """The child's fixings. Raises ValueError if it does not fit the parent's."""
        result = fixed.copy()
        if (
            (move := self.single_fixing)
            and 0 <= move[0] < len(fixed)
            and fixed.item(move[0]) == FREE
        ):
            result[move[0]] = move[1]
            return result
        for indices, value in ((self.on, ON), (self.off, OFF)):
            for index in indices:
                check_binary(index, len(fixed))
                if result.item(index) == 1 - value:
                    raise ValueError(f"y[{index}] is already fixed to {1 - value}")
                result[index] = value
        for row in self.rows:
            if row.x:
                raise ValueError("a child's rows may be on y only")
            row.check_indices(len(fixed), 0)
        return result


@dataclass(frozen=True, slots=True)
class Branch:
    """Children that together hold all of their parent. The first is the most promising.

    A branch that leaves something out must say `valid=False`, which marks the result restricted.
    """

    children: Sequence[Child]
    valid: bool = True

    @classmethod
    def on(cls, index: int) -> Self:
        """Switch one binary on, or off."""
        return cls(_on_and_off(operator.index(index)))

    @classmethod
    def on_sum(cls, indices: Iterable[int], at_most: int) -> Self:
        """More than `at_most` of these binaries are on, or at most so many."""
        terms = dict.fromkeys(indices, 1.0)
        more, fewer = Row(terms, lower=at_most + 1), Row(terms, upper=at_most)
        return cls((Child(rows=(more,)), Child(rows=(fewer,))))

    def check(self, fixed: Fixings, rows: tuple[Row, ...], groups: Groups) -> None:
        """Raise ValueError unless this properly splits the node that has these three."""
        if (binary := self._dichotomy()) is not None and binary in range(len(fixed)):
            if fixed.item(binary) != FREE:
                raise ValueError(f"a child equals its parent: y[{binary}] is already fixed")
            return
        if not self.children:
            raise ValueError("a branch needs at least one child")
        rows += groups.rows(fixed) if len(groups.counts) > 1 else ()
        for child in self.children:
            child.check_counts(fixed, groups)
            unchanged = child.applied_to(fixed).tobytes() == fixed.tobytes()
            if unchanged and not any(_restricts(row, fixed, rows) for row in child.all_rows):
                raise ValueError("a child equals its parent")
        if self.valid:
            self._check_cover(fixed, rows)

    def _dichotomy(self) -> int | None:
        """The binary, if this is just `Branch.on` one."""
        if len(self.children) == 2 and (move := self.children[0].single_fixing):
            return move[0] if self.children[1].single_fixing == (move[0], 1 - move[1]) else None
        return None

    def _check_cover(self, fixed: Fixings, rows: tuple[Row, ...]) -> None:
        named = {i for child in self.children for i in (*child.on, *child.off)}
        named.update(i for child in self.children for row in child.all_rows for i in row.y)
        involved = [i for i in sorted(named) if fixed[i] == FREE]
        points = np.tile((fixed == ON).astype(float), (2 ** min(len(involved), _EXHAUSTIVE), 1))
        points[:, involved] = _assignments(len(involved))

        matrix, limits = inequalities(rows, len(fixed), in_units=True)
        others = fixed == FREE
        others[involved] = False
        least_of_others = np.minimum(matrix, 0) @ others
        missed = np.all(points @ matrix.T + least_of_others <= limits + TOLERANCE, axis=1)
        for child in self.children:
            matrix, limits = inequalities(child.all_rows, len(fixed), in_units=True)
            missed &= ~(
                np.all(points[:, list(child.on)] == 1, axis=1)
                & np.all(points[:, list(child.off)] == 0, axis=1)
                & np.all(points @ matrix.T <= limits + TOLERANCE, axis=1)
            )
        if missed.any():
            values = ", ".join(f"y[{i}]={points[missed.argmax(), i]:.0f}" for i in involved)
            raise ValueError(f"no child holds {values}; if that is meant, pass valid=False")


@dataclass(frozen=True, slots=True)
class _Split(Branch):
    """It covers the node that it was made for, so only another node need check it."""

    made_for: tuple[bytes, Groups] | None = field(default=None, repr=False, compare=False)

    def check(self, fixed: Fixings, rows: tuple[Row, ...], groups: Groups) -> None:
        own = self.made_for
        if not (own and own[0] == fixed.tobytes() and own[1] is groups):
            Branch.check(self, fixed, rows, groups)


def split_group(fixed: Fixings, groups: Groups, binaries: Iterable[int], y: Floats) -> Branch:
    """A child for each way to share a group's count between these free binaries and its others.

    The child that is nearest to `y` comes first.
    """
    given = set(map(operator.index, binaries))
    if given:
        check_binary(min(given), len(fixed))
        check_binary(max(given), len(fixed))
    part = tuple(sorted([i for i in given if fixed.item(i) == FREE]))
    if not part:
        raise ValueError("a split needs at least one free binary")
    group = groups.label.item(part[0])
    states = np.where(groups.label == group, fixed, np.int8(OFF))
    members = (states == FREE).nonzero()[0].tolist()
    rest, room = (
        tuple([i for i in members if i not in given]),
        groups.counts.item(group) - count(states, ON),
    )
    if len(part) + len(rest) != len(members):
        raise ValueError("the binaries of a split must lie in one of the node's groups")
    if not rest or room >= len(members):
        raise ValueError("a child equals its parent: split a part of a group that cannot all be on")
    wanted = y.take(part).sum().item()
    children = sorted(_shares(part, rest, room), key=lambda c: abs(c.counts[0].at_most - wanted))
    return _Split(tuple(children), made_for=(fixed.tobytes(), groups))


@lru_cache(maxsize=1 << 14)
def _shares(part: tuple[int, ...], rest: tuple[int, ...], room: int) -> list[Child]:
    """Many nodes split a group in the same way, and share these children."""
    shares = range(max(room - len(rest), 0), min(room, len(part)) + 1)
    return [Child(counts=(Count(part, k), Count(rest, room - k))) for k in shares]


@lru_cache(maxsize=1 << 14)
def _on_and_off(index: int) -> tuple[Child, Child]:
    """All branches on one binary share their children, which saves time and memory."""
    return Child(on=(index,)), Child(off=(index,))


def _assignments(size: int) -> Floats:
    if size <= _EXHAUSTIVE:
        return ((np.arange(2**size)[:, None] >> np.arange(size)) & 1).astype(float)
    densities = np.linspace(0, 1, 2**_EXHAUSTIVE)[:, None]
    return (np.random.default_rng(0).random((2**_EXHAUSTIVE, size)) < densities).astype(float)


def _restricts(row: Row, fixed: Fixings, rows: tuple[Row, ...]) -> bool:
    matrix, limits = inequalities((row,), len(fixed), in_units=True)
    most = matrix @ (fixed == ON) + np.maximum(matrix, 0) @ (fixed == FREE)
    is_new = not any(row.y == old.y and row.signature() == old.signature() for old in rows)
    return is_new and bool(np.any(most > limits + TOLERANCE))


class Fixing(NamedTuple):
    """A binary that was fixed at a node, and by what."""

    binary: int
    value: int
    reason: str


@dataclass(slots=True, eq=False)
class Node:
    """A part of the search space. Nodes are numbered from 1; the root's parent is 0."""

    id: int
    fixed: Fixings
    parent: int = 0
    depth: int = 0
    branch: Child | None = None  # what it adds to its parent
    distance: float = 0.0  # how far a branch on one binary moves it from the parent's y
    rows: tuple[Row, ...] = ()  # branching rows and local cuts, inherited ones included
    fixings: tuple[Fixing, ...] = ()  # made at this node, after the branch
    bound: float = -math.inf
    estimate: float = -math.inf  # a guess at its best solution
    weight: float = 1.0  # its part of the tree, were the tree balanced
    created: float = 0.0
    warm: object = None  # the bounder's own; it may be dropped at any time
    data: dict[str, Any] | None = None  # the plug-ins' own
    cuts: tuple[Row, ...] = ()  # global cuts on x that bind above it; they may be dropped
    imposed: tuple[Row, ...] = ()  # the rows of its last task
    logged: dict[str, float | str | None] | None = None  # what they want in the trace
    groups: Groups | None = None  # None until a branch splits the one that the space has
    bound_source: str = ""  # the plug-in on whose word its bound rests, if it does on one


Key: TypeAlias = Callable[[Node], Any]

_MOST_HEAPS = 4


def by_bound(node: Node) -> float:
    return node.bound


class OpenNodes:
    """A set of nodes that finds its lowest, by any key, in logarithmic time."""

    def __init__(self) -> None:
        self._nodes: dict[int, Node] = {}
        self._heaps: dict[Key, list[tuple[Any, int]]] = {}
        self._latest: tuple[Node, ...] = ()

    def __len__(self) -> int:
        return len(self._nodes)

    def __iter__(self) -> Iterator[Node]:
        return iter(self._nodes.values())

    def __contains__(self, node: object) -> bool:
        return isinstance(node, Node) and self._nodes.get(node.id) is node

    @property
    def latest(self) -> list[Node]:
        """The children of the last branch that are still open, most promising first."""
        return [node for node in self._latest if node in self]

    def lowest(self, key: Key) -> Node:
        """The node with the lowest key; of equals, the oldest.

        A heap is kept for each key function, so pass the same one each time, and let it depend
        on the node alone.
        """
        heap = self._heaps.get(key)
        if heap is None or len(heap) > 2 * len(self._nodes) + 64:
            heap = self._heaps[key] = [(key(node), node.id) for node in self]
            heapq.heapify(heap)
        if len(self._heaps) > 1:  # the one that was used longest ago is first to go
            self._heaps[key] = self._heaps.pop(key)
            if len(self._heaps) > _MOST_HEAPS:
                del self._heaps[next(iter(self._heaps))]
        while heap[0][1] not in self._nodes:
            heapq.heappop(heap)
        return self._nodes[heap[0][1]]

    def checked(self, choice: object) -> Node:
        """A selector's answer, once it is known to be an open node."""
        if not isinstance(choice, Node):
            raise TypeError(f"it gave {choice!r:.80}, not a Node")
        if self._nodes.get(choice.id) is not choice:
            raise ValueError(f"node {choice.id} is not open")
        return choice

    def add(self, *nodes: Node) -> None:
        self._latest = nodes
        for node in nodes:
            self._nodes[node.id] = node
            for key, heap in self._heaps.items():
                heapq.heappush(heap, (key(node), node.id))

    def readmit(self, nodes: Iterable[Node]) -> None:
        """Take back nodes that were removed. Their keys may have changed meanwhile."""
        self._heaps.clear()
        self.add(*nodes)

    def clear(self) -> None:
        self._nodes.clear()
        self._heaps.clear()

    def remove(self, node: Node) -> None:
        del self._nodes[node.id]
