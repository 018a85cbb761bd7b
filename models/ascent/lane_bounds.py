"""The safe bound of every lane: the kernel of `models.dual_bound.dual_bound`.

`repair` only chooses multipliers, in float32. `certify` takes any, and computes in float64 on the
true matrix.
"""

from typing import NamedTuple, Self

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.arrays import Mask
from beamtree.models.ascent.lane_cuts import LOWER, MEAN, UPPER, LaneCuts
from beamtree.models.ascent.projection import Columns, Polytopes
from beamtree.models.numeric.jit import inner_kernel, kernel, leaf_kernel
from beamtree.models.numeric.panels import WIDTH, Panels, gather, gather_doubles
from beamtree.models.numeric.simd import (
    LANES,
    Block,
    any_positive,
    block,
    doubled,
    larger,
    load,
    multiply_add,
    smaller,
    store,
    where_positive,
    zero_like,
)
from beamtree.models.settings import CUTS_IN_A_LANE, REPAIRS

# A bound knows nothing of a beam that the layout leaves out, so it promises nothing there.
_UNKNOWN = -1e30


class Float64Data(NamedTuple):
    """The working rows and the columns, with nothing rounded."""

    matrix: Panels
    pieces: Floats  # `RowCosts.conjugate_pieces`
    usable: Floats  # rows × the least and the largest multiplier
    starts: Ints
    cost: Floats
    x_upper: Floats
    is_closed: Mask  # the beams that the layout leaves out
    constant: float
    max_beams: int


class LaneBounds(NamedTuple):
    """This round's bounds, and by lane the dual bound of its node's best round so far."""

    bounds: Floats
    estimates: Floats  # the Lagrangian at x⁺: no bound, but nearer to the node's optimum than one
    best: Floats
    constants: Floats
    per_beam: Floats
    multipliers: Floats
    prices: Floats  # of the rows of G
    cut_slots: Ints  # the count, then the slots
    cut_multipliers: Floats

    @classmethod
    def empty(cls, beams: int, rows: int, y_rows: int) -> Self:
        bounds, estimates, best, constants = np.zeros((4, LANES))
        per_beam, multipliers, prices = (np.zeros((LANES, n)) for n in (beams, rows, y_rows))
        slots, cuts = (
            np.zeros((LANES, 1 + CUTS_IN_A_LANE), np.intp),
            np.zeros((LANES, CUTS_IN_A_LANE)),
        )
        return cls(bounds, estimates, best, constants, per_beam, multipliers, prices, slots, cuts)


class Scratch(NamedTuple):
    pi: Block
    at_pi: Block
    per_beam: Block  # the last row is for the helper columns

    @classmethod
    def zeros(cls, beams: int, rows: int, columns: int) -> Self:
        return cls(block(rows, float), block(columns, float), block(beams + 1, float))


