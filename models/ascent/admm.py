"""Relaxed ADMM on z = A·x, written as a primal-dual method in the problem's own units.

    x⁺ = project(x − τ(c − Aᵀπ))
    z⁺ = clip(z − σπ)
    π⁺ = π − K(A(2x⁺ − x) − (2z⁺ − z)),   K = (AτAᵀ + σ)⁻¹

and each variable moves `_RELAXATION` times the way to its new value. In this form a state means
the same under any steps and any set of rows, and only the sparse x⁺ is ever multiplied.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bnb.arrays import Floats, Ints
from models.numeric.jit import inner_kernel, kernel
from models.numeric.panels import WIDTH, Panels, gather, gather_doubles, scatter
from models.numeric.simd import (
    LANES,
    Block,
    any_positive,
    block,
    if_positive,
    larger,
    load,
    multiply_add,
    smaller,
    store,
    ticks,
    zero_like,
)

Singles = NDArray[np.float32]

_NEWTON_STEPS = 2
_SWEEPS = 4
_ROW_STEPS = 12
_ROW_TOLERANCE = 1e-3


class Columns(NamedTuple):
    """Each beam's columns in turn, then the helper columns, then one for each y."""

    starts: NDArray[np.intp]  # of each beam, of the helpers, and of the y
    cost: Singles
    most: Singles
    step: Singles  # the inverse of the column's weight in the distance


class Polytopes(NamedTuple):
    """For each lane: low ≤ y ≤ high and G·y ≤ limits. G is shared, by rows."""

    low: Block
    high: Block
    starts: NDArray[np.intp]
    beams: NDArray[np.intp]
    coefficients: NDArray[np.float64]
    limits: NDArray[np.float64]  # lanes × rows; infinite where a lane does not have the row
    prices: NDArray[np.float64]  # lanes × rows: the multipliers, kept from call to call


@inner_kernel
def project(columns: Columns, polytopes: Polytopes, pace: Block, wanted: Block, out: Block) -> None:
    """Project `wanted` into `out`, whose y are the last iteration's. `pace` scales all steps."""
    starts, _, most, step = columns
    beams, first_y = len(polytopes.low), starts[-1]
    centre = np.empty((beams, LANES), np.float32)
    give = np.empty((beams, LANES), np.float32)
    y = out[first_y : first_y + beams]
    for newton in range(_NEWTON_STEPS):
        for i in range(beams):
            at = load(y, i)
            if newton == 0:
                # Above its highest column a beam's slope is flat, and Newton would learn nothing.
                top = zero_like(y)
                for j in range(starts[i], starts[i + 1]):
                    top = larger(top, load(wanted, j) * (1 / max(most[j], np.float32(1e-20))))
                at = smaller(at, top * 0.99)
            stiffness = zero_like(y) + 1 / step[first_y + i]
            force = stiffness * (load(wanted, first_y + i) - at)
            for j in range(starts[i], starts[i + 1]):
                excess = larger(multiply_add(-most[j], at, load(wanted, j)), 0.0)
                force = multiply_add(most[j] / step[j], excess, force)
                stiffness = stiffness + if_positive(excess, most[j] * most[j] / step[j])
            store(centre, i, at + force / stiffness)
            store(give, i, load(pace, 0) / stiffness)
        for lane in range(LANES):
            _fit(polytopes, lane, centre, give, y)
    for i in range(beams + 1):
        level = load(y, i) if i < beams else zero_like(y) + 1.0
        for j in range(starts[i], starts[i + 1]):
            store(out, j, smaller(larger(load(wanted, j), 0.0), level * most[j]))


