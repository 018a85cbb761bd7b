"""Measures inside the iteration. They share the working rows, so they add no row and no column.

The prox of a row's own cost together with its measures is found by Dykstra's method (Boyle and
Dykstra 1986), one sweep an iteration from the last one's amounts. In the terms of `held_measures`,
a measure's own prox has the amounts μ = λ·q. Each sweep finds the weights q in Q that suit the last
λ, and then the best λ for that q. So amounts, and means of them, are always usable in a bound.
"""

from typing import NamedTuple

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.arrays import Mask
from beamtree.models.ascent.held_measures import HeldMeasures
from beamtree.models.ascent.lane_bounds import OtherRows
from beamtree.models.numeric.jit import Need, kernel, leaf_kernel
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

SIDE, BOUND, LEAST, MOST, SOFTNESS, FLOOR, EXPONENT, PROBE = range(8)
STEP, PART, OFFSET = range(3)

_FAINT = 1e-3  # as a part of the dose level: the least dose of a gEUD, and the least move of a tail
_SEARCH_PASSES = 8  # for a threshold
_SEARCH_TOLERANCE = 0.01  # of Σq


class LaneMeasures(NamedTuple):
    # By measure:
    starts: Ints  # of its entries
    terms: Block  # SIDE to PROBE, which is the least λ that finds q, or a gEUD's least dose
    thresholds: Block
    # By entry:
    rows: Ints
    numbers: Block  # STEP, PART and OFFSET
    amounts: Block
    means: Block  # of the amounts, over the last iterations
    values: Block  # w; after a sweep, its excess over the threshold
    weights: Block  # q
    doses: Block
    # By working row:
    trial: Block  # what the prox is taken at
    shift: Block  # how far the measures move it
    own: Block  # and how far the row's own cost does


class MeasureLanes:
    """Those of one batch, whose rows have the steps σ and are filled up to `size`."""

    def __init__(self, held: HeldMeasures, step: Singles, size: int, level: float) -> None:
        self._held, count, entries = held, len(held.starts) - 1, len(held.rows)
        sigma, firsts = step[held.rows].astype(float), held.starts[:-1]
        moves = np.add.reduceat(sigma * held.parts**2, firsts) / np.add.reduceat(held.parts, firsts)
        probe = _FAINT * level / np.where(held.terms.exponent == 1, moves, 1.0)
        terms = np.column_stack([*held.terms, probe]).astype(np.float32)
        numbers = np.column_stack([sigma, held.parts, held.offsets]).astype(np.float32)
        by_entry, by_row = (block(entries) for _ in range(5)), (block(size) for _ in range(3))
        self.arrays = LaneMeasures(
            held.starts, terms, block(count), held.rows, numbers, *by_entry, *by_row
        )
        self.on_rows = block(size, float)  # each row's whole π, in the last bound
        self.latest, self.best = np.zeros((2, LANES, entries + len(held.figures)))

    def put(self, lane: int, multipliers: Singles) -> None:
        self.arrays.amounts[:, lane] = np.fmax(
            self._held.signs * multipliers[: len(self._held.rows)], 0
        )

    def add_to_bound(self, others: OtherRows) -> OtherRows:
        """What the mean amounts contribute."""
        held = self._held
        multipliers, of_figures, constant = held.priced(self.arrays.means.astype(float))
        self.latest = np.concatenate([multipliers, of_figures]).T
        self.on_rows[: held.on_rows.shape[0]] = held.on_rows @ multipliers
        return OtherRows(others.constant + constant, others.at_pi, self.on_rows)

    def keep_multipliers(self, lanes: Mask) -> None:
        """Those of the last `add_to_bound` are the best so far in these lanes."""
        self.best[lanes] = self.latest[lanes]

    def write_helpers(self, lane: int, x: Floats) -> None:
        """The values that the lane's point implies for the measures' helper columns."""
        own = self.arrays.thresholds[:, lane], self.arrays.values[:, lane]
        x[self._held.helpers] = self._held.helper_values(*own)


@kernel(allocates=False, need=Need.MEASURES)
def begin_round(measures: LaneMeasures, step: Singles, pi: Block, is_fresh: Block) -> None:
    """A fresh lane comes with its rows' own π, and leaves with that of its measures added."""
    fresh, zero = load(is_fresh, 0), zero_like(pi)
    for k in range(len(step)):
        store(measures.shift, k, zero)
        store(measures.own, k, where_positive(fresh, load(pi, k) * step[k], load(measures.own, k)))
    for m in range(len(measures.terms)):
        for e in range(measures.starts[m], measures.starts[m + 1]):
            k, multiplier = measures.rows[e], load(measures.amounts, e) * -measures.terms[m, SIDE]
            store(measures.shift, k, multiply_add(step[k], multiplier, load(measures.shift, k)))
            store(pi, k, load(pi, k) + where_positive(fresh, multiplier, 0.0))
            store(measures.means, e, zero)