@kernel
def certify(
    data: Float64Data,
    polytopes: Polytopes,
    cuts: LaneCuts,
    multipliers: Block,
    point: Block,
    scratch: Scratch,
    out: LaneBounds,
) -> None:
    pi, at_pi, per_beam = scratch
    beams, zero = len(per_beam) - 1, zero_like(pi)
    constant = zero + data.constant
    for k in range(len(data.pieces)):
        value = doubled(load(multipliers, k))
        value = where_positive(value * 0.0 + 1.0, value, 0.0)  # 0 for what is no number
        value = smaller(larger(value, data.usable[k, 0]), data.usable[k, 1])
        store(pi, k, value)
        constant = constant + _conjugate(data.pieces, k, value)
    gather_doubles(data.matrix, pi, at_pi)
    store(per_beam, beams, constant)
    cut_multipliers = _add_cuts(cuts, at_pi, per_beam[beams])
    estimate = constant = load(per_beam, beams)

    for i in range(beams + 1):
        total = zero - load(at_pi, data.starts[-1] + i) if i < beams else zero
        estimate = multiply_add(
            total, doubled(load(point, data.starts[-1] + min(i, beams - 1))), estimate
        )
        for j in range(data.starts[i], data.starts[i + 1]):
            reduced = data.cost[j] - load(at_pi, j)
            total = multiply_add(data.x_upper[j], smaller(0.0, reduced), total)
            estimate = multiply_add(reduced, doubled(load(point, j)), estimate)
        store(per_beam, i, total if i == beams or not data.is_closed[i] else zero + _UNKNOWN)
    constant = constant + load(per_beam, beams)
    # The first row of G is the number of beams, which `_least_sums` handles exactly.
    for row in range(1, len(polytopes.true_limits)):
        price = doubled(load(polytopes.prices, row))
        if any_positive(price):
            constant = constant - price * polytopes.true_limits[row]
            for at in range(polytopes.starts[row], polytopes.starts[row + 1]):
                i = polytopes.beams[at]
                store(
                    per_beam, i, multiply_add(polytopes.coefficients[at], price, load(per_beam, i))
                )

    sums = np.empty((3, LANES))
    store(sums, 0, constant)
    store(sums, 1, constant + _least_sums(per_beam, polytopes, data.max_beams))
    store(sums, 2, estimate)
    for lane in range(LANES):
        out.bounds[lane], out.estimates[lane] = sums[1, lane], sums[2, lane]
        if sums[1, lane] > out.best[lane]:
            out.best[lane], out.constants[lane] = sums[1, lane], sums[0, lane]
            for i in range(beams):
                out.per_beam[lane, i] = per_beam[i, lane]
            for k in range(len(data.pieces)):
                out.multipliers[lane, k] = pi[k, lane]
            for row in range(1, len(polytopes.true_limits)):
                out.prices[lane, row] = polytopes.prices[row, lane]
            for k in range(CUTS_IN_A_LANE if len(cuts.numbers) else 0):
                out.cut_slots[lane, 1 + k] = cuts.held[lane, 1 + k]
                out.cut_multipliers[lane, k] = cut_multipliers[lane, k]
            out.cut_slots[lane, 0] = cuts.held[lane, 0]


@leaf_kernel
def _conjugate(pieces: Floats, k: int, pi: Block) -> Block:
    """The twin of `RowCosts.conjugate`: the least of the pieces' own minima."""
    least = pi * 0.0 + np.inf
    for p in range(pieces.shape[1]):
        slope = pi + pieces[k, p, 2]
        z = smaller(larger(slope * -pieces[k, p, 3], pieces[k, p, 0]), pieces[k, p, 1])
        least = smaller(least, (z * pieces[k, p, 4] + slope) * z + pieces[k, p, 5])
    return least


@inner_kernel
def _add_cuts(cuts: LaneCuts, at_pi: Block, constants: Floats) -> Floats:
    used = np.zeros((LANES, CUTS_IN_A_LANE))
    for lane in range(LANES if len(cuts.numbers) else 0):
        total = np.zeros(len(at_pi))
        for k, slot in enumerate(cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]):
            pi = np.float64(cuts.state[lane, MEAN, k])
            support = pi * cuts.numbers[slot, LOWER if pi > 0 else UPPER]
            if pi != 0 and np.isfinite(support):
                used[lane, k] = pi
                constants[lane] += support
                for j in range(len(total)):
                    total[j] += pi * cuts.true_lines[slot, j]
        for j in range(len(total)):
            at_pi[j, lane] += total[j]
    return used


@inner_kernel
def _least_sums(per_beam: Block, polytopes: Polytopes, max_beams: int) -> Block:
    """The twin of `least_sum`. The most negative values sink through a sorted list."""
    zero, flags = zero_like(per_beam), np.empty((2, LANES), per_beam.dtype)
    total, room = zero, zero + max_beams
    lowest = np.zeros((min(max_beams, len(polytopes.low)), LANES), per_beam.dtype)
    for i in range(len(polytopes.low)):
        for lane in range(LANES):
            flags[0, lane] = polytopes.low[i, lane]
            flags[1, lane] = polytopes.high[i, lane] - polytopes.low[i, lane]
        total = total + where_positive(load(flags, 0), load(per_beam, i), 0.0)
        room = room - load(flags, 0)
        value = where_positive(load(flags, 1), load(per_beam, i), 0.0)
        for place in range(
            len(lowest) if any_positive(load(lowest, len(lowest) - 1) - value) else 0
        ):
            held = load(lowest, place)
            store(lowest, place, smaller(held, value))
            value = larger(held, value)
    for place in range(len(lowest)):
        total = total + where_positive(room - place, load(lowest, place), 0.0)
    least: Block = where_positive(zero - room, np.inf, total)
    return least


