"""The safe bound of every lane: the kernel of `models.dual_bound.dual_bound`.

`repair` only chooses multipliers, in float32. `certify` takes any, and computes in float64 on the
true matrix.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.arrays import Mask
from beamtree.models.ascent.projection import Columns, Polytopes
from beamtree.models.numeric.jit import Matrix, Need, kernel, leaf_kernel
from beamtree.models.numeric.panels import ExactPanels, Panels, gather, gather_doubles
from beamtree.models.numeric.simd import (
    LANES,
    Block,
    Lanes,
    any_positive,
    as_doubles,
    as_singles,
    block,
    larger,
    load,
    multiply_add,
    smaller,
    store,
    where_positive,
    zero_like,
)
from beamtree.models.settings import REPAIRS

# A bound knows nothing of a beam that the layout leaves out, so it promises nothing there. This
# outweighs any constant that float32 multipliers can give, and sums of it stay finite.
_UNKNOWN = -1e150

# The multipliers of a node with no plan grow without end, and their terms cancel. So this part of
# the terms' sizes is taken off the bound. Otherwise it is too small to matter.
_ROUNDING = 1e-12


class Float64Data(NamedTuple):
    """The working rows and the columns, with nothing rounded."""

    matrix: ExactPanels
    pieces: Annotated[Floats, 3]  # `RowCosts.conjugate_pieces`
    usable: Matrix  # rows × the least and the largest multiplier
    beams: Ints  # the model's number for each beam of the layout
    starts: Ints
    cost: Floats
    x_upper: Floats
    level: float  # a typical dose


class LaneBounds(NamedTuple):
    """This round's bounds, and by lane the dual bound of its node's best round so far."""

    bounds: Floats
    estimates: Floats  # the Lagrangian at x⁺: no bound, but nearer to the node's optimum than one
    best: Floats
    constants: Floats
    is_better: Mask  # than all its earlier rounds
    per_beam: Matrix  # for all of the model's beams
    multipliers: Matrix

    @classmethod
    def empty(cls, beams: int, rows: int) -> Self:
        bounds, estimates, best, constants = np.zeros((4, LANES))
        by_lane = np.full((LANES, beams), _UNKNOWN), np.zeros((LANES, rows))
        return cls(bounds, estimates, best, constants, np.zeros(LANES, bool), *by_lane)


class OtherRows(NamedTuple):
    """What the multipliers of each lane's cuts, measures and rows on y add to a bound."""

    constant: Matrix  # one row. It includes the model's own
    at_pi: Matrix  # their part of Aᵀπ; empty if there are none
    on_rows: (
        Matrix  # instead, the measures' part of the working rows' π; empty too if there is none
    )


class Scratch(NamedTuple):
    pi: Matrix
    at_pi: Matrix
    per_beam: Matrix  # the last row is for the helper columns
    lowest: Matrix

    @classmethod
    def zeros(cls, beams: int, rows: int, columns: int) -> Self:
        return cls(*(block(size, float) for size in (rows, columns, beams + 1, beams)))


@kernel(allocates=False, need=Need.ASCENT)
def certify(
    data: Float64Data,
    polytopes: Polytopes,
    others: OtherRows,
    multipliers: Block,
    point: Block,
    scratch: Scratch,
    out: LaneBounds,
) -> None:
    """It leaves the whole π of the working rows in `others.on_rows`, unless that is empty."""
    pi, at_pi, per_beam, lowest = scratch
    beams, zero, constant = len(data.beams), zero_like(pi), load(others.constant, 0)
    size = larger(constant, zero - constant)
    for k in range(len(data.pieces)):
        value = as_doubles(load(multipliers, k))
        value = where_positive(value * 0.0 + 1.0, value, 0.0)  # 0 for what is no number
        value = smaller(larger(value, data.usable[k, 0]), data.usable[k, 1])
        store(pi, k, value)
        least = _conjugate(data.pieces, k, value)
        constant, size = constant + least, size + larger(least, zero - least)
        size = multiply_add(data.level, larger(value, zero - value), size)
    for k in range(len(others.on_rows)):
        store(others.on_rows, k, load(others.on_rows, k) + load(pi, k))
    gather_doubles(data.matrix, others.on_rows if len(others.on_rows) else pi, at_pi)
    for j in range(len(others.at_pi)):
        store(at_pi, j, load(at_pi, j) + load(others.at_pi, j))

    estimate, constant = constant, multiply_add(-_ROUNDING, size, constant)
    for i in range(beams + 1):
        total = zero
        if i < beams:
            total = zero - load(at_pi, data.starts[-1] + i)
            estimate = multiply_add(total, as_doubles(load(point, data.starts[-1] + i)), estimate)
        for j in range(data.starts[i], data.starts[i + 1]):
            reduced = data.cost[j] - load(at_pi, j)
            total = multiply_add(data.x_upper[j], smaller(0.0, reduced), total)
            estimate = multiply_add(reduced, as_doubles(load(point, j)), estimate)
        store(per_beam, i, total)
    store(per_beam, beams, constant + load(per_beam, beams))
    store(out.bounds, 0, load(per_beam, beams) + _least_sums(per_beam, polytopes, lowest))
    store(out.estimates, 0, estimate)

    for lane in range(LANES):
        out.is_better[lane] = out.bounds[lane] > out.best[lane]
        if out.is_better[lane]:
            out.best[lane], out.constants[lane] = out.bounds[lane], per_beam[beams, lane]
            for i in range(beams):
                out.per_beam[lane, data.beams[i]] = per_beam[i, lane]
            for k in range(len(data.pieces)):
                out.multipliers[lane, k] = pi[k, lane]


