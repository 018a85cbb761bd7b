"""The safe bound: the only thing that a bounder prunes on.

For any multipliers π on the rows, with A = [A_x, A_y] and each row's cost g_k,

    constant   = the model's own + Σ_k min_z [g_k(z) + π_k·z] + the helper columns' part of v
    r          = cost − A_xᵀπ
    per_beam_i = Σ_j x_upper_ij · min(0, r_ij) − (A_yᵀπ)_i

and every plan on the beams y costs at least constant + per_beam·y. This is weak duality with the
column bounds absorbing all error, as in Neumaier and Shcherbina 2004, "Safe bounds in linear and
mixed-integer linear programming". It holds whatever found π, and however badly.

`dual_bound` is the plain reference. `models.ascent.lane_bounds` is its kernel.
"""

from collections import deque
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, ON, Fixings, Floats, Ints
from beamtree.bnb.bounder import Relaxation
from beamtree.bnb.groups import Groups, Labels, one_group
from beamtree.bnb.rows import Row
from beamtree.models import settings
from beamtree.models.model import Model
from beamtree.models.numeric.jit import Matrix, inner_kernel, kernel, leaf_kernel
from beamtree.models.numeric.sparse import ByRow
from beamtree.models.row_store import Aggregates


class DualBound(NamedTuple):
    """constant + per_beam·y, with the multipliers that prove it. Some of those may be 0."""

    constant: float
    per_beam: Floats
    rows: Ints = np.zeros(0, np.intp)  # of the row store's table and aggregates
    multipliers: Floats = np.zeros(0)
    cuts: tuple[tuple[Row, float], ...] = ()  # other rows, with multipliers in their own units
    aggregates: Sequence[Aggregates] = ()  # the store's, which say what their ids mean

    def bound(self, fixed: Fixings, groups: Groups | int) -> float:
        """The least over the beam sets of a node. `groups` may be just the most beams."""
        return self.constant + least_sum(self.per_beam, fixed, *_as_groups(groups, fixed))

    def bound_if(self, fixed: Fixings, groups: Groups | int) -> Floats:
        """At [value, i], the bound with free beam i fixed to that value."""
        return _bounds_if(self.constant, self.per_beam, fixed, *_as_groups(groups, fixed))

    def without(self, rows: Collection[Row]) -> "DualBound":
        """With the multipliers of these rows on y set to 0."""
        constant, per_beam = self.constant, self.per_beam.copy()
        for row, multiplier in self.cuts:
            if row in rows:
                per_beam[row.y_terms[0]] += multiplier * row.y_terms[1]
                constant -= multiplier * (row.lower if multiplier > 0 else row.upper)
        cuts = tuple(cut for cut in self.cuts if cut[0] not in rows)
        return self._replace(constant=constant, per_beam=per_beam, cuts=cuts)

    def multipliers_of(self, rows: Iterable[Row]) -> Floats:
        own = dict(self.cuts)
        return np.array([own.get(row, 0.0) for row in rows])


def _as_groups(groups: Groups | int, fixed: Fixings) -> Groups:
    return groups if isinstance(groups, Groups) else one_group(len(fixed), groups)


def dual_bound(
    model: Model, duals: tuple[Ints, Floats], cuts: Iterable[tuple[Row, float]] = ()
) -> DualBound:
    """From multipliers on distinct rows of the store, and on other rows. In float64."""
    store = model.rows
    rows, pi, least = store.conjugate(*store.on_table(*duals))
    constant = model.constant + least
    priced = []
    for row, multiplier in cuts:
        limit = row.lower if multiplier > 0 else row.upper
        if multiplier and np.isfinite(multiplier * limit):
            priced.append((row, float(multiplier)))
            constant += multiplier * limit
    at_pi = combined_rows(model, rows, pi, priced)
    reduced = model.cost - at_pi[: model.columns]
    gain = np.multiply(model.x_upper, reduced, out=np.zeros_like(reduced), where=reduced < 0)
    by_beam = np.bincount(model.column_beam + 1, gain, model.beams + 1)
    per_beam = by_beam[1:] - at_pi[model.columns :]
    return DualBound(float(constant + by_beam[0]), per_beam, rows, pi, tuple(priced))


def combined_rows(
    model: Model, rows: Ints, multipliers: Floats, cuts: Iterable[tuple[Row, float]]
) -> Floats:
    """Aᵀπ over (x, y)."""
    at_pi = model.rows.combination(rows, multipliers)
    for row, multiplier in cuts:
        cut = model.rows.cut(row)
        at_pi[cut.columns] += multiplier / cut.scale * cut.values
    return at_pi