@kernel
def repair(
    data: Float64Data,
    matrix: Panels,
    columns: Columns,
    polytopes: Polytopes,
    cuts: LaneCuts,
    multipliers: Block,
    out: Block,
    scratch: tuple[Block, Block],
) -> None:
    """Takes the part off each lane's positive multipliers that gives it the best bound.

    Where the columns' bounds are loose, a slightly negative reduced cost ruins a bound. Asking for
    a little less dose raises every reduced cost, at a small loss in the constant.
    """
    at_pi, at_positive = scratch
    beams, rows, zero = len(polytopes.low), len(data.pieces), zero_like(out)
    is_open = np.zeros(len(at_pi) // WIDTH, np.bool_)
    for i in range(beams + 1):
        if i == beams or any_positive(load(polytopes.high, i)):
            is_open[columns.starts[i] // WIDTH : -(-columns.starts[i + 1] // WIDTH)] = True
    first_y = columns.starts[-1]
    is_open[first_y // WIDTH :] = True
    for k in range(rows):
        store(out, k, larger(load(multipliers, k), 0.0))
    gather(matrix, is_open, multipliers, at_pi)
    gather(matrix, is_open, out, at_positive)
    # Cuts and rows on y keep their multipliers, but without them some reduced costs would look bad.
    _add_cuts(cuts, at_pi, np.zeros(LANES))
    for row in range(1, len(polytopes.true_limits)):
        price = load(polytopes.prices, row)
        if any_positive(price):
            for at in range(polytopes.starts[row], polytopes.starts[row + 1]):
                j = first_y + polytopes.beams[at]
                store(at_pi, j, multiply_add(-polytopes.coefficients[at], price, load(at_pi, j)))

    # The constant as a parabola in the part, through its values at 0, the middle and the end.
    ends = np.zeros((3, LANES))
    for k in range(rows):
        pi = doubled(load(out, k))
        if any_positive(pi):
            pi = smaller(pi, data.usable[k, 1])
            for n in range(3):
                store(
                    ends,
                    n,
                    load(ends, n) + _conjugate(data.pieces, k, pi * (1 - n * REPAIRS[-1] / 2)),
                )
    fit = np.empty((2, LANES), np.float32)
    for lane in range(LANES):
        middle, end = ends[1, lane] - ends[0, lane], ends[2, lane] - ends[0, lane]
        fit[0, lane] = (4 * middle - end) / REPAIRS[-1]
        fit[1, lane] = (2 * end - 4 * middle) / REPAIRS[-1] ** 2

    per_beam = np.zeros((beams + 1, LANES), np.float32)
    best, best_part = zero - np.inf, zero
    for part in (0.0, *REPAIRS):
        for i in range(beams + 1):
            total = zero
            if i < beams:
                total = load(at_positive, first_y + i) * part - load(at_pi, first_y + i)
            if i == beams or any_positive(load(polytopes.high, i)):
                for j in range(columns.starts[i], columns.starts[i + 1]):
                    reduced = multiply_add(
                        part, load(at_positive, j), columns.cost[j] - load(at_pi, j)
                    )
                    total = multiply_add(columns.bounds[j, 0], smaller(reduced, 0.0), total)
            store(per_beam, i, total)
        gain = (load(fit, 1) * part + load(fit, 0)) * part + load(per_beam, beams)
        gain = gain + _least_sums(per_beam, polytopes, data.max_beams)
        if not any_positive(gain - best):
            break  # it is concave
        best_part, best = where_positive(gain - best, part, best_part), larger(gain, best)
    for k in range(rows):
        store(out, k, load(multipliers, k) - load(out, k) * best_part)
