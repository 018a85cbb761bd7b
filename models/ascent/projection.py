"""The nearest point with 0 ≤ x_j ≤ most_j·y_i and y in each lane's own polytope.

Given y, the best x is a clip. What is left is convex and piecewise quadratic in each y_i, so a
few Newton steps from the last iteration's y do, and nothing needs sorting.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.ascent.lanes import (
    LANES,
    Block,
    if_positive,
    larger,
    load,
    multiply_add,
    smaller,
    store,
    zero_like,
)
from models.jit import inner_kernel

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
