"""The cuts that a search has been given on its way."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import FREE, OFF, ON, Floats, Ints
from beamtree.bnb.rows import TOLERANCE, Cut, Row, UnitOf, plain_unit, signatures
from beamtree.bnb.tree import Node

# Ages count the points that were separated since a cut last had a multiplier, or was violated.
# A valid cut on x retires soon: it is dear, and the nodes below one where it binds inherit it.
_RETIRE_AT, _RETIRE_VALID_ON_X_AT = 20, 3
_MOST_IDLE_TERMS = 30_000  # of retired valid cuts, all of which are measured at each point
TIGHT = 1e-3  # in a cut's own units: so near its limit it binds, where no multiplier can tell


class LocalCut(NamedTuple):
    """A heuristic cut that holds for the solutions within one node, wherever they are found."""

    cut: Cut
    on: frozenset[int]
    off: frozenset[int]
    rows: tuple[Row, ...]  # the node's branching rows and counts

    @classmethod
    def within(cls, cut: Cut, node: Node) -> Self:
        fixed = node.fixed
        on, off = (frozenset((fixed == value).nonzero()[0].tolist()) for value in (ON, OFF))
        return cls(cut, on, off, _branching_rows(node))

    @property
    def key(self) -> tuple[object, ...]:
        return self.on, self.off, *(row.signature() for row in (self.cut, *self.rows))

    def covers(self, node: Node) -> bool:
        """Whether all of this node is known to lie within the cut's own."""
        fixed = node.fixed
        if (fixed[list(self.on)] != ON).any() or (fixed[list(self.off)] != OFF).any():
            return False
        if FREE in fixed:
            return set(self.rows) <= set(_branching_rows(node))
        return not any(breaks(row, fixed.astype(float)) for row in self.rows)

    def rules_out(
        self, selected: frozenset[int], y: Floats, x: Floats | None, unit_of: UnitOf
    ) -> bool:
        return (
            self.on <= selected
            and self.off.isdisjoint(selected)
            and breaks(self.cut, y, x, unit_of)
            and not any(breaks(row, y) for row in self.rows)
        )


def _branching_rows(node: Node) -> tuple[Row, ...]:
    counts = node.groups.rows(node.fixed) if node.groups else ()
    return *(row for row in node.rows if not isinstance(row, Cut)), *counts


def breaks(row: Row, y: Floats, x: Floats | None = None, unit_of: UnitOf = plain_unit) -> bool:
    """Whether the point violates the row. Without x, only a row on y alone can be violated."""
    if x is None:
        return not row.x and row.scaled_violation(y, y[:0]) > TOLERANCE
    return row.violation(y, x) > 0 and row.scaled_violation(y, x, unit_of) > TOLERANCE