@leaf_kernel
def _conjugate(pieces: Floats, k: int, pi: Lanes) -> Lanes:
    """The twin of `RowCosts.conjugate`: the least of the pieces' own minima."""
    least = pi * 0.0 + np.inf
    for p in range(pieces.shape[1]):
        slope = pi + pieces[k, p, 2]
        z = smaller(larger(slope * -pieces[k, p, 3], pieces[k, p, 0]), pieces[k, p, 1])
        least = smaller(least, (z * pieces[k, p, 4] + slope) * z + pieces[k, p, 5])
    return least


@leaf_kernel
def _least_sums(per_beam: Matrix, polytopes: Polytopes, lowest: Matrix) -> Lanes:
    """The twin of `least_sum`. A group's most negative values sink through a sorted list."""
    counts, total = polytopes.counts, zero_like(per_beam)
    for i in range(len(polytopes.low)):
        total = total + where_positive(as_doubles(load(polytopes.low, i)), load(per_beam, i), 0.0)
    for group in range(len(counts.limits)):
        room, places = as_doubles(load(counts.limits, group)), 0
        while places < len(lowest) and any_positive(room - places):
            store(lowest, places, zero_like(lowest))
            places += 1
        for at in range(counts.starts[group], counts.starts[group + 1]):
            is_member = as_doubles(load(counts.entries, at))
            value = where_positive(is_member, load(per_beam, counts.beams[at]), 0.0)
            if places and any_positive(load(lowest, places - 1) - value):
                for place in range(places):
                    held = load(lowest, place)
                    store(lowest, place, smaller(held, value))
                    value = larger(held, value)
        for place in range(places):
            total = total + where_positive(room - place, load(lowest, place), 0.0)
        total = where_positive(0.0 - room, np.inf, total)
    return total


@kernel(allocates=False, need=Need.PENALTIES)
def repair(
    data: Float64Data,
    matrix: Panels,
    columns: Columns,
    polytopes: Polytopes,
    others: OtherRows,
    live: Mask,
    multipliers: Block,
    out: Block,
    scratch: Scratch,
    at_pi: Block,
    at_positive: Block,
) -> None:
    """Takes the part off each lane's positive multipliers that gives it the best bound.

    Where the columns' bounds are loose, a slightly negative reduced cost ruins a bound. Asking for
    a little less dose raises every reduced cost, at a small loss in the constant.
    """
    beams, rows, first_y = len(data.beams), len(data.pieces), columns.starts[-1]
    for k in range(len(others.on_rows)):
        store(out, k, load(multipliers, k) + as_singles(load(others.on_rows, k)))
    gather(matrix, live, out if len(others.on_rows) else multipliers, at_pi)
    # The constant is taken as a parabola in the part, through its rise to the middle and the end.
    middle = end = best_part = zero_like(data.cost)
    for k in range(rows):
        store(out, k, larger(load(multipliers, k), 0.0))
        pi = as_doubles(load(out, k))
        if any_positive(pi):
            pi = smaller(pi, data.usable[k, 1])
            first = _conjugate(data.pieces, k, pi)
            middle = middle + _conjugate(data.pieces, k, pi * (1 - REPAIRS[-1] / 2)) - first
            end = end + _conjugate(data.pieces, k, pi * (1 - REPAIRS[-1])) - first
    slope, bend = (middle * 4.0 - end) / REPAIRS[-1], (end * 2.0 - middle * 4.0) / REPAIRS[-1] ** 2
    gather(matrix, live, out, at_positive)
    # Cuts and rows on y keep their multipliers, but without them some reduced costs would look bad.
    for j in range(len(others.at_pi)):
        store(at_pi, j, load(at_pi, j) + as_singles(load(others.at_pi, j)))

    best, per_beam = best_part - np.inf, scratch.per_beam
    for part in REPAIRS:
        for i in range(beams + 1):
            total = zero_like(out)
            if i < beams:
                total = load(at_positive, first_y + i) * part - load(at_pi, first_y + i)
            if i == beams or any_positive(load(polytopes.high, i)):
                for j in range(columns.starts[i], columns.starts[i + 1]):
                    reduced = columns.cost[j] - load(at_pi, j)
                    reduced = multiply_add(part, load(at_positive, j), reduced)
                    total = multiply_add(columns.bounds[j, 0], smaller(reduced, 0.0), total)
            store(per_beam, i, as_doubles(total))
        gain = (bend * part + slope) * part + load(per_beam, beams)
        gain = gain + _least_sums(per_beam, polytopes, scratch.lowest)
        if not any_positive(gain - best):
            break  # it is concave
        best_part, best = where_positive(gain - best, part, best_part), larger(gain, best)
    for k in range(rows):
        store(out, k, load(multipliers, k) - load(out, k) * as_singles(best_part))
