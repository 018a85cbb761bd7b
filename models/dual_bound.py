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
from beamtree.bnb.rows import Row
from beamtree.models import settings
from beamtree.models.model import Model
from beamtree.models.numeric.jit import kernel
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

    def bound(self, fixed: Fixings, max_beams: int) -> float:
        """The least over the beam sets of a node."""
        return self.constant + least_sum(self.per_beam, fixed, max_beams, -np.inf)

    def bound_if(self, fixed: Fixings, max_beams: int) -> Floats:
        """At [value, i], the bound with free beam i fixed to that value."""
        return _bounds_if(self.constant, self.per_beam, fixed, max_beams)

    def multipliers_of(self, rows: Iterable[Row]) -> Floats:
        own = dict(self.cuts)
        return np.array([own.get(row, 0.0) for row in rows])


def dual_bound(
    model: Model, duals: tuple[Ints, Floats], cuts: Iterable[tuple[Row, float]] = ()
) -> DualBound:
    """From multipliers on distinct rows of the store, and on other rows. In float64."""
    store = model.rows
    rows, pi = store.on_table(*duals)
    costs = store.costs[rows]
    pi = costs.usable(pi)
    constant = model.constant + float(costs.conjugate(pi).sum())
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
        self._max_beams = model.max_beams
        self._constants = np.empty(capacity)
        self._per_beam = np.empty((model.beams, capacity))
        self._entries: dict[int, DualBound] = {}
        self._turn = 0  # until it first goes round, also the number of entries
        self._lasting: deque[int] = deque(maxlen=int(settings.LASTING * capacity))

    def add(self, entry: DualBound, local: Collection[Row] = (), lasting: bool = False) -> None:
        """Multipliers on `local` rows, which hold only in a subtree, are taken out.

        A `lasting` entry gives way only to other such entries.
        """
        for row, multiplier in entry.cuts if local else ():
            if row in local:
                if row.is_on_x:
                    return  # its part in the reduced costs cannot be undone
                per_beam = entry.per_beam.copy()
                per_beam[row.y_terms[0]] += multiplier * row.y_terms[1]
                limit = row.lower if multiplier > 0 else row.upper
                entry = entry._replace(
                    constant=entry.constant - multiplier * limit,
                    per_beam=per_beam,
                    cuts=tuple(cut for cut in entry.cuts if cut[0] is not row),
                )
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

    def prunes(self, fixed: Fixings, cutoff: float) -> Relaxation | None:
        """A bound on the node that reaches the cutoff, if there is one."""
        constants = self._constants[: self._turn]
        slot, bound = _first_to_reach(constants, self._per_beam, fixed, self._max_beams, cutoff)
        return Relaxation(bound, proof=self._entries[slot]) if bound >= cutoff else None


@kernel
def least_sum(per_beam: Floats, fixed: Fixings, max_beams: int, floor: float) -> float:
    """The beams that are on, and of the free ones the most negative that fit.

    It stops short at a sum below `floor`.
    """
    total, room = 0.0, max_beams
    for i, value in enumerate(per_beam):
        if fixed[i] == ON:
            total += value
            room -= 1
    if room < 0:
        return np.inf
    # Repeated minima, in (value, index) order: there is little room, and nothing to allocate.
    last, last_at = -np.inf, -1
    for _ in range(room):
        if total < floor:
            break
        lowest, lowest_at = 0.0, -1
        for i, value in enumerate(per_beam):
            if fixed[i] == FREE and value < lowest and (value, i) > (last, last_at):
                lowest, lowest_at = value, i
        if lowest_at < 0:
            break
        total, last, last_at = total + lowest, lowest, lowest_at
    return total


@kernel
def _bounds_if(constant: float, per_beam: Floats, fixed: Fixings, max_beams: int) -> Floats:
    """Fixing a beam exchanges it for the last beam that fits, or for the first that does not."""
    room, total, count = max_beams, constant, 0
    negative = np.empty(len(fixed))
    for i, value in enumerate(per_beam):
        if fixed[i] == ON:
            total += value
            room -= 1
        elif fixed[i] == FREE and value < 0:
            # Insertion into the most negative ones, of which max_beams + 1 are enough.
            at = count
            while at > 0 and negative[at - 1] > value:
                negative[at] = negative[at - 1]
                at -= 1
            negative[at] = value
            count = min(count + 1, max_beams + 1)
    last_in = negative[room - 1] if 0 < room <= count else 0.0
    first_out = negative[room] if 0 <= room < count else 0.0
    for at in range(min(room, count)):
        total += negative[at]
    bounds = np.empty((2, len(fixed)))
    for i, value in enumerate(per_beam):
        if fixed[i] != FREE:
            bounds[OFF, i] = bounds[ON, i] = -np.inf
        elif room <= 0:
            bounds[OFF, i], bounds[ON, i] = total if room == 0 else np.inf, np.inf
        else:
            bounds[OFF, i] = total + max(first_out - value, 0.0)
            bounds[ON, i] = total + max(value - last_in, 0.0)
    return bounds


@kernel
def _first_to_reach(
    constants: Floats, per_beam: Floats, fixed: Fixings, max_beams: int, cutoff: float
) -> tuple[int, float]:
    """`per_beam` is beams × entries."""
    # Most entries fall short on one good beam set: the free beams go in turn to as many groups as
    # there is room for, and each group gives its lowest.
    count, room = len(constants), max_beams
    for state in fixed:
        room -= state == ON
    groups = min(max(room, 0), len(fixed))
    chosen, lowest, group = constants.copy(), np.zeros((groups, count)), 0
    for i in range(len(fixed)):
        if fixed[i] == ON:
            for k in range(count):
                chosen[k] += per_beam[i, k]
        elif fixed[i] == FREE and groups:
            for k in range(count):
                value, held = per_beam[i, k], lowest[group, k]
                lowest[group, k] = value if value < held else held
            group = (group + 1) % groups
    for group in range(groups):
        for k in range(count):
            chosen[k] += lowest[group, k]
    entry = np.empty(len(fixed))
    for k in range(count):
        if room < 0 or chosen[k] >= cutoff:
            for i in range(len(fixed)):
                entry[i] = per_beam[i, k]
            floor = cutoff - constants[k]
            total = least_sum(entry, fixed, max_beams, floor)
            if total >= floor:
                return k, float(constants[k] + total)
    return -1, -np.inf