@leaf_kernel
def sweep(measures: LaneMeasures, weight: float) -> None:
    """Updates `shift`, given `trial` and `own`. The amounts count by `weight` in their means."""
    numbers, amounts, values = measures.numbers, measures.amounts, measures.values
    for m in range(len(measures.terms)):
        terms, entries = measures.terms[m], range(measures.starts[m], measures.starts[m + 1])
        for e in entries:
            k = measures.rows[e]
            z = load(measures.trial, k) + load(measures.own, k) + load(measures.shift, k)
            w = multiply_add(numbers[e, STEP], load(amounts, e), z * terms[SIDE])
            store(values, e, w - numbers[e, OFFSET])
        if terms[EXPONENT] != 1:
            price = _eud_weights(measures, m)
        else:
            _linear_weights(measures, m)
            price = _best_price(measures, m)
        threshold = load(measures.thresholds, m)
        for e in entries:
            k, step, amount = measures.rows[e], numbers[e, STEP], load(measures.weights, e) * price
            amount = flushed(amount)
            move = (load(amounts, e) - amount) * (step * terms[SIDE])
            store(measures.shift, k, load(measures.shift, k) + move)
            store(amounts, e, amount)
            store(measures.means, e, multiply_add(weight, amount, load(measures.means, e)))
            store(values, e, load(values, e) - amount * step - threshold)


@leaf_kernel
def _best_price(measures: LaneMeasures, m: int) -> Lanes:
    """The λ of the prox of the measure's tangent at the present weights."""
    terms = measures.terms[m]
    value = total = stiffness = zero_like(measures.weights)
    for e in range(measures.starts[m], measures.starts[m + 1]):
        q = load(measures.weights, e)
        value, total = multiply_add(q, load(measures.values, e), value), total + q
        stiffness = multiply_add(q * measures.numbers[e, STEP], q, stiffness)
    if terms[FLOOR] < 0:  # weight that no entry takes lies at the lowest threshold
        value = value + where_positive(0.999 - total, 1.0 - total, 0.0) * terms[FLOOR]
    price = (value - terms[BOUND]) / (stiffness + terms[SOFTNESS] + 1e-30)
    return smaller(larger(price, terms[LEAST]), terms[MOST])


@leaf_kernel
def _linear_weights(measures: LaneMeasures, m: int) -> None:
    """q = clip((w − t) / (σ·λ), 0, part), at the threshold t that makes Σq = 1, if there is one.

    The search for t ends with a bracket, and q is the mix of its two ends that has that sum.
    """
    terms, numbers, values = measures.terms[m], measures.numbers, measures.values
    entries, zero = range(measures.starts[m], measures.starts[m + 1]), zero_like(values)
    has_threshold, price, total = terms[FLOOR] <= 0, zero, zero
    for e in entries:
        amount = load(measures.amounts, e)
        price, total = larger(price, amount * (1 / numbers[e, PART])), total + amount
    price = larger(larger(price, total) if has_threshold else price, terms[PROBE])
    price = smaller(larger(price, terms[LEAST]), terms[MOST])
    low, high, mix = zero, zero, zero + 1.0
    if has_threshold:
        low, high, mix = _bracket(measures, m, price)
    else:
        price = _price_of_excess(measures, m, price)
    inverse = 1.0 / price
    for e in entries:
        w, gain, part = load(values, e), inverse * (1 / numbers[e, STEP]), numbers[e, PART]
        at_low = smaller(larger((w - low) * gain, 0.0), part)
        at_high = smaller(larger((w - high) * gain, 0.0), part)
        store(measures.weights, e, multiply_add(mix, at_low - at_high, at_high))