class CutPool:
    """Global cuts, each with its age, and the heuristic local ones.

    A global cut that stays idle retires from the relaxation, and returns when it is violated. When
    many valid ones have retired, the oldest are forgotten. A heuristic one is part of the problem,
    and never is.
    """

    def __init__(self) -> None:
        self.unit_of: UnitOf = plain_unit  # a search sets its space's
        self.active: tuple[Cut, ...] = ()
        self.active_on_y: tuple[Cut, ...] = ()  # those of them with no term in x
        self.local: dict[object, LocalCut] = {}
        self.fresh: list[tuple[str, Cut | LocalCut]] = []  # not yet held against the incumbents
        self.never_binding: dict[str, str] = {}  # any cut's source, by its signature
        self._cuts: list[Cut] = []
        self._places: dict[str, int] = {}  # by signature
        self._ages = np.zeros(0, np.intp)
        self._lives = np.zeros(0, np.intp)  # the age at which each retires
        self._stack = _Stack()
        self._look_at = _MOST_IDLE_TERMS

    @property
    def cuts(self) -> tuple[Cut, ...]:
        return tuple(self._cuts)

    @property
    def rules(self) -> list[Cut]:
        """The heuristic cuts, global and local."""
        local = [each.cut for each in self.local.values()]
        return [cut for cut in self._cuts if not cut.valid] + local

    @property
    def aged(self) -> list[tuple[Cut, int]]:
        """Each cut with its age, as `update` takes them."""
        self._catch_up()
        return list(zip(self._cuts, self._ages.tolist(), strict=True))

    def __bool__(self) -> bool:
        """Whether there is a global cut."""
        return bool(self._cuts)

    def update(self, aged: Iterable[tuple[Cut, int]], forget: Iterable[Cut] = ()) -> None:
        """Forget some cuts, and then take these, at these ages."""
        entries = {cut.signature(): (cut, age) for cut, age in self.aged}
        for cut in forget:
            entries.pop(cut.signature(), None)
        entries.update((cut.signature(), (cut, age)) for cut, age in aged)
        self._cuts = [cut for cut, _ in entries.values()]
        self._places = {signature: place for place, signature in enumerate(entries)}
        self._ages = np.array([age for _, age in entries.values()], np.intp)
        self._lives = np.array(list(map(_life, self._cuts)), np.intp)
        self._stack = _Stack()
        self._list_active()

    def add(self, cut: Cut, source: str = "") -> bool:
        """Take a global cut, unless it is a duplicate."""
        place = self._places.setdefault(cut.signature(), len(self._cuts))
        if place == len(self._cuts):
            self._cuts.append(cut)
            self.active += (cut,)
            self.active_on_y += () if cut.is_on_x else (cut,)
        elif self._cuts[place].valid and not cut.valid:  # from now on it is a rule
            self.update([(cut, 0)])
        else:
            return False
        self.fresh.append((source, cut))
        return True

    def add_local(self, local: LocalCut, source: str = "") -> None:
        if self.local.setdefault(local.key, local) is local:
            self.fresh.append((source, local))

    def review(self, y: Floats, x: Floats, binding: Iterable[Row] | None = None) -> list[Cut]:
        """Age the cuts at a point, and give those that it may violate.

        `binding` are the rows with a multiplier, if that is known. Else the tight ones stay young.
        """
        if not self._cuts:
            return []
        violations = self._stack.violations(self._cuts, y, x, self.unit_of)
        self._catch_up()
        was_active = self._ages < self._lives
        self._ages += 1
        self._ages[violations > (-TIGHT if binding is None else TOLERANCE)] = 0
        if binding:
            self._ages[[k for k in map(self._places.get, signatures(binding)) if k is not None]] = 0
        violated = [self._cuts[k] for k in (violations > TOLERANCE).nonzero()[0].tolist()]
        if (was_active != (self._ages < self._lives)).any():
            self._list_active()
        self._forget_old()
        return violated

    def broken_by(self, y: Floats, x: Floats | None) -> Cut | None:
        """A heuristic global cut that this solution violates."""
        rules = (cut for cut in self._cuts if not cut.valid)
        return next((cut for cut in rules if breaks(cut, y, x, self.unit_of)), None)

    def local_broken_by(self, y: Floats, x: Floats | None) -> LocalCut | None:
        if not self.local:
            return None
        selected = frozenset(y.nonzero()[0].tolist())
        local, unit_of = self.local.values(), self.unit_of
        return next((each for each in local if each.rules_out(selected, y, x, unit_of)), None)

    def _list_active(self) -> None:
        young = (self._ages < self._lives).nonzero()[0].tolist()
        self.active = tuple(map(self._cuts.__getitem__, young))
        self.active_on_y = tuple([cut for cut in self.active if not cut.is_on_x])

    def _catch_up(self) -> None:
        """Give ages to the cuts that have been added since the last call."""
        if new := self._cuts[len(self._ages) :]:
            self._ages = np.concatenate([self._ages, np.zeros(len(new), np.intp)])
            self._lives = np.concatenate([self._lives, list(map(_life, new))])

    def _forget_old(self) -> None:
        """Half at once, since the stack must then be cut down."""
        if self._stack.terms < self._look_at:
            return
        is_valid = np.array([cut.valid for cut in self._cuts], bool)
        idle = (is_valid & (self._ages >= self._lives)).nonzero()[0]
        idle = idle[np.argsort(self._ages[idle], kind="stable")]
        kept = np.ones(len(self._cuts), bool)
        kept[idle[np.cumsum(self._stack.sizes[idle]) > _MOST_IDLE_TERMS // 2]] = False
        for cut in compress(self._cuts, (~kept).tolist()):
            self.never_binding.pop(cut.signature(), None)
        self._cuts = list(compress(self._cuts, kept.tolist()))
        self._places = {cut.signature(): place for place, cut in enumerate(self._cuts)}
        self._ages, self._lives = self._ages[kept], self._lives[kept]
        self._stack.keep(kept)
        self._look_at = self._stack.terms + _MOST_IDLE_TERMS // 2


def _life(cut: Cut) -> int:
    return _RETIRE_VALID_ON_X_AT if cut.valid and cut.is_on_x else _RETIRE_AT


class _Stack:
    """A growing list of rows as a sparse matrix over (y, x), so that all are measured at once."""

    def __init__(self) -> None:
        self.rows = self.terms = 0
        # These have room to grow.
        self._starts, self._at, self._by = np.zeros(1, np.intp), np.zeros(0, np.intp), np.zeros(0)
        self._facts = np.zeros((0, 3))  # lower, upper and the unit

    @property
    def sizes(self) -> Ints:
        return np.diff(self._starts[: self.rows + 1])

    def keep(self, kept: NDArray[np.bool_]) -> None:
        sizes = self.sizes
        own = np.repeat(kept, sizes)
        self._at, self._by = self._at[: self.terms][own], self._by[: self.terms][own]
        self._facts = self._facts[: self.rows][kept]
        self._starts = np.append(0, np.cumsum(sizes[kept]))
        self.rows, self.terms = len(self._facts), len(self._at)

    def violations(self, rows: Sequence[Row], y: Floats, x: Floats, unit_of: UnitOf) -> Floats:
        """Each row's `scaled_violation`."""
        for row in rows[self.rows :]:
            self._append(row, len(y), unit_of(row))
        lower, upper, units = self._facts[: self.rows].T
        products = np.concatenate([y, x]).take(self._at[: self.terms])
        products *= self._by[: self.terms]
        activity = np.add.reduceat(products, self._starts[: self.rows])
        beyond: Floats = np.maximum(lower - activity, activity - upper)
        beyond /= units
        return beyond

    def _append(self, row: Row, binaries: int, unit: float) -> None:
        (y_at, y_by), (x_at, x_by) = row.y_terms, row.x_terms
        first = self.terms + 1  # after a term 0, since a sum over nothing would go wrong
        middle = first + len(y_at)
        end = middle + len(x_at)
        if end > len(self._at):
            self._at, self._by = np.resize(self._at, 2 * end), np.resize(self._by, 2 * end)
        if self.rows == len(self._facts):
            self._facts = np.resize(self._facts, (2 * self.rows + 1, 3))
            self._starts = np.resize(self._starts, 2 * self.rows + 2)
        self._at[self.terms] = self._by[self.terms] = 0
        self._at[first:middle], self._by[first:middle] = y_at, y_by
        self._at[middle:end], self._by[middle:end] = x_at + binaries, x_by
        self._facts[self.rows] = row.lower, row.upper, unit
        self.rows, self.terms = self.rows + 1, end
        self._starts[self.rows] = end