@inner_kernel
def _fit(polytopes: Polytopes, lane: int, centre: Block, give: Block, y: Block) -> None:
    """y = clip(centre − give·Gᵀprices), with sweeps that settle each row's price in turn."""
    low, high, starts, beams, coefficients, limits, prices = polytopes
    rows = len(starts) - 1
    for row in range(rows):
        if prices[lane, row] > 0:
            for at in range(starts[row], starts[row + 1]):
                i = beams[at]
                centre[i, lane] -= prices[lane, row] * coefficients[at] * give[i, lane]
    for _ in range(_SWEEPS):
        moved = 0
        for row in range(rows - 1, -1, -1):
            start = price = prices[lane, row]
            under, over = -1.0, np.inf  # prices known to be too low and too high
            for _ in range(_ROW_STEPS if limits[lane, row] < np.inf else 0):
                excess, slope, to_kink = -limits[lane, row], 0.0, np.inf
                for at in range(starts[row], starts[row + 1]):
                    i, coefficient = beams[at], coefficients[at]
                    speed = coefficient * give[i, lane]
                    free = centre[i, lane] - (price - start) * speed
                    held = min(max(free, low[i, lane]), high[i, lane])
                    excess += coefficient * held
                    if low[i, lane] < high[i, lane]:
                        if held == free:
                            slope += coefficient * speed
                        elif (free - held) * speed > 0:
                            to_kink = min(to_kink, (free - held) / speed + 0.01 / abs(speed))
                if excess <= _ROW_TOLERANCE and (price == 0 or excess >= -_ROW_TOLERANCE):
                    break
                if excess > 0:
                    under, guess = price, price + (excess / slope if slope > 0 else to_kink)
                else:
                    over, guess = price, max(price + excess / slope, 0.0) if slope > 0 else 0.0
                if guess == np.inf and over == np.inf:
                    break  # the row cannot be met
                price = guess if under < guess < over else (max(under, 0.0) + over) / 2
            if price != start:
                moved += 1
                prices[lane, row] = price
                for at in range(starts[row], starts[row + 1]):
                    i = beams[at]
                    centre[i, lane] -= (price - start) * coefficients[at] * give[i, lane]
        if moved == 0 or rows == 1:
            break
    for i in range(len(low)):
        y[i, lane] = min(max(centre[i, lane], low[i, lane]), high[i, lane])


_RELAXATION = 1.9
# All columns are priced once in so many iterations; in between, only those that a lane has used.
_PRICING = 12
# Adding and subtracting this rounds a dying value to 0 before it turns denormal, and slow.
_FLUSH = 1e-18


class Rows(NamedTuple):
    matrix: Panels
    inverse: Panels  # K
    lower: Singles
    upper: Singles
    step: Singles  # σ


class Iterates(NamedTuple):
    x: Block
    point: Block  # x⁺
    pull: Block  # Aᵀπ
    wanted: Block  # x⁺ before its projection
    z: Block
    mismatch: Block  # A·x − z
    pi: Block
    activity: Block  # A·x⁺
    residual: Block
    correction: Block
    multipliers: Block  # the result: π with the signs and zeros that z⁺ implies, averaged
    pace: Block  # one row: each lane's factor on τ and σ
    is_fresh: NDArray[np.bool_]  # lanes that have only their point and π so far

    @classmethod
    def zeros(cls, columns: int, rows: int) -> Self:
        x, point, pull, wanted = (block(columns) for _ in range(4))
        z, mismatch, pi, activity, residual, correction, result = (block(rows) for _ in range(7))
        by_row = z, mismatch, pi, activity, residual, correction, result
        pace = block(1)
        pace[:] = 1
        return cls(x, point, pull, wanted, *by_row, pace, np.zeros(LANES, bool))