@leaf_kernel
def _bracket(measures: LaneMeasures, m: int, price: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """By Newton's method from the last threshold, with bisection where that leaves the bracket."""
    floor, numbers, zero = measures.terms[m, FLOOR], measures.numbers, zero_like(measures.values)
    low, high = zero + np.inf, zero + floor
    for e in range(measures.starts[m], measures.starts[m + 1]):
        w = load(measures.values, e)
        low = smaller(low, w - price * (numbers[e, STEP] * numbers[e, PART]))
        high = larger(high, w)
    low = larger(low, floor)
    at_low, at_high = _surplus(measures, m, price, low)[0], zero - price
    t = smaller(larger(load(measures.thresholds, m), low), high)
    for _ in range(_SEARCH_PASSES):
        surplus, slope = _surplus(measures, m, price, t)
        low, at_low = where_positive(surplus, t, low), where_positive(surplus, surplus, at_low)
        high, at_high = where_positive(surplus, high, t), where_positive(surplus, at_high, surplus)
        if not any_positive(smaller(at_low, zero - at_high) - price * _SEARCH_TOLERANCE):
            break
        t = t + surplus / (slope + 1e-30)
        t = where_positive(smaller(t - low, high - t), t, (low + high) * 0.5)
    mix = where_positive(at_low, at_high / (at_high - at_low), 1.0)
    store(measures.thresholds, m, multiply_add(mix, low - high, high))
    return low, high, mix


@leaf_kernel
def _surplus(measures: LaneMeasures, m: int, price: Lanes, t: Lanes) -> tuple[Lanes, Lanes]:
    """Σμ − λ at this threshold, and how steeply it falls there."""
    total = slope = zero_like(measures.values)
    for e in range(measures.starts[m], measures.starts[m + 1]):
        inverse, cap = 1 / measures.numbers[e, STEP], price * measures.numbers[e, PART]
        amount = (load(measures.values, e) - t) * inverse
        total = total + smaller(larger(amount, 0.0), cap)
        slope = slope + where_positive(smaller(amount, cap - amount), inverse, 0.0)
    return total - price, slope


@leaf_kernel
def _price_of_excess(measures: LaneMeasures, m: int, price: Lanes) -> Lanes:
    """Newton's steps toward the λ at which the excess that is left meets its bound."""
    terms, numbers = measures.terms[m], measures.numbers
    for _ in range(2):
        left = slope = zero_like(measures.values)
        for e in range(measures.starts[m], measures.starts[m + 1]):
            part, gain = numbers[e, PART], numbers[e, STEP] * numbers[e, PART]
            excess = larger(load(measures.values, e) - price * gain, 0.0)
            left = multiply_add(part, excess, left)
            slope = slope + where_positive(excess, part * gain, 0.0)
        step = (left - terms[BOUND] - price * terms[SOFTNESS]) / (slope + terms[SOFTNESS] + 1e-30)
        price = smaller(larger(larger(price + step, price * 0.5), terms[PROBE]), terms[MOST])
    return price


@leaf_kernel
def _eud_weights(measures: LaneMeasures, m: int) -> Lanes:
    """q is the gradient at the doses that one Newton step on the prox gives. Gives λ."""
    terms, numbers, doses = measures.terms[m], measures.numbers, measures.doses
    side, entries = terms[SIDE], range(measures.starts[m], measures.starts[m + 1])
    for e in entries:
        z = (load(measures.values, e) - load(measures.amounts, e) * numbers[e, STEP]) * side
        store(doses, e, larger(z, terms[PROBE]))
    _eud_gradient(measures, m)
    price = _best_price(measures, m)
    if not any_positive(price):
        return price
    for e in entries:
        z, move = load(doses, e), load(measures.weights, e) * price * numbers[e, STEP]
        error = z - (load(measures.values, e) - move) * side
        z_new = z - error / (move / z * abs(terms[EXPONENT] - 1) + 1.0)
        store(doses, e, larger(larger(z_new, z * 0.25), terms[PROBE]))
    _eud_gradient(measures, m)
    return _best_price(measures, m)


@leaf_kernel
def _eud_gradient(measures: LaneMeasures, m: int) -> None:
    """The twin of `eud_gradient`, from `doses` into `weights`."""
    exponent, doses, weights = measures.terms[m, EXPONENT], measures.doses, measures.weights
    first, entries = measures.starts[m], range(measures.starts[m], measures.starts[m + 1])
    scale, total, power = load(doses, first), zero_like(doses), np.float32(exponent - 1)
    for e in entries:
        scale = larger(scale, load(doses, e)) if exponent > 0 else smaller(scale, load(doses, e))
    for e in entries:
        ratio = load(doses, e) / scale
        store(weights, e, ratio)
        for lane in range(LANES):
            weights[e, lane] = weights[e, lane] ** power
        q = flushed(load(weights, e) * measures.numbers[e, PART])
        store(weights, e, q)
        total = multiply_add(q, ratio, total)
    store(measures.thresholds, m, total)  # as scratch
    for lane in range(LANES):
        measures.thresholds[m, lane] = measures.thresholds[m, lane] ** np.float32(-power / exponent)
    for e in entries:
        store(weights, e, load(weights, e) * load(measures.thresholds, m))
