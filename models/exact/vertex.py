"""A `Program` as an LP, for the simplex method: slow, but with no need of an interior.

Each hinge gets columns for its excess, and a parabola is replaced by its chords. These are short
near the start and double in length away from it, so each solve from the last one's point is more
exact. Limits are met to rounding, even where they leave a single point.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.models.exact import constants
from beamtree.models.exact.highs import LpStatus, Simplex
from beamtree.models.exact.interior import Program, Sides


class Vertex(NamedTuple):
    v: Floats
    multipliers: Floats  # λ for each side
    pivots: int
    conflict: float = 0.0  # Gy. Above 0, the multipliers are a ray that proves infeasibility


class _Columns(NamedTuple):
    """Columns beside v. Each entry is a 1 in one side's row."""

    cost: Floats
    upper: Floats
    sides: Ints
    columns: Ints


def solve_at_vertex(
    program: Program, start: Floats, cost_unit: float, level: float, clock: Clock
) -> Vertex | None:
    """None if HiGHS fails. `level` is a typical dose. May raise Stopped."""
    sides, n, pivots = program.sides, len(program.cost), 0
    if len(hard := np.flatnonzero(sides.is_hard)):
        limits = program._replace(sides=sides.only(hard), cost=np.zeros(n))
        every = np.arange(len(hard))
        give = _Columns(np.ones(1), np.full(1, math.inf), every, 0 * every)
        if (least := _solve(limits, give, constants.VERTEX_COST_UNIT, clock)) is None:
            return None
        conflict, pivots = max(float(least.v[n]), 0.0), least.pivots
        if conflict > constants.MOST_GIVE:
            ray = np.bincount(hard, least.multipliers, len(sides.row))
            return Vertex(least.v[:n], ray.astype(float), pivots, conflict)
        program = program._replace(
            sides=sides._replace(limit=sides.limit - conflict * sides.is_hard)
        )
    excess = np.maximum(sides.limit - sides.sign * (program.matrix @ start)[sides.row], 0)
    found = _solve(program, _excesses(sides, excess, level), cost_unit, clock)
    return found and Vertex(found.v[:n], found.multipliers, pivots + found.pivots)


def _excesses(sides: Sides, at: Floats, level: float) -> _Columns:
    """One column for a linear hinge, and one for each chord of a squared one."""
    squared = np.flatnonzero(sides.softness > 0)
    linear = np.flatnonzero((sides.softness == 0) & ~sides.is_hard)
    steps = level * np.exp2(constants.CHORD_OCTAVES)
    ends = np.maximum(at[squared, None] + np.concatenate([[-math.inf], -steps[::-1], steps]), 0)
    slopes = (ends[:, 1:] + ends[:, :-1]) / (2 * sides.softness[squared, None])
    lengths = np.diff(ends, axis=1)
    lengths[:, -1] = math.inf
    owner, chord = lengths.nonzero()
    return _Columns(
        np.append(sides.cap[linear], slopes[owner, chord]),
        np.append(np.full(len(linear), math.inf), lengths[owner, chord]),
        np.append(linear, squared[owner]),
        np.arange(len(linear) + len(owner)),
    )


def _solve(program: Program, more: _Columns, cost_unit: float, clock: Clock) -> Vertex | None:
    matrix, sides, cost, upper, link, *_ = program
    n, count, linked = len(cost), len(sides.row), np.flatnonzero(link >= 0)
    if not n + len(more.cost):
        return Vertex(np.zeros(0), np.zeros(count), 0)
    dense = matrix[sides.row] * sides.sign[:, None]
    at, links = dense.nonzero(), count + np.arange(len(linked))
    values = np.concatenate(
        [dense[at], np.ones(len(more.sides)), -np.ones(len(links)), upper[linked]]
    )
    rows = np.concatenate([at[0], more.sides, links, links]).astype(np.int32)
    columns = np.concatenate([at[1], n + more.columns, linked, link[linked]]).astype(np.int32)
    table = sparse.csr_array((values, (rows, columns)), (count + len(links), n + len(more.cost)))
    cost, upper = np.append(cost, more.cost) / cost_unit, np.append(upper, more.upper)
    lower = np.append(sides.limit, np.zeros(len(links)))
    for tolerance in constants.VERTEX_TOLERANCES:
        simplex = Simplex(clock, tolerance)
        simplex.load(cost, np.zeros(len(upper)), upper)
        if len(lower):
            entries = table.indptr, table.indices, table.data
            simplex.add_rows(entries, lower, np.full(len(lower), math.inf))
        if simplex.run() is LpStatus.OPTIMAL:
            point = simplex.point()
            multipliers = np.maximum(point.row_duals[:count], 0) * cost_unit
            return Vertex(np.clip(point.columns, 0, upper), multipliers, simplex.pivots)
    return None
