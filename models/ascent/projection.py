"""Projection onto a node's feasible (x, y), for all lanes at once.

It minimises Σ (v − trial)² / τ over 0 ≤ x_ij ≤ x_upper_ij·y_i, low ≤ y ≤ high, the counts of the
node's groups, and its other rows on y. Given y, each x is clipped. What is left is convex and
piecewise quadratic in each y_i, so a few Newton steps from the last iteration's y come close, each
on the rows by their prices. Beams are numbered as in the layout.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.arrays import Mask
from beamtree.models.numeric.jit import leaf_kernel
from beamtree.models.numeric.panels import WIDTH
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
    bounds: Block  # columns × (x_upper, 1 / x_upper, x_upper / τ, x_upper² / τ)

    @classmethod
    def of(cls, starts: Ints, cost: Floats, x_upper: Floats, step: Floats) -> Self:
        parts = x_upper, 1 / np.maximum(x_upper, 1e-20), x_upper / step, x_upper**2 / step
        bounds = np.minimum(np.column_stack(parts), 1e30).astype(np.float32)
        return cls(starts, cost.astype(np.float32), step.astype(np.float32), bounds)


class PricedRows(NamedTuple):
    """G·y ≤ limits, by rows. Each lane has its own entries and limits."""

    starts: Ints
    beams: Ints
    entries: Block
    limits: Block  # NO_LIMIT where a lane does not have the row
    prices: Block  # the rows' multipliers, kept from call to call


class Polytopes(NamedTuple):
    low: Block
    high: Block
    counts: PricedRows  # for each group: 1 for its free beams, and the room for them
    rows: PricedRows


class Live(NamedTuple):
    """A list of columns: each beam's, the helpers, and the y. The last start is its length."""

    starts: Ints
    columns: NDArray[np.uint32]
    panels: Mask  # those that hold any of them

    @classmethod
    def empty(cls, beams: int, size: int) -> Self:
        panels = np.zeros(size // WIDTH, bool)
        return cls(np.zeros(beams + 3, np.intp), np.zeros(size, np.uint32), panels)


@leaf_kernel
def list_counts(polytopes: Polytopes, label: Block, most: Block) -> None:
    """Fills `polytopes.counts`, from each lane's groups: `label` by beam, and `most` by group."""
    low, high, counts, _ = polytopes
    at = 0
    for group in range(len(most)):
        room = load(most, group)
        for i in range(len(low)):
            offset = load(label, i) - group
            is_member = where_positive(offset * offset, 0.0, load(high, i))
            room = room - is_member * load(low, i)
            store(counts.entries, at, is_member - is_member * load(low, i))
            counts.beams[at] = i
            at += any_positive(load(counts.entries, at))
        store(counts.limits, group, room)
        counts.starts[group + 1] = at


@leaf_kernel
def project(
    columns: Columns, polytopes: Polytopes, live: Live, trial: Block, out: Block, scratch: Block
) -> None:
    """Into `out`, whose y are the last iteration's. `scratch` has two rows for each beam."""
    beams, first_y, bounds = len(polytopes.low), columns.starts[-1], columns.bounds
    centre, compliance, y = scratch[:beams], scratch[beams:], out[first_y : first_y + beams]
    for newton in range(NEWTON_STEPS):
        for i in range(beams):
            at, is_free = load(y, i), load(polytopes.high, i) - load(polytopes.low, i)
            if not any_positive(is_free):
                store(centre, i, at)
                store(compliance, i, is_free)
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
            store(compliance, i, softness)
        _fit(polytopes, centre, compliance, y)
    for i in range(beams + 1):
        level = load(y, i) if i < beams else zero_like(y) + 1.0
        for k in range(live.starts[i], live.starts[i + 1]):
            j = live.columns[np.uint64(k)]
            store(out, j, smaller(larger(load(trial, j), 0.0), level * bounds[j, 0]))


@leaf_kernel
def _fit(polytopes: Polytopes, centre: Block, compliance: Block, y: Block) -> None:
    """y = clip(centre − give·Gᵀprices), with sweeps that find each row's price in turn.

    Sweep −1 charges the prices of the last call. Groups do not overlap, so without other rows one
    more sweep is enough.
    """
    low, high, counts, others = polytopes
    for sweep in range(-1, PRICE_SWEEPS if len(others.limits) else 1):
        moved = False
        for kind in range(2):
            rows = counts if kind else others
            for row in range(len(rows.limits) - 1, -1, -1):
                last = load(rows.prices, row)
                if sweep >= 0:
                    moved |= _find_price(rows, row, low, high, centre, compliance)
                rise = last if sweep < 0 else load(rows.prices, row) - last
                if any_positive(larger(rise, 0.0 - rise)):
                    for at in range(rows.starts[row], rows.starts[row + 1]):
                        i, charge = rows.beams[at], rise * load(rows.entries, at)
                        store(centre, i, load(centre, i) - charge * load(compliance, i))
        if sweep >= 0 and not moved:
            break
    for i in range(len(y)):
        store(y, i, smaller(larger(load(centre, i), load(low, i)), load(high, i)))


@leaf_kernel
def _find_price(
    rows: PricedRows, row: int, low: Block, high: Block, centre: Block, compliance: Block
) -> bool:
    """Newton's method on one row's excess, kept within a bracket. Says whether a price moved."""
    starts, beams, entries, limits, prices = rows
    start = price = load(prices, row)
    too_low, too_high, zero = (
        zero_like(centre) - 1.0,
        zero_like(centre) + NO_LIMIT,
        zero_like(centre),
    )
    for step in range(PRICE_STEPS):
        excess, slope, rise = zero - load(limits, row), zero, price - start
        for at in range(starts[row], starts[row + 1]):
            i, coefficient = beams[at], load(entries, at)
            speed = load(compliance, i) * coefficient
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
                speed = load(compliance, i) * load(entries, at)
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
    return True
