"""Relaxed ADMM on z = A·x, for all lanes at once, in the problem's own units.

ADMM (Boyd and others 2011) is Douglas-Rachford splitting (Eckstein and Bertsekas 1992). With
diagonal steps τ for columns and σ for rows, one iteration is

    x⁺ = project(x − τ·(c − Aᵀπ))
    z⁺ = prox of σ·g at (z − σ·π)
    π⁺ = π − K·(A·(2x⁺ − x) − (2z⁺ − z)),        K = (AτAᵀ + σ)⁻¹

and each variable moves ρ times the way to its new value. That is the *row form*: only
the sparse x⁺ is multiplied. The *column form* is the same method on w = x + τ·Aᵀπ and v = z − σ·π:

    x⁺ = project(w − τ·c),    z⁺ = prox of σ·g at v
    u  = H·((2x⁺ − w)/τ + Aᵀ(2z⁺ − v)/σ + q),    H = (Q + 1/τ + AᵀA/σ)⁻¹
    w += ρ·(u − x⁺),    v += ρ·(A·u − z⁺)

There, rows whose cost is one parabola are not split off at all. They add up to ½·xᵀQx − q·x, and
cost an iteration nothing. Arrays are entries × LANES, in float32.

A row has two multipliers until the method has converged: that of its prox, which fits its cost, and
that of the linear solve, which fits the columns. A safe bound does best with a blend of them.
"""

from typing import Annotated, NamedTuple, Self, TypeAlias

import numpy as np

from beamtree.bnb.arrays import Ints
from beamtree.cases.arrays import Mask
from beamtree.models.ascent import lane_cuts, lane_measures
from beamtree.models.ascent.lane_cuts import LaneCuts
from beamtree.models.ascent.lane_measures import LaneMeasures
from beamtree.models.ascent.projection import Columns, Live, Polytopes, list_counts, project
from beamtree.models.numeric.jit import Need, kernel, leaf_kernel
from beamtree.models.numeric.panels import WIDTH, Panels, gather, scatter
from beamtree.models.numeric.simd import (
    LANES,
    Block,
    Lanes,
    Singles,
    any_positive,
    block,
    flushed,
    larger,
    load,
    multiply_add,
    smaller,
    store,
    where_positive,
    zero_like,
)
from beamtree.models.settings import PRICING

Measures: TypeAlias = Annotated[LaneMeasures | None, Need.MEASURES]


class Rows(NamedTuple):
    """The rows that are split off, with their prox: gain·v + offset on each piece, then the box."""

    matrix: Panels
    inverse: Panels  # K, or H
    step: Singles  # σ
    box: Block  # rows × (lower, upper)
    knots: Block  # rows × slots
    prox: Annotated[Singles, 3]  # rows × pieces × (gain, offset)
    relaxation: float
    averaged: float  # the last part of a round, over which points and multipliers are averaged


class Parabolas(NamedTuple):
    """For the column form. These rows follow the split ones, and have π = height − curvature·z."""

    matrix: Panels  # of all rows
    height: Singles
    curvature: Singles
    base: Singles  # H·q