class DualBoundPool:
    """Recent dual bounds that hold in the whole tree. They bound any node at little cost."""

    def __init__(self, model: Model, capacity: int = settings.POOL_SIZE) -> None:
        self._all_beams = one_group(model.beams, model.max_beams)
        self._constants = np.empty(capacity)
        self._per_beam = np.empty((model.beams, capacity))
        self._entries: dict[int, DualBound] = {}
        self._turn = 0  # until it first goes round, also the number of entries
        self._lasting: deque[int] = deque(maxlen=int(settings.LASTING * capacity))

    def add(self, entry: DualBound, local: Collection[Row] = (), lasting: bool = False) -> None:
        """Multipliers on `local` rows, which hold only in a subtree, are taken out.

        A `lasting` entry gives way only to other such entries.
        """
        if local and (priced := [row for row, _ in entry.cuts if row in local]):
            if any(row.is_on_x for row in priced):
                return  # its part in the reduced costs cannot be undone
            entry = entry.without(priced)
        while (slot := self._turn % len(self._constants)) in self._lasting:
            self._turn += 1
        self._constants[slot], self._per_beam[:, slot] = entry.constant, entry.per_beam
        self._entries[slot] = entry
        self._turn += 1
        if lasting:
            self._lasting.append(slot)

    def bounds_of_sets(self, sets: "Floats | ByRow") -> Floats:
        """For complete beam sets, given as rows of 0 and 1."""
        bounds = sets @ self._per_beam[:, : self._turn] + self._constants[: self._turn]
        best: Floats = bounds.max(axis=1, initial=-np.inf)
        return best

    def prunes(
        self, fixed: Fixings, cutoff: float, groups: Groups | None = None
    ) -> Relaxation | None:
        """A bound on the node that reaches the cutoff, if there is one."""
        label, counts = groups or self._all_beams
        constants = self._constants[: self._turn]
        slot, bound = _first_to_reach(constants, self._per_beam, fixed, label, counts, cutoff)
        return Relaxation(bound, proof=self._entries[slot]) if slot >= 0 else None


@kernel
def least_sum(per_beam: Floats, fixed: Fixings, label: Labels, counts: Labels) -> float:
    """The beams that are on, and in each group the most negative free ones that fit."""
    starts, lowest = _places(fixed, label, counts)
    return _fill(per_beam, fixed, label, starts, lowest)


@inner_kernel
def _places(fixed: Fixings, label: Labels, counts: Labels) -> tuple[Ints, Floats]:
    """An array with a place for each free beam that fits in its group, and one more a group.

    Gives where each group's places start, and the array. A group with too many on has none.
    """
    starts = np.empty(len(counts) + 1, np.intp)
    for group in range(len(counts)):
        starts[group + 1] = counts[group] + 1
    for i in range(len(fixed)):
        starts[label[i] + 1] -= fixed[i] == ON
    starts[0] = 0
    for group in range(len(counts)):
        starts[group + 1] = starts[group] + max(starts[group + 1], 0)
    return starts, np.empty(starts[len(counts)])


@leaf_kernel
def _fill(per_beam: Floats, fixed: Fixings, label: Labels, starts: Ints, lowest: Floats) -> float:
    """Puts each group's most negative values into its places, in order. Gives the least sum."""
    total = 0.0
    for at in range(len(lowest)):
        lowest[at] = 0
    for i in range(len(fixed)):
        value, first, at = per_beam[i], starts[label[i]], starts[label[i] + 1] - 1
        if at < first:
            return np.inf
        if fixed[i] == ON:
            total += value
        elif fixed[i] == FREE and value < lowest[at]:
            while at > first and lowest[at - 1] > value:
                lowest[at] = lowest[at - 1]
                at -= 1
            lowest[at] = value
    for group in range(len(starts) - 1):
        for at in range(starts[group], starts[group + 1] - 1):
            total += lowest[at]
    return total


@kernel
def _bounds_if(
    constant: float, per_beam: Floats, fixed: Fixings, label: Labels, counts: Labels
) -> Matrix:
    """Fixing a beam exchanges it for its group's last that fits, or first that does not."""
    starts, lowest = _places(fixed, label, counts)
    total = constant + _fill(per_beam, fixed, label, starts, lowest)
    bounds = np.empty((2, len(fixed)))
    for i in range(len(fixed)):
        first, last = starts[label[i]], starts[label[i] + 1] - 1
        if fixed[i] != FREE:
            bounds[OFF, i] = bounds[ON, i] = -np.inf
        elif last <= first or total == np.inf:
            bounds[OFF, i], bounds[ON, i] = total, np.inf
        else:
            bounds[OFF, i] = total + max(lowest[last] - per_beam[i], 0.0)
            bounds[ON, i] = total + max(per_beam[i] - lowest[last - 1], 0.0)
    return bounds


@kernel
def _first_to_reach(
    constants: Floats,
    per_beam: Matrix,
    fixed: Fixings,
    label: Labels,
    counts: Labels,
    cutoff: float,
) -> tuple[int, float]:
    """`per_beam` is beams × entries. Gives -1 for the entry if none reaches the cutoff."""
    # Most entries fall short on one good beam set: a group's free beams go to its places in turn,
    # and each place gives its lowest.
    count, (starts, lowest) = len(constants), _places(fixed, label, counts)
    sums, turns = np.empty((len(lowest) + 1, count)), np.empty(len(counts), np.intp)
    for at in range(len(sums)):
        for k in range(count):
            sums[at, k] = constants[k] if at == len(lowest) else 0.0
    for group in range(len(counts)):
        turns[group] = starts[group]
    for i in range(len(fixed)):
        group, at = label[i], turns[label[i]]
        if fixed[i] == ON:
            for k in range(count):
                sums[len(lowest), k] += per_beam[i, k]
        elif fixed[i] == FREE and at < starts[group + 1] - 1:
            for k in range(count):
                value, held = per_beam[i, k], sums[at, k]
                sums[at, k] = value if value < held else held
            turns[group] = at + 1 if at + 2 < starts[group + 1] else starts[group]
    for at in range(len(lowest)):
        for k in range(count):
            sums[len(lowest), k] += sums[at, k]
    entry = np.empty(len(fixed))
    for k in range(count):
        if sums[len(lowest), k] >= cutoff:
            for i in range(len(fixed)):
                entry[i] = per_beam[i, k]
            bound = constants[k] + _fill(entry, fixed, label, starts, lowest)
            if bound >= cutoff:
                return k, bound
    return -1, -np.inf