@kernel
def iterate(
    rows: Rows, columns: Columns, polytopes: Polytopes, state: Iterates, count: int
) -> tuple[int, float]:
    """Gives the number of panel rows multiplied, and the part of the time that this took."""
    started = ticks()
    panels = len(state.x) // WIDTH
    every = np.empty(max(panels, len(state.z) // WIDTH), np.bool_)
    used = np.empty(panels, np.bool_)
    every[:] = True
    products = _multiply(rows, state, used)
    in_products = ticks() - started
    _restart(rows, state)
    averaged = count - count // 3
    for iteration in range(count):
        in_products -= ticks()
        if iteration % _PRICING == 0:
            products += gather(rows.matrix, every, state.pi, state.pull)
            used[:] = False
        else:
            products += gather(rows.matrix, used, state.pi, state.pull)
        in_products += ticks()
        _move_columns(columns, polytopes, state)
        in_products -= ticks()
        products += _multiply(rows, state, used)
        in_products += ticks()
        _move_rows(rows, state, 1 / averaged if iteration >= count - averaged else 0.0)
        in_products -= ticks()
        products += gather(rows.inverse, every, state.residual, state.correction)
        in_products += ticks()
        stride = _RELAXATION / load(state.pace, 0)
        for k in range(len(state.z)):
            pi = load(state.pi, k) - load(state.correction, k) * stride
            store(state.pi, k, pi + _FLUSH - _FLUSH)
    return products, in_products / max(ticks() - started, 1)


@inner_kernel
def _restart(rows: Rows, state: Iterates) -> None:
    for k in range(len(state.z)):
        store(state.multipliers, k, zero_like(state.z))
    for lane in range(LANES):
        if state.is_fresh[lane]:
            state.is_fresh[lane] = False
            for j in range(len(state.x)):
                state.x[j, lane] = state.point[j, lane]
            for k in range(len(state.z)):
                pi, activity = state.pi[k, lane], state.activity[k, lane]
                lower, upper = rows.lower[k], rows.upper[k]
                z = lower if pi > 0 else upper if pi < 0 else min(max(activity, lower), upper)
                state.z[k, lane], state.mismatch[k, lane] = z, activity - z


@inner_kernel
def _move_columns(columns: Columns, polytopes: Polytopes, state: Iterates) -> None:
    pace = load(state.pace, 0)
    for j in range(len(state.x)):
        slope = (load(state.pull, j) - columns.cost[j]) * columns.step[j]
        store(state.wanted, j, load(state.x, j) + pace * slope)
    project(columns, polytopes, state.pace, state.wanted, state.point)
    for j in range(len(state.x)):
        x = load(state.x, j)
        store(state.x, j, x + (load(state.point, j) - x) * _RELAXATION + _FLUSH - _FLUSH)


@inner_kernel
def _move_rows(rows: Rows, state: Iterates, weight: float) -> None:
    pace = load(state.pace, 0)
    for k in range(len(state.z)):
        z, mismatch, step = load(state.z, k), load(state.mismatch, k), pace * rows.step[k]
        wanted = z - step * load(state.pi, k)
        held = smaller(larger(wanted, rows.lower[k]), rows.upper[k])
        store(state.multipliers, k, load(state.multipliers, k) + (held - wanted) / step * weight)
        change = load(state.activity, k) - held - mismatch
        store(state.residual, k, mismatch + change + change + _FLUSH - _FLUSH)
        store(state.mismatch, k, mismatch + change * _RELAXATION + _FLUSH - _FLUSH)
        store(state.z, k, z + (held - z) * _RELAXATION + _FLUSH - _FLUSH)


@inner_kernel
def _multiply(rows: Rows, state: Iterates, used: NDArray[np.bool_]) -> int:
    """activity = A·point, marking the panels that it uses."""
    live = np.empty(len(used), np.bool_)
    for panel in range(len(used)):
        top = zero_like(state.point)
        for j in range(WIDTH * panel, WIDTH * (panel + 1)):
            top = larger(top, load(state.point, j))
        live[panel] = any_positive(top)
        used[panel] |= live[panel]
    for k in range(len(state.z)):
        store(state.activity, k, zero_like(state.z))
    return scatter(rows.matrix, live, state.point, state.activity)


class Float64Data(NamedTuple):
    """The working rows and the columns, with nothing rounded."""

    matrix: Panels
    lower: Floats
    upper: Floats
    starts: Ints
    cost: Floats
    most: Floats


class LaneBounds(NamedTuple):
    pi: Block
    pull: Block
    constants: Floats
    per_beam: Block  # the last row is for the helper columns
    estimates: Floats  # the Lagrangian at x⁺: no bound, but nearer to the LP's value than one


@kernel
def certify_lanes(truth: Float64Data, state: Iterates, proofs: LaneBounds) -> None:
    pi, pull, constants, per_beam, estimates = proofs
    for lane in range(LANES):
        constants[lane] = estimates[lane] = 0.0
    for k in range(len(pi)):
        for lane in range(LANES):
            value = state.multipliers[k, lane]
            limit = truth.lower[k] if value > 0 else truth.upper[k]
            is_usable = np.isfinite(limit) and np.isfinite(value)
            pi[k, lane] = value if is_usable else 0.0
            constants[lane] += value * limit if is_usable else 0.0
            estimates[lane] -= pi[k, lane] * state.activity[k, lane]
    gather_doubles(truth.matrix, pi, pull)
    beams = len(per_beam) - 1
    for i in range(beams + 1):
        total = zero_like(pull) - (
            load(pull, truth.starts[-1] + i) if i < beams else zero_like(pull)
        )
        for j in range(truth.starts[i], truth.starts[i + 1]):
            total = total + smaller(0.0, truth.cost[j] - load(pull, j)) * truth.most[j]
            for lane in range(LANES):
                estimates[lane] += truth.cost[j] * state.point[j, lane]
        store(per_beam, i, total)
    for lane in range(LANES):
        estimates[lane] += constants[lane]
        constants[lane] += per_beam[beams, lane]
