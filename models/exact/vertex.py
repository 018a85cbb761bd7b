"""A `Program` as an LP, for the simplex method: slow, but with no need of an interior.

Each hinge gets columns for its excess, and a parabola is replaced by its chords. These are short
near the start and double in length away from it, so each solve from the last one's point is more
exact. Limits are met to rounding, even where they leave a single point. A gEUD gets a column, and
tangents that are added until they hold it (Kelley 1960, "The cutting-plane method").
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.models.exact import constants
from beamtree.models.exact.highs import LpStatus, Simplex
from beamtree.models.exact.interior import Eud, Program, Sides
from beamtree.models.row_measures import NONE


class Vertex(NamedTuple):
    v: Floats
    multipliers: Floats  # λ for each side
    pivots: int
    conflict: float = 0.0  # Gy. Above 0, the multipliers are a ray that proves infeasibility
    eud_amounts: Sequence[Floats] = ()  # for each gEUD, its tangents times their multipliers


class _Columns(NamedTuple):
    """Columns beside v. Each has entries in the sides' rows."""

    cost: Floats
    upper: Floats
    sides: Ints
    columns: Ints
    values: Floats


def solve_at_vertex(
    program: Program, start: Floats, cost_unit: float, level: float, clock: Clock
) -> Vertex | None:
    """None if HiGHS fails. `level` is a typical dose. May raise Stopped."""
    sides, n, pivots = program.sides, len(program.cost), 0
    payer = np.full(len(sides.row), NONE) if program.payer is None else program.payer
    tangents = [_Tangents(eud, start, level) for eud in program.euds]
    # A payer is a row of the worst case, which can always be met.
    if len(hard := np.setdiff1d(np.flatnonzero(sides.is_hard), payer)):
        limits = program._replace(sides=sides.only(hard), cost=np.zeros(n))
        every = np.arange(len(hard))
        elastic = _Columns(np.ones(1), np.full(1, math.inf), every, 0 * every, np.ones(len(hard)))
        if (least := _solve(limits, elastic, tangents, constants.VERTEX_COST_UNIT, clock)) is None:
            return None
        conflict, pivots = max(float(least.v[n]), 0.0), least.pivots
        # Tiny limits have tiny rounding, and missing them by more could lower the cost by much.
        rounding = constants.PART_GIVEN * float(least.multipliers @ np.abs(limits.sides.limit))
        if conflict > min(constants.LEAST_GIVE + rounding, constants.MOST_GIVE):
            ray = np.bincount(hard, least.multipliers, len(sides.row))
            return Vertex(least.v[:n], ray.astype(float), pivots, conflict, least.eud_amounts)
        is_eud = np.isin(sides.row, [eud.row for eud in program.euds])
        given = (conflict + constants.TANGENT_GIVE * is_eud) * sides.is_hard
        program = program._replace(sides=sides._replace(limit=sides.limit - given))
    activity = program.matrix @ start
    for eud in program.euds:
        activity[eud.row] = eud.value(start)
    excess = np.maximum(sides.limit - sides.sign * activity[sides.row], 0)
    found = _solve(program, _excesses(sides, payer, excess, level), tangents, cost_unit, clock)
    return found and found._replace(v=found.v[:n], pivots=pivots + found.pivots)


class _Tangents:
    """Of one gEUD, as gradients in its doses."""

    def __init__(self, eud: Eud, start: Floats, level: float) -> None:
        self.eud, self.side = eud, math.copysign(1.0, eud.exponent - 1)
        self.gradients: list[Floats] = []
        self._last: Floats = np.where(eud.doses.any(axis=1), level, 0.0)
        self.add(start)

    def add(self, v: Floats) -> None:
        """A concave gEUD may be infinitely steep where a dose is 0, so that is neared by steps."""
        self._last = np.maximum(self.eud.doses @ v, (self.side < 0) * self._last / 100)
        self.gradients.append(self.eud.gradient(self._last))

    def is_missed(self, v: Floats, value: float) -> bool:
        return self.side * (self.eud.value(v) - value) > constants.TANGENT_GIVE


