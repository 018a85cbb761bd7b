"""Projection onto a node's feasible (x, y), for all lanes at once.

It minimises Σ (v − trial)² / τ over 0 ≤ x_ij ≤ x_upper_ij·y_i, low ≤ y ≤ high and G·y ≤ limits.
Given y, each x is clipped. What is left is convex and piecewise quadratic in each y_i, so a few
Newton steps from the last iteration's y come close, each on the rows of G by their prices.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import Floats, Ints
from beamtree.models.numeric.jit import leaf_kernel
from beamtree.models.numeric.simd import (
    Block,
    Singles,
    any_positive,
    larger,
    load,
    multiply_add,
    smaller,
    store,
    where_positive,
    zero_like,
)
from beamtree.models.settings import NEWTON_STEPS, PRICE_STEPS, PRICE_SWEEPS, PRICE_TOLERANCE

NO_LIMIT = np.float32(1e30)


class Columns(NamedTuple):
    """Each beam's columns in turn, then the helper columns, then one for each y."""

    starts: Ints  # of each beam, of the helpers, and of the y
    cost: Singles
    step: Singles  # τ
    bounds: Singles  # columns × (x_upper, 1 / x_upper, x_upper / τ, x_upper² / τ)

    @classmethod
    def of(cls, starts: Ints, cost: Floats, x_upper: Floats, step: Floats) -> Self:
        parts = x_upper, 1 / np.maximum(x_upper, 1e-20), x_upper / step, x_upper**2 / step
        bounds = np.minimum(np.column_stack(parts), 1e30).astype(np.float32)
        return cls(starts, cost.astype(np.float32), step.astype(np.float32), bounds)


class Polytopes(NamedTuple):
    """For each lane: low ≤ y ≤ high and G·y ≤ limits. G is shared, by rows."""

    low: Block
    high: Block
    starts: Ints
    beams: Ints
    coefficients: Floats
    limits: Block  # NO_LIMIT where a lane does not have the row
    true_limits: Floats
    prices: Block  # the rows' multipliers, kept from call to call


class Live(NamedTuple):
    """The columns of x that may be above 0 in some lane, by beam and then the helpers."""

    starts: Ints
    columns: NDArray[np.uint32]


@leaf_kernel
def project(
    columns: Columns, polytopes: Polytopes, live: Live, trial: Block, out: Block, scratch: Block
) -> None:
    """Into `out`, whose y are the last iteration's. `scratch` has two rows for each beam."""
    beams, first_y, bounds = len(polytopes.low), columns.starts[-1], columns.bounds
    centre, give, y = scratch[:beams], scratch[beams:], out[first_y : first_y + beams]
    for newton in range(NEWTON_STEPS):
        for i in range(beams):
            at, is_free = load(y, i), load(polytopes.high, i) - load(polytopes.low, i)
            if not any_positive(is_free):
                store(centre, i, at)
                store(give, i, is_free)
                continue
            if newton == 0:
                # Above its highest column a beam's slope is flat, and Newton would learn nothing.
                top = zero_like(y)
                for k in range(live.starts[i], live.starts[i + 1]):
                    j = live.columns[np.uint64(k)]
                    top = larger(top, load(trial, j) * bounds[j, 1])
                at = smaller(at, top * 0.99)
            stiffness = zero_like(y) + 1 / columns.step[first_y + i]
            force = stiffness * (load(trial, first_y + i) - at)
            for k in range(live.starts[i], live.starts[i + 1]):
                j = live.columns[np.uint64(k)]
                excess = larger(multiply_add(-bounds[j, 0], at, load(trial, j)), 0.0)
                force = multiply_add(bounds[j, 2], excess, force)
                stiffness = stiffness + where_positive(excess, bounds[j, 3], 0.0)
            softness = is_free / stiffness
            store(centre, i, multiply_add(force, softness, at))
            store(give, i, softness)
        _fit(polytopes, centre, give, y)
    for i in range(beams + 1):
        level = load(y, i) if i < beams else zero_like(y) + 1.0
        for k in range(live.starts[i], live.starts[i + 1]):
            j = live.columns[np.uint64(k)]
            store(out, j, smaller(larger(load(trial, j), 0.0), level * bounds[j, 0]))


@leaf_kernel
def _fit(polytopes: Polytopes, centre: Block, give: Block, y: Block) -> None:
    """y = clip(centre − give·Gᵀprices), with sweeps that find each row's price in turn."""
    rows = len(polytopes.starts) - 1
    for row in range(rows):
        if any_positive(load(polytopes.prices, row)):
            _charge(polytopes, row, load(polytopes.prices, row), centre, give)
    for _ in range(PRICE_SWEEPS):
        moved = 0
        for row in range(rows - 1, -1, -1):
            moved += _find_price(polytopes, row, centre, give)
        if moved == 0 or rows == 1:
            break
    for i in range(len(y)):
        clipped = larger(load(centre, i), load(polytopes.low, i))
        store(y, i, smaller(clipped, load(polytopes.high, i)))


@leaf_kernel
def _charge(polytopes: Polytopes, row: int, price: Block, centre: Block, give: Block) -> None:
    for at in range(polytopes.starts[row], polytopes.starts[row + 1]):
        i = polytopes.beams[at]
        store(centre, i, load(centre, i) - price * polytopes.coefficients[at] * load(give, i))


@leaf_kernel
def _find_price(polytopes: Polytopes, row: int, centre: Block, give: Block) -> bool:
    """Newton's method on one row's excess, kept within a bracket. Says whether a price moved."""
    low, high, starts, beams, coefficients, limits, _, prices = polytopes
    start = price = load(prices, row)
    too_low, too_high, zero = (
        zero_like(centre) - 1.0,
        zero_like(centre) + NO_LIMIT,
        zero_like(centre),
    )
    for step in range(PRICE_STEPS):
        excess, slope, rise = zero - load(limits, row), zero, price - start
        for at in range(starts[row], starts[row + 1]):
            i, coefficient = beams[at], np.float32(coefficients[at])
            speed = load(give, i) * coefficient
            free = load(centre, i) - rise * speed
            held = smaller(larger(free, load(low, i)), load(high, i))
            excess = multiply_add(coefficient, held, excess)
            slope = slope + where_positive(
                larger(free - held, held - free), 0.0, speed * coefficient
            )
        is_open = larger(excess, where_positive(price, zero - excess, 0.0)) - PRICE_TOLERANCE
        if not any_positive(is_open):
            if step == 0:
                return False
            break
        to_kink = zero + NO_LIMIT
        if any_positive(where_positive(slope, 0.0, smaller(is_open, excess))):
            for at in range(starts[row], starts[row + 1]):
                i = beams[at]
                speed = load(give, i) * coefficients[at]
                free = load(centre, i) - rise * speed
                outside = free - smaller(larger(free, load(low, i)), load(high, i))
                way = outside / speed + 0.01 / larger(speed, zero - speed)
                to_kink = smaller(to_kink, where_positive(outside * speed, way, NO_LIMIT))
        too_low = where_positive(excess, price, too_low)
        too_high = where_positive(excess, too_high, price)
        flat = where_positive(excess, price + to_kink, 0.0)
        guess = where_positive(slope, larger(price + excess / slope, 0.0), flat)
        is_inside = smaller(guess - too_low, too_high - guess)
        guess = where_positive(is_inside, guess, (larger(too_low, 0.0) + too_high) * 0.5)
        can_be_met = NO_LIMIT / 4 - guess
        price = where_positive(smaller(is_open, can_be_met), guess, price)
    store(prices, row, price)
    _charge(polytopes, row, price - start, centre, give)
    return True