class Iterates(NamedTuple):
    x: Block  # or w
    point: Block  # x⁺; after a round, its average over the last iterations
    at_pi: Block  # Aᵀπ
    trial: Block  # x⁺ before its projection
    z: Block  # or v
    mismatch: Block  # A·x − z, or the last v
    pi: Block
    activity: Block
    residual: Block
    correction: Block
    multipliers: Block  # the result: the rows' own π at z⁺, averaged over the last iterations
    misfit: Block  # the π of the linear solve less those, averaged in the same way
    is_fresh: Block  # one row: 1 in the lanes that have only their point and π so far
    live: Live  # the columns of the beams that some lane has open
    # Scratch:
    priced: Live
    mean: Block
    u: Block
    mean_u: Block
    by_beam: Block
    every: Mask  # panel
    is_used: Mask

    @classmethod
    def zeros(cls, beams: int, columns: int, rows: int) -> Self:
        x, point, at_pi, trial, *means = block(7 * columns).reshape(7, columns, LANES)
        by_row = block(8 * rows).reshape(8, rows, LANES)
        lists = Live.empty(beams, columns), Live.empty(beams, columns)
        masks = np.ones((2, max(columns, rows) // WIDTH), bool)
        return cls(
            x, point, at_pi, trial, *by_row, block(1), *lists, *means, block(2 * beams), *masks
        )  # type: ignore[call-arg]


@kernel(allocates=False, need=Need.ASCENT)
def begin_round(
    starts: Ints, polytopes: Polytopes, label: Block, most: Block, state: Iterates, busy: Block
) -> None:
    """Empties the idle lanes, so that they use no column. Lists the counts and the live columns."""
    low, high, live, is_busy = polytopes.low, polytopes.high, state.live, load(busy, 0)
    if any_positive(1.0 - is_busy):
        for i in range(len(low)):
            store(low, i, load(low, i) * is_busy)
            store(high, i, load(high, i) * is_busy)
        for j in range(len(state.x)):
            store(state.x, j, where_positive(is_busy, load(state.x, j), 0.0))
            store(state.point, j, where_positive(is_busy, load(state.point, j), 0.0))
    list_counts(polytopes, label, most)
    beams, count = len(low), 0
    for panel in range(len(live.panels)):
        live.panels[panel] = False
    for i in range(beams + 2):
        live.starts[i] = count
        if i >= beams or any_positive(load(high, i)):
            for j in range(starts[i], starts[i + 1] if i <= beams else starts[i] + beams):
                live.columns[count], live.panels[j // WIDTH] = j, True
                count += 1
    live.starts[beams + 2] = count
    for each in state.multipliers, state.misfit, state.mean, state.mean_u:
        _clear(each)


@kernel(allocates=False, need=Need.ASCENT)
def iterate_rows(
    rows: Rows,
    columns: Columns,
    polytopes: Polytopes,
    cuts: LaneCuts | None,
    measures: Measures,
    state: Iterates,
    count: int,
) -> int:
    """Runs the row form, after `begin_round`. Gives the number of panel rows multiplied."""
    products, is_fresh = 0, load(state.is_fresh, 0)
    if any_positive(is_fresh):
        products = _multiply(rows.matrix, state.point, state.is_used, state.activity)
        for j in range(len(state.x)):
            store(state.x, j, where_positive(is_fresh, load(state.point, j), load(state.x, j)))
        for k in range(len(state.z)):
            activity = load(state.activity, k)
            trial = activity - load(state.pi, k) * rows.step[k]
            if measures is not None:
                trial = trial + load(measures.shift, k)
            z = _prox(rows, k, trial)
            mismatch = where_positive(is_fresh, activity - z, load(state.mismatch, k))
            store(state.z, k, where_positive(is_fresh, z, load(state.z, k)))
            store(state.mismatch, k, mismatch)
    _clear_closed_beams(columns.starts, polytopes.high, state.point)
    for iteration in range(count):
        # Between two pricings, only the columns that some lane uses are multiplied.
        is_pricing, weight = iteration % PRICING == 0, _averaging_weight(rows, iteration, count)
        live = state.live if is_pricing else state.priced
        products += gather(rows.matrix, live.panels, state.pi, state.at_pi)
        if cuts is not None:
            lane_cuts.add_multipliers(cuts, state.at_pi)
        listed = live.columns[: live.starts[-1]]
        for j in listed:
            slope = load(state.at_pi, j) - columns.cost[j]
            store(state.trial, j, multiply_add(columns.step[j], slope, load(state.x, j)))
        project(columns, polytopes, live, state.trial, state.point, state.by_beam)
        for j in listed:
            x, point = load(state.x, j), load(state.point, j)
            store(state.x, j, flushed(multiply_add(rows.relaxation, point - x, x)))
            if weight:
                store(state.mean, j, multiply_add(weight, point, load(state.mean, j)))
        if is_pricing:
            _list_used(live, columns.starts[-1], state.point, state.x, state.priced)
        products += _multiply(rows.matrix, state.point, state.is_used, state.activity)
        _update_z(rows, measures, state, weight)
        products += gather(rows.inverse, state.every, state.residual, state.correction)
        if cuts is not None:
            lane_cuts.border_rows(
                cuts, state.point, state.residual, state.correction, weight, rows.relaxation
            )
        for k in range(len(state.z)):
            correction = load(state.correction, k)
            store(state.misfit, k, multiply_add(-weight, correction, load(state.misfit, k)))
            pi = multiply_add(-rows.relaxation, correction, load(state.pi, k))
            store(state.pi, k, flushed(pi))
    _end_round(state.mean, state.point, state.is_fresh)
    return products


@leaf_kernel
def _update_z(rows: Rows, measures: Measures, state: Iterates, weight: float) -> None:
    if measures is not None:
        for k in range(len(state.z)):
            store(measures.trial, k, load(state.z, k) - load(state.pi, k) * rows.step[k])
        lane_measures.sweep(measures, weight)
    for k in range(len(state.z)):
        z, mismatch, step = load(state.z, k), load(state.mismatch, k), rows.step[k]
        trial = multiply_add(-step, load(state.pi, k), z)
        if measures is not None:
            trial = trial + load(measures.shift, k)
        projected = _prox(rows, k, trial)
        if measures is not None:
            store(measures.own, k, projected - trial)
        mean = multiply_add(weight / step, projected - trial, load(state.multipliers, k))
        store(state.multipliers, k, mean)
        store(state.misfit, k, multiply_add(weight / step, z - projected, load(state.misfit, k)))
        change = load(state.activity, k) - projected - mismatch
        store(state.residual, k, flushed(mismatch + change + change))
        store(state.mismatch, k, flushed(multiply_add(rows.relaxation, change, mismatch)))
        store(state.z, k, flushed(multiply_add(rows.relaxation, projected - z, z)))


@kernel(allocates=False, need=Need.ASCENT)
def iterate_columns(
    rows: Rows,
    parabolas: Parabolas,
    columns: Columns,
    polytopes: Polytopes,
    cuts: LaneCuts | None,
    measures: Measures,
    state: Iterates,
    count: int,
) -> int:
    """Runs the column form, after `begin_round`. Gives the number of panel rows multiplied."""
    size, split, u, every = len(state.x), len(rows.step), state.u, state.every
    products, is_fresh = 0, load(state.is_fresh, 0)
    if any_positive(is_fresh):
        products = gather(parabolas.matrix, every, state.pi, state.at_pi)
        products += _multiply(rows.matrix, state.point, state.is_used, state.activity)
        if cuts is not None:
            lane_cuts.add_multipliers(cuts, state.at_pi)
        for j in range(size):
            w = multiply_add(columns.step[j], load(state.at_pi, j), load(state.point, j))
            store(state.x, j, where_positive(is_fresh, w, load(state.x, j)))
        for k in range(split):
            v = load(state.activity, k) - load(state.pi, k) * rows.step[k]
            store(state.z, k, where_positive(is_fresh, v, load(state.z, k)))
    _clear_closed_beams(columns.starts, polytopes.high, state.point)
    for iteration in range(count):
        weight = _averaging_weight(rows, iteration, count)
        for j in range(size):
            store(state.trial, j, load(state.x, j) - columns.step[j] * columns.cost[j])
        project(columns, polytopes, state.live, state.trial, state.point, state.by_beam)
        if measures is not None:
            for k in range(split):
                store(measures.trial, k, load(state.z, k))
            lane_measures.sweep(measures, weight)
        for k in range(split):
            v, step = load(state.z, k), rows.step[k]
            trial = v if measures is None else v + load(measures.shift, k)
            projected = _prox(rows, k, trial)
            if measures is not None:
                store(measures.own, k, projected - trial)
            mean = multiply_add(weight / step, projected - trial, load(state.multipliers, k))
            store(state.multipliers, k, mean)
            store(state.residual, k, (projected + projected - v) * (1 / step))
            store(state.mismatch, k, v)
            store(state.z, k, multiply_add(-rows.relaxation, projected, v))
        products += gather(rows.matrix, every, state.residual, state.at_pi)
        for j in range(size):
            reflected = load(state.point, j) * 2.0 - load(state.x, j)
            right = multiply_add(1 / columns.step[j], reflected, load(state.at_pi, j))
            store(state.at_pi, j, right)
        products += gather(rows.inverse, every, state.at_pi, u)
        for j in range(size):
            store(u, j, load(u, j) + parabolas.base[j])
        if cuts is not None:
            lane_cuts.border_columns(cuts, u, weight, rows.relaxation)
        for j in range(size):
            point, solved = load(state.point, j), load(u, j)
            store(state.mean, j, multiply_add(weight, point, load(state.mean, j)))
            store(state.mean_u, j, multiply_add(weight, solved, load(state.mean_u, j)))
            store(
                state.x, j, flushed(multiply_add(rows.relaxation, solved - point, load(state.x, j)))
            )
            store(u, j, solved * rows.relaxation)
        products += scatter(rows.matrix, every, u, state.z)
        for k in range(split):
            v, share = flushed(load(state.z, k)), weight / (rows.relaxation * rows.step[k])
            fall = load(state.mismatch, k) - v
            store(state.misfit, k, multiply_add(share, fall, load(state.misfit, k)))
            store(state.z, k, v)
    _end_round(state.mean, state.point, state.is_fresh)
    _clear(state.activity)
    products += scatter(parabolas.matrix, every, state.mean_u, state.activity)
    for k in range(len(parabolas.height)):
        activity = load(state.activity, split + k)
        store(state.multipliers, split + k, parabolas.height[k] - activity * parabolas.curvature[k])
    return products


@leaf_kernel
def _prox(rows: Rows, k: int, v: Lanes) -> Lanes:
    """The twin of `RowCosts.prox`."""
    z = v * rows.prox[k, 0, 0] + rows.prox[k, 0, 1]
    for slot in range(rows.knots.shape[1]):
        knot, above = rows.knots[k, slot], v * rows.prox[k, slot + 1, 0] + rows.prox[k, slot + 1, 1]
        z = where_positive(z - knot, larger(above, knot), z)
    return smaller(larger(z, rows.box[k, 0]), rows.box[k, 1])


@leaf_kernel
def _averaging_weight(rows: Rows, iteration: int, count: int) -> float:
    averaged = round(rows.averaged * count)
    return 1 / averaged if iteration >= count - averaged else 0.0


@leaf_kernel
def _end_round(mean: Block, point: Block, is_fresh: Block) -> None:
    """Over-relaxed points swing about their mean, which gives far steadier estimates."""
    for j in range(len(point)):
        store(point, j, load(mean, j))
    store(is_fresh, 0, zero_like(is_fresh))


@leaf_kernel
def _clear(values: Block) -> None:
    for k in range(len(values)):
        store(values, k, zero_like(values))


@leaf_kernel
def _clear_closed_beams(starts: Ints, high: Block, point: Block) -> None:
    """No projection visits a beam that every lane has closed."""
    for i in range(len(high)):
        if not any_positive(load(high, i)):
            for j in range(starts[i], starts[i + 1]):
                store(point, j, zero_like(point))


@leaf_kernel
def _list_used(live: Live, first_y: int, point: Block, x: Block, out: Live) -> None:
    """Those of `live` in a panel where some x⁺ is above 0, or some x is still dying away."""
    for panel in range(len(out.panels)):
        out.panels[panel] = False
    for k in range(live.starts[-1]):
        j = live.columns[k]
        out.panels[j // WIDTH] |= j >= first_y or any_positive(larger(load(point, j), load(x, j)))
    count = 0
    for i in range(len(live.starts) - 1):
        for k in range(live.starts[i], live.starts[i + 1]):
            out.columns[count] = j = live.columns[k]
            count += out.panels[j // WIDTH]
        out.starts[i + 1] = count


@leaf_kernel
def _multiply(matrix: Panels, point: Block, is_used: Mask, activity: Block) -> int:
    """activity = A·point, over the panels where the point is not 0."""
    for panel in range(len(point) // WIDTH):
        top = zero_like(point)
        for j in range(WIDTH * panel, WIDTH * (panel + 1)):
            top = larger(top, load(point, j))
        is_used[panel] = any_positive(top)
    _clear(activity)
    return scatter(matrix, is_used, point, activity)