def _excesses(sides: Sides, payer: Ints, at: Floats, level: float) -> _Columns:
    """One column for a linear hinge, and one for each chord of a squared one."""
    squared = np.flatnonzero(sides.softness > 0)
    linear = np.flatnonzero((sides.softness == 0) & ~sides.is_hard)
    steps = level * np.exp2(constants.CHORD_OCTAVES)
    ends = np.maximum(at[squared, None] + np.concatenate([[-math.inf], -steps[::-1], steps]), 0)
    slopes = (ends[:, 1:] + ends[:, :-1]) / (2 * sides.softness[squared, None])
    lengths = np.diff(ends, axis=1)
    lengths[:, -1] = math.inf
    owner, chord = lengths.nonzero()
    cost, of = np.append(sides.cap[linear], slopes[owner, chord]), np.append(linear, squared[owner])
    charged = np.flatnonzero(payer[of] != NONE)
    return _Columns(
        cost * (payer[of] == NONE),
        np.append(np.full(len(linear), math.inf), lengths[owner, chord]),
        np.append(of, payer[of[charged]]),
        np.append(np.arange(len(of)), charged),
        np.append(np.ones(len(of)), -cost[charged]),
    )


def _solve(
    program: Program, more: _Columns, tangents: list[_Tangents], cost_unit: float, clock: Clock
) -> Vertex | None:
    """The columns are v, then `more`, then one for each gEUD."""
    matrix, sides, cost, upper, link, *_ = program
    n, count, linked = len(cost), len(sides.row), np.flatnonzero(link >= 0)
    if not (width := n + len(more.cost) + len(tangents)):
        return Vertex(np.zeros(0), np.zeros(count), 0)
    is_eud = sides.row[:, None] == np.array([each.eud.row for each in tangents], int)
    dense = np.hstack([matrix[sides.row] * ~is_eud.any(axis=1)[:, None], is_eud])
    at, links = dense.nonzero(), count + np.arange(len(linked))
    values = [dense[at] * sides.sign[at[0]], more.values, -np.ones(len(links)), upper[linked]]
    rows = np.concatenate([at[0], more.sides, links, links]).astype(np.int32)
    own = at[1] + (at[1] >= n) * len(more.cost)
    columns = np.concatenate([own, n + more.columns, linked, link[linked]]).astype(np.int32)
    table = sparse.csr_array((np.concatenate(values), (rows, columns)), (count + len(links), width))
    cost = np.concatenate([cost, more.cost, np.zeros(len(tangents))]) / cost_unit
    upper = np.concatenate([upper, more.upper, np.full(len(tangents), math.inf)])
    lower = np.append(sides.limit, np.zeros(len(links)))
    for tolerance in constants.VERTEX_TOLERANCES:
        simplex = Simplex(clock, tolerance)
        simplex.load(cost, np.zeros(width), upper)
        if len(lower):
            entries = table.indptr, table.indices, table.data
            simplex.add_rows(entries, lower, np.full(len(lower), math.inf))
        if (added := _run_with_tangents(simplex, tangents, n, width)) is not None:
            point = simplex.point()
            multipliers = np.maximum(point.row_duals, 0) * cost_unit
            amounts = [np.zeros(len(each.eud.parts)) for each in tangents]
            for (number, gradient), weight in zip(added, multipliers[len(lower) :], strict=True):
                amounts[number] += weight * gradient
            v = np.clip(point.columns, 0, upper)
            return Vertex(v, multipliers[:count], simplex.pivots, 0.0, amounts)
    return None


def _run_with_tangents(
    simplex: Simplex, tangents: list[_Tangents], n: int, width: int
) -> list[tuple[int, Floats]] | None:
    """Gives the gEUD and the gradient of each row that it has added. None if HiGHS fails."""
    added: list[tuple[int, Floats]] = []
    new = [(number, q) for number, each in enumerate(tangents) for q in each.gradients]
    for _ in range(constants.MOST_TANGENTS):
        for number, gradient in new:
            each = tangents[number]
            values = each.side * np.append(-gradient @ each.eud.doses, 1.0)
            columns = np.append(np.arange(n), width - len(tangents) + number).astype(np.int32)
            values = values.clip(-constants.STEEPEST_TANGENT, constants.STEEPEST_TANGENT)
            entries = np.array([0, n + 1], np.int32), columns, values
            simplex.add_rows(entries, np.zeros(1), np.full(1, math.inf))
        added, new = added + new, []
        if simplex.run() is not LpStatus.OPTIMAL:
            return None
        point = simplex.point().columns
        for number, each in enumerate(tangents):
            if each.is_missed(point[:n], point[width - len(tangents) + number]):
                each.add(point[:n])
                new.append((number, each.gradients[-1]))
        if not new:
            break
    return added
