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
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from beamtree.models.ascent import lane_cuts
from beamtree.models.ascent.lane_cuts import LaneCuts
from beamtree.models.ascent.projection import Columns, Live, Polytopes, project
from beamtree.models.numeric.jit import inner_kernel, kernel, leaf_kernel
from beamtree.models.numeric.panels import WIDTH, Panels, gather, scatter
from beamtree.models.numeric.simd import (
    Block,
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


class Rows(NamedTuple):
    """The rows that are split off, with their prox: gain·v + offset on each piece, then the box."""

    matrix: Panels
    inverse: Panels  # K, or H
    step: Singles  # σ
    box: Singles  # rows × (lower, upper)
    knots: Singles  # rows × slots
    prox: Singles  # rows × pieces × (gain, offset)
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
    mismatch: Block  # A·x − z
    pi: Block
    activity: Block
    residual: Block
    correction: Block
    multipliers: Block  # the result: the π that z⁺ implies, averaged over the last iterations
    is_fresh: Block  # one row: 1 in the lanes that have only their point and π so far

    @classmethod
    def zeros(cls, columns: int, rows: int) -> Self:
        by_column = (block(columns) for _ in range(4))
        by_row = (block(rows) for _ in range(7))
        return cls(*by_column, *by_row, block(1))  # type: ignore[call-arg]


@kernel
def iterate_rows(
    rows: Rows, columns: Columns, polytopes: Polytopes, cuts: LaneCuts, state: Iterates, count: int
) -> int:
    """Runs the row form. Gives the number of panel rows multiplied."""
    every = np.ones(max(len(state.x), len(state.z)) // WIDTH, np.bool_)
    scratch = np.empty((2 * len(polytopes.low), state.x.shape[1]), np.float32)
    live, is_open = _open_columns(columns, polytopes, len(state.x))
    priced, used = live, is_open.copy()
    mean = np.zeros_like(state.x)
    products = _restart_rows(rows, state)
    lane_cuts.start(cuts, rows.matrix, rows.inverse, columns.step, state.x, state.point, True)
    _clear_closed_beams(columns, polytopes, state.point)
    for iteration in range(count):
        if iteration % PRICING == 0:
            priced, used[:] = live, is_open
        products += gather(rows.matrix, used, state.pi, state.at_pi)
        lane_cuts.add_multipliers(cuts, state.at_pi)
        _update_x(columns, polytopes, priced, state, scratch, rows.relaxation)
        if iteration % PRICING == 0:  # until the next pricing, only the columns that a lane uses
            priced = _used_columns(live, columns.starts[-1], state, used)
        products += _multiply(rows.matrix, state.point, state.activity)
        weight = _averaging_weight(rows, iteration, count)
        _add_to_mean(priced, weight, state.point, mean)
        _update_z(rows, state, weight)
        products += gather(rows.inverse, every, state.residual, state.correction)
        lane_cuts.border_rows(
            cuts, state.point, state.residual, state.correction, weight, rows.relaxation
        )
        for k in range(len(state.z)):
            pi = multiply_add(-rows.relaxation, load(state.correction, k), load(state.pi, k))
            store(state.pi, k, flushed(pi))
    _take_mean(live, mean, state.point)
    return products


@inner_kernel
def _restart_rows(rows: Rows, state: Iterates) -> int:
    state.multipliers[:] = 0
    is_fresh = load(state.is_fresh, 0)
    if not any_positive(is_fresh):
        return 0
    products = _multiply(rows.matrix, state.point, state.activity)
    for j in range(len(state.x)):
        store(state.x, j, where_positive(is_fresh, load(state.point, j), load(state.x, j)))
    for k in range(len(state.z)):
        activity = load(state.activity, k)
        z = _prox(rows, k, activity - load(state.pi, k) * rows.step[k])
        store(state.z, k, where_positive(is_fresh, z, load(state.z, k)))
        store(state.mismatch, k, where_positive(is_fresh, activity - z, load(state.mismatch, k)))
    state.is_fresh[:] = 0
    return products


@leaf_kernel
def _update_x(
    columns: Columns,
    polytopes: Polytopes,
    live: Live,
    state: Iterates,
    scratch: Block,
    relaxation: float,
) -> None:
    """`live.columns` ends with the y."""
    for j in live.columns:
        slope = load(state.at_pi, j) - columns.cost[j]
        store(state.trial, j, multiply_add(columns.step[j], slope, load(state.x, j)))
    project(columns, polytopes, live, state.trial, state.point, scratch)
    for j in live.columns:
        x = load(state.x, j)
        store(state.x, j, flushed(multiply_add(relaxation, load(state.point, j) - x, x)))


@leaf_kernel
def _update_z(rows: Rows, state: Iterates, weight: float) -> None:
    for k in range(len(state.z)):
        z, mismatch, step = load(state.z, k), load(state.mismatch, k), rows.step[k]
        trial = multiply_add(-step, load(state.pi, k), z)
        projected = _prox(rows, k, trial)
        mean = multiply_add(weight / step, projected - trial, load(state.multipliers, k))
        store(state.multipliers, k, mean)
        change = load(state.activity, k) - projected - mismatch
        store(state.residual, k, flushed(mismatch + change + change))
        store(state.mismatch, k, flushed(multiply_add(rows.relaxation, change, mismatch)))
        store(state.z, k, flushed(multiply_add(rows.relaxation, projected - z, z)))


@kernel
def iterate_columns(
    rows: Rows,
    parabolas: Parabolas,
    columns: Columns,
    polytopes: Polytopes,
    cuts: LaneCuts,
    state: Iterates,
    count: int,
) -> int:
    """Runs the column form. Gives the number of panel rows multiplied."""
    size, split = len(state.x), len(rows.step)
    every = np.ones(size // WIDTH, np.bool_)
    scratch = np.empty((2 * len(polytopes.low), state.x.shape[1]), np.float32)
    u, mean_u, mean_x = np.empty_like(state.x), np.zeros_like(state.x), np.zeros_like(state.x)
    live, _ = _open_columns(columns, polytopes, size)
    products = _restart_columns(rows, parabolas, columns, cuts, state)
    _clear_closed_beams(columns, polytopes, state.point)
    for iteration in range(count):
        weight = _averaging_weight(rows, iteration, count)
        for j in live.columns:
            store(state.trial, j, load(state.x, j) - columns.step[j] * columns.cost[j])
        project(columns, polytopes, live, state.trial, state.point, scratch)
        _add_to_mean(live, weight, state.point, mean_x)
        for k in range(split):
            v, step = load(state.z, k), rows.step[k]
            projected = _prox(rows, k, v)
            mean = multiply_add(weight / step, projected - v, load(state.multipliers, k))
            store(state.multipliers, k, mean)
            store(state.residual, k, (projected + projected - v) * (1 / step))
            store(state.z, k, multiply_add(-rows.relaxation, projected, v))
        products += gather(rows.matrix, every, state.residual, state.at_pi)
        for j in range(size):
            reflected = load(state.point, j) * 2.0 - load(state.x, j)
            store(
                state.at_pi, j, multiply_add(1 / columns.step[j], reflected, load(state.at_pi, j))
            )
        products += gather(rows.inverse, every, state.at_pi, u)
        for j in range(size):
            store(u, j, load(u, j) + parabolas.base[j])
        lane_cuts.border_columns(cuts, u, weight, rows.relaxation)
        state.activity[:split] = 0
        products += scatter(rows.matrix, every, u, state.activity)
        for k in range(split):
            store(
                state.z,
                k,
                flushed(multiply_add(rows.relaxation, load(state.activity, k), load(state.z, k))),
            )
        for j in range(size):
            move = load(u, j) - load(state.point, j)
            store(state.x, j, flushed(multiply_add(rows.relaxation, move, load(state.x, j))))
            store(mean_u, j, multiply_add(weight, load(u, j), load(mean_u, j)))
    _take_mean(live, mean_x, state.point)
    state.activity[:] = 0
    products += scatter(parabolas.matrix, every, mean_u, state.activity)
    for k in range(len(parabolas.height)):
        activity = load(state.activity, split + k)
        store(state.multipliers, split + k, parabolas.height[k] - activity * parabolas.curvature[k])
    return products


@inner_kernel
def _restart_columns(
    rows: Rows, parabolas: Parabolas, columns: Columns, cuts: LaneCuts, state: Iterates
) -> int:
    state.multipliers[:] = 0
    lane_cuts.start(cuts, rows.matrix, rows.inverse, columns.step, state.x, state.point, False)
    is_fresh = load(state.is_fresh, 0)
    if not any_positive(is_fresh):
        return 0
    every = np.ones(len(state.x) // WIDTH, np.bool_)
    products = gather(parabolas.matrix, every, state.pi, state.at_pi)
    products += _multiply(rows.matrix, state.point, state.activity)
    lane_cuts.add_multipliers(cuts, state.at_pi)
    for j in range(len(state.x)):
        w = multiply_add(columns.step[j], load(state.at_pi, j), load(state.point, j))
        store(state.x, j, where_positive(is_fresh, w, load(state.x, j)))
    for k in range(len(rows.step)):
        v = load(state.activity, k) - load(state.pi, k) * rows.step[k]
        store(state.z, k, where_positive(is_fresh, v, load(state.z, k)))
    state.is_fresh[:] = 0
    return products


@leaf_kernel
def _prox(rows: Rows, k: int, v: Block) -> Block:
    """The twin of `RowCosts.prox`."""
    z = v * rows.prox[k, 0, 0] + rows.prox[k, 0, 1]
    for slot in range(rows.knots.shape[1]):
        knot, above = rows.knots[k, slot], v * rows.prox[k, slot + 1, 0] + rows.prox[k, slot + 1, 1]
        z = where_positive(z - knot, larger(above, knot), z)
    clipped: Block = smaller(larger(z, rows.box[k, 0]), rows.box[k, 1])
    return clipped


@leaf_kernel
def _averaging_weight(rows: Rows, iteration: int, count: int) -> float:
    averaged = round(rows.averaged * count)
    return 1 / averaged if iteration >= count - averaged else 0.0


@leaf_kernel
def _add_to_mean(live: Live, weight: float, point: Block, mean: Block) -> None:
    if weight:
        for j in live.columns:
            store(mean, j, multiply_add(weight, load(point, j), load(mean, j)))


@leaf_kernel
def _take_mean(live: Live, mean: Block, point: Block) -> None:
    """Over-relaxed points swing about their mean, which gives far steadier estimates."""
    for j in live.columns:
        store(point, j, load(mean, j))


@inner_kernel
def _open_columns(
    columns: Columns, polytopes: Polytopes, size: int
) -> tuple[Live, NDArray[np.bool_]]:
    """Those of the beams that some lane has open, the helpers and the y; and their panels."""
    beams = len(polytopes.low)
    starts, listed = np.empty(beams + 2, np.intp), np.empty(size, np.uint32)
    panels, count = np.zeros(size // WIDTH, np.bool_), 0
    for i in range(beams + 2):
        starts[i] = count
        if i >= beams or any_positive(load(polytopes.high, i)):
            end = columns.starts[i + 1] if i <= beams else columns.starts[i] + beams
            for j in range(columns.starts[i], end):
                listed[count], panels[j // WIDTH] = j, True
                count += 1
    return Live(starts, listed[:count]), panels


@leaf_kernel
def _clear_closed_beams(columns: Columns, polytopes: Polytopes, point: Block) -> None:
    """No projection visits a beam that every lane has closed."""
    for i in range(len(polytopes.high)):
        if not any_positive(load(polytopes.high, i)):
            for j in range(columns.starts[i], columns.starts[i + 1]):
                store(point, j, zero_like(point))


@inner_kernel
def _used_columns(live: Live, first_y: int, state: Iterates, panels: NDArray[np.bool_]) -> Live:
    """Those of `live` in a panel where some x⁺ is above 0, or some x is still dying away."""
    panels[:] = False
    for j in live.columns:
        x = load(state.x, j)
        if j >= first_y or any_positive(larger(load(state.point, j), x)):
            panels[j // WIDTH] = True
    starts, listed, count = np.empty_like(live.starts), np.empty_like(live.columns), 0
    for i in range(len(starts)):
        starts[i] = count
        end = live.starts[i + 1] if i + 1 < len(starts) else len(live.columns)
        for j in live.columns[live.starts[i] : end]:
            listed[count] = j
            count += panels[j // WIDTH]
    return Live(starts, listed[:count])


@inner_kernel
def _multiply(matrix: Panels, point: Block, activity: Block) -> int:
    """activity = A·point, over the panels where the point is not 0."""
    is_used = np.empty(len(point) // WIDTH, np.bool_)
    for panel in range(len(is_used)):
        top = zero_like(point)
        for j in range(WIDTH * panel, WIDTH * (panel + 1)):
            top = larger(top, load(point, j))
        is_used[panel] = any_positive(top)
    activity[:] = 0
    return scatter(matrix, is_used, point, activity)
