"""Cuts on x inside the iteration. Each lane has its own, and the factorisation stays shared.

A lane's cuts C border the shared system. With R the shared system's response to them, and S their
Schur complement, the bordered solve is the shared one plus a correction of rank len(C):

    row form      R = K·AτCᵀ,   S = σ + CτCᵀ − (AτCᵀ)ᵀR
    column form   R = H·Cᵀ,     S = σ + C·R

A cut's line and response are computed once, in a slot that all lanes of a batch share. Here a
vector belongs to one lane, and `load` and `store` move pieces of LANES of its entries. Most cuts
touch few beams, so only those pieces of a line that are not 0 are visited.
"""

from collections.abc import Iterable, Sequence
from itertools import filterfalse
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.rows import Row
from beamtree.cases.arrays import Mask
from beamtree.models.ascent.lane_bounds import OtherRows
from beamtree.models.numeric.jit import Matrix, Need, inner_kernel, kernel, leaf_kernel
from beamtree.models.numeric.panels import WIDTH, Panels, gather, scatter
from beamtree.models.numeric.simd import (
    LANES,
    Block,
    Singles,
    any_positive,
    block,
    lane_sum,
    larger,
    load,
    multiply_add,
    store,
    zero_like,
)
from beamtree.models.row_store import RowStore
from beamtree.models.settings import CUTS_IN_A_LANE, ROW_STEP

LOWER, UPPER, NEAR, STEP = range(4)
PI, Z, MISMATCH, MEAN = range(4)


_Lists: TypeAlias = Annotated[Ints, 2]  # in each row a count, and then so many numbers


class LaneCuts(NamedTuple):
    # By slot:
    true_lines: Matrix  # slots × columns
    lines: Block
    pieces: _Lists  # those of the line that are not 0
    responses: Block  # R
    couplings: Block  # the row form's AτCᵀ
    numbers: Matrix  # slots × (LOWER, UPPER, NEAR, STEP). STEP is 0 until there is a response
    # By lane:
    offered: _Lists  # the slots of the task's cuts
    held: _Lists  # the slots of those in the iteration. The count is negative when fresh
    state: Annotated[Singles, 3]  # lanes × (PI, Z, MISMATCH, MEAN) × held
    inverse: Block  # S⁻¹, one lane's below another's
    # Scratch:
    as_lines: Block  # lanes × columns
    as_responses: Block
    small: Block  # 3 × held


class CutSlots:
    """The cuts of one batch. `place` maps the model's (x, y) to the `columns` of the iteration."""

    def __init__(
        self, rows: RowStore, place: Ints, columns: int, responses: int, near: float
    ) -> None:
        self._store, self._place, self._near = rows, place, near
        self._width, self._responses = columns, responses
        self._slots: dict[Row, int] = {}
        self._offered: list[Sequence[Row]] = [()] * LANES
        self._used, self._best = np.zeros((2, LANES, CUTS_IN_A_LANE))
        self._best_slots = np.zeros((LANES, 1 + CUTS_IN_A_LANE), np.intp)
        self._allocate(0)

    def put(self, lane: int, cuts: Sequence[Row], ids: Ints, multipliers: Singles) -> None:
        """Offer a lane these cuts, with the multipliers that the cuts with these `ids` had."""
        self._offered[lane], self._best_slots[lane, 0] = cuts, 0
        if not cuts:
            self.release(lane)
            return
        if new := list(filterfalse(self._slots.__contains__, cuts)):
            self._file(new)
        slots = np.fromiter(map(self._slots.__getitem__, cuts), np.intp, len(cuts))
        arrays = self.arrays
        _offer(arrays.offered, arrays.held, arrays.state, lane, slots, self._ids, ids, multipliers)

    def release(self, lane: int) -> None:
        if self._slots:
            self._offered[lane] = ()
            self.arrays.offered[lane, 0] = self.arrays.held[lane, 0] = 0

    def warm_start(self, lane: int) -> tuple[Ints, Singles]:
        """The ids of the cuts in the iteration, and their multipliers."""
        count = max(self.arrays.held[lane, 0], 0)
        slots = self.arrays.held[lane, 1 : 1 + count]
        return self._ids[slots], self.arrays.state[lane, MEAN, :count].copy()

    def add_to_bound(self, others: OtherRows) -> None:
        """Adds what the mean multipliers of each lane's cuts contribute."""
        _add_to_bound(self.arrays, others.constant, others.at_pi, self._used)

    def keep_multipliers(self, lanes: Mask) -> None:
        """Those of the last `add_to_bound` are the best so far in these lanes."""
        self._best_slots[lanes], self._best[lanes] = self.arrays.held[lanes], self._used[lanes]

    def priced(self, lane: int) -> list[tuple[Row, float]]:
        """The cuts that have a kept multiplier, which is given in the cut's own units."""
        count = self._best_slots[lane, 0]
        slots = self._best_slots[lane, 1 : 1 + count]
        multipliers = self._best[lane, :count] * self._scales[slots]
        pairs = zip(slots.tolist(), multipliers.tolist(), strict=True)
        return [(self._cuts[slot], multiplier) for slot, multiplier in pairs if multiplier]

    def _file(self, cuts: list[Row]) -> None:
        if len(self._free) < len(cuts):
            in_use = set().union(*self._offered)
            self._free += [self._slots.pop(cut) for cut in list(self._slots) if cut not in in_use]
            if len(self._free) < len(cuts) + len(self._ids) // 4:
                self._allocate(2 * (len(self._ids) + len(cuts)))
        for cut in dict.fromkeys(cuts):
            slot = self._slots[cut] = self._free.pop()
            stored, arrays = self._store.cut(cut), self.arrays
            self._cuts[slot], self._ids[slot], self._scales[slot] = cut, stored.id, stored.scale
            arrays.numbers[slot] = stored.lower, stored.upper, self._near, 0.0
            line = arrays.true_lines[slot], arrays.lines[slot], arrays.pieces[slot]
            _write(*line, self._place, stored.columns, stored.values)

    def _allocate(self, slots: int) -> None:
        """Grow to so many slots."""
        lanes = LANES if slots else 0
        arrays = LaneCuts(
            true_lines=_vectors(slots, self._width, np.float64),
            lines=_vectors(slots, self._width),
            pieces=np.zeros((slots, 2 + self._width // LANES), np.intp),
            responses=_vectors(slots, self._responses),
            couplings=_vectors(slots, self._responses),
            numbers=np.zeros((slots, 4)),
            offered=np.zeros((LANES, 1 + slots), np.intp),
            held=np.zeros((LANES, 1 + CUTS_IN_A_LANE), np.intp),
            state=np.zeros((LANES, 4, CUTS_IN_A_LANE), np.float32),
            inverse=_vectors(lanes * CUTS_IN_A_LANE, CUTS_IN_A_LANE),
            as_lines=_vectors(lanes, self._width),
            as_responses=_vectors(lanes, self._responses),
            small=_vectors(3, CUTS_IN_A_LANE),
        )
        if not slots:
            self._ids: Ints = np.zeros(0, np.intp)
            self._scales: Floats = np.zeros(0)
            self._cuts: dict[int, Row] = {}
            self._free: list[int] = []
        else:
            pairs: Iterable[tuple[Any, Any]] = zip(arrays, self.arrays, strict=True)
            for new, old in pairs:
                new[tuple(map(slice, old.shape))] = old
            self._free += reversed(range(len(self._ids), slots))
            self._ids, self._scales = np.resize(self._ids, slots), np.resize(self._scales, slots)
        self.arrays: LaneCuts = arrays


def _vectors(count: int, length: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Zeros, aligned, and padded to whole pieces."""
    pieces = -(-length // LANES)
    return block(count * pieces, dtype).reshape(count, pieces * LANES)


@kernel(need=Need.CUTS_ON_X)
def _write(
    true_line: Floats, line: Singles, pieces: Ints, place: Ints, columns: Ints, values: Floats
) -> None:
    true_line[:], line[:], pieces[0] = 0, 0, 0
    is_used = np.zeros(len(line) // LANES, np.bool_)
    for at in range(len(columns)):
        j = place[columns[at]]
        if j >= 0:
            true_line[j] = line[j] = values[at]
            is_used[j // LANES] = True
    for piece in range(len(is_used)):
        if is_used[piece]:
            pieces[0] += 1
            pieces[pieces[0]] = piece


@kernel(need=Need.CUTS_ON_X)
def _offer(
    offered: _Lists,
    held: _Lists,
    state: Annotated[Singles, 3],
    lane: int,
    slots: Ints,
    ids: Ints,
    warm_ids: Ints,
    multipliers: Singles,
) -> None:
    offered[lane, 0], count = len(slots), 0
    for k, slot in enumerate(slots):
        offered[lane, 1 + k] = slot
        for at, warm_id in enumerate(warm_ids):
            if warm_id == ids[slot] and multipliers[at] != 0 and count < CUTS_IN_A_LANE:
                held[lane, 1 + count], state[lane, PI, count] = slot, multipliers[at]
                state[lane, MEAN, count] = multipliers[at]
                count += 1
    held[lane, 0] = -1 - count


@kernel(need=Need.CUTS_ON_X)
def start(
    cuts: LaneCuts,
    matrix: Panels,
    inverse: Panels,
    step: Singles,
    x: Block,
    point: Block,
    is_fresh: Block,
    by_rows: bool,
) -> None:
    """Before a round, each lane takes the cuts that have a multiplier or are nearly violated."""
    has_changed = np.zeros(LANES, np.bool_)
    _split(point, cuts.offered, cuts.as_lines)
    for lane in range(LANES):
        if cuts.offered[lane, 0]:
            has_changed[lane] = _choose(cuts, lane)
    _respond(cuts, matrix, inverse, step, by_rows)
    for lane in range(LANES):
        state = cuts.state[lane]
        state[MEAN] = 0
        if not has_changed[lane]:
            continue
        _invert_schur_complement(cuts, lane, step, by_rows)
        slots, line = cuts.held[lane, 1 : 1 + cuts.held[lane, 0]], cuts.as_lines[lane]
        for k, slot in enumerate(slots):
            lower, upper, sigma = _box_and_step(cuts, slot)
            v = _activity(cuts, slot, line) - sigma * state[PI, k]
            state[Z, k] = min(max(v, lower), upper) if by_rows else v
        for j in range(len(x)):
            line[j] = point[j, lane] if is_fresh[0, lane] else x[j, lane]
        for k, slot in enumerate(slots):
            state[MISMATCH, k] = _activity(cuts, slot, line) - state[Z, k]


@inner_kernel
def _choose(cuts: LaneCuts, lane: int) -> bool:
    """A fresh lane chooses anew. Any other changes only to take in a violated cut."""
    held, state = cuts.held[lane], cuts.state[lane]
    is_fresh = held[0] < 0
    count = -1 - held[0] if is_fresh else held[0]
    offered = cuts.offered[lane, 1 : 1 + cuts.offered[lane, 0]]
    violations = np.empty(len(offered))
    for at, slot in enumerate(offered):
        is_held = False
        for k in range(count):
            is_held |= held[1 + k] == slot
        violations[at] = -np.inf
        if not is_held:
            lower, upper, near, _ = cuts.numbers[slot]
            activity = _activity(cuts, slot, cuts.as_lines[lane])
            violations[at] = max(lower - activity, activity - upper) + (near if is_fresh else -near)
    if not is_fresh and violations.max() <= 0:
        return False
    kept = 0
    for k in range(count):
        if state[MEAN, k] != 0:
            held[1 + kept], state[PI, kept] = held[1 + k], state[MEAN, k]
            kept += 1
    while kept < CUTS_IN_A_LANE and violations.max() > 0:
        worst = violations.argmax()
        held[1 + kept], state[PI, kept], violations[worst] = offered[worst], 0, -np.inf
        kept += 1
    held[0] = kept
    return True


@inner_kernel
def _respond(cuts: LaneCuts, matrix: Panels, inverse: Panels, step: Singles, by_rows: bool) -> None:
    """σ and R for the held cuts that lack them, LANES cuts to a product."""
    new, count = np.empty(LANES * CUTS_IN_A_LANE, np.intp), 0
    for lane in range(LANES):
        for slot in cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]:
            if cuts.numbers[slot, STEP] == 0:
                square = 1e-20
                for j in range(len(step)):
                    square += cuts.true_lines[slot, j] ** 2 * step[j]
                cuts.numbers[slot, STEP], new[count] = ROW_STEP * square, slot
                count += 1
    size = WIDTH * len(inverse.starts)
    every = np.ones(max(len(step), size) // WIDTH, np.bool_)
    for done in range(0, count, LANES):
        slots = new[done : min(done + LANES, count)]
        lines, coupling = (
            np.zeros((len(step), LANES), np.float32),
            np.zeros((size, LANES), np.float32),
        )
        for k, slot in enumerate(slots):
            for j in range(len(step)):
                lines[j, k] = cuts.true_lines[slot, j] * (step[j] if by_rows else 1.0)
        response = np.empty_like(coupling)
        if by_rows:
            scatter(matrix, every, lines, coupling)
        gather(inverse, every, coupling if by_rows else lines, response)
        for k, slot in enumerate(slots):
            for j in range(size):
                cuts.responses[slot, j], cuts.couplings[slot, j] = response[j, k], coupling[j, k]


@inner_kernel
def _invert_schur_complement(cuts: LaneCuts, lane: int, step: Singles, by_rows: bool) -> None:
    slots = cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]
    count, pieces = len(slots), -(-len(slots) // LANES)
    steps = np.zeros(cuts.lines.shape[1], np.float32)
    for j in range(len(step)):
        steps[j] = step[j]
    s, scaled = np.zeros((count, pieces * LANES)), np.empty_like(steps)
    for a, slot in enumerate(slots):
        for piece in range(len(steps) // LANES):
            store(scaled, piece, load(cuts.lines[slot], piece) * load(steps, piece))
        for b in range(a + 1):
            if by_rows:
                shared = _dot(cuts.responses[slots[b]], cuts.couplings[slot])
                s[a, b] = s[b, a] = _activity(cuts, slots[b], scaled) - shared
            else:
                s[a, b] = s[b, a] = _activity(cuts, slots[b], cuts.responses[slot])
        s[a, a] += cuts.numbers[slot, STEP]
    _invert(s)
    for a in range(count):
        for b in range(pieces * LANES):
            cuts.inverse[lane * CUTS_IN_A_LANE + a, b] = s[a, b]


@leaf_kernel
def _invert(s: Floats) -> None:
    """Gauss-Jordan in place, for a positive definite matrix whose rows are padded with 0."""
    pieces = s.shape[1] // LANES
    for a in range(len(s)):
        pivot, s[a, a] = 1 / s[a, a], 1.0
        for piece in range(pieces):
            store(s[a], piece, load(s[a], piece) * pivot)
        for b in range(len(s)):
            if b != a:
                factor = -s[b, a]
                for piece in range(pieces):
                    store(s[b], piece, multiply_add(factor, load(s[a], piece), load(s[b], piece)))
                s[b, a] = factor * pivot


@kernel(need=Need.CUTS_ON_X)
def _add_to_bound(cuts: LaneCuts, constant: Matrix, at_pi: Matrix, used: Matrix) -> None:
    """In float64, on the true lines. A multiplier that has no limit to bind at counts as 0."""
    total = np.empty(len(at_pi))
    for lane in range(LANES):
        for j in range(len(total)):
            total[j] = 0
        for k, slot in enumerate(cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]):
            pi = np.float64(cuts.state[lane, MEAN, k])
            support = pi * cuts.numbers[slot, LOWER if pi > 0 else UPPER]
            used[lane, k] = 0
            if pi != 0 and np.isfinite(support):
                used[lane, k] = pi
                constant[0, lane] += support
                for j in range(len(total)):
                    total[j] += pi * cuts.true_lines[slot, j]
        for j in range(len(total)):
            at_pi[j, lane] += total[j]


@leaf_kernel
def add_multipliers(cuts: LaneCuts, at_pi: Block) -> None:
    """at_pi += Cᵀπ."""
    for lane in range(LANES):
        if cuts.held[lane, 0]:
            total = cuts.as_lines[lane]
            _clear(total)
            for k, slot in enumerate(cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]):
                pi, line = cuts.state[lane, PI, k], cuts.lines[slot]
                for piece in cuts.pieces[slot, 1 : 1 + cuts.pieces[slot, 0]]:
                    store(total, piece, multiply_add(pi, load(line, piece), load(total, piece)))
    _merge(cuts.as_lines, cuts.held, at_pi)


@leaf_kernel
def border_rows(
    cuts: LaneCuts,
    point: Block,
    residual: Block,
    correction: Block,
    weight: float,
    relaxation: float,
) -> None:
    """The cuts' own z and π steps, and their part in the shared rows' `correction`."""
    _split(point, cuts.held, cuts.as_lines)
    _split(residual, cuts.held, cuts.as_responses)
    left, change = cuts.small[0], cuts.small[1]
    for lane in range(LANES):
        if not cuts.held[lane, 0]:
            continue
        state, line, rows = cuts.state[lane], cuts.as_lines[lane], cuts.as_responses[lane]
        for k, slot in enumerate(cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]):
            lower, upper, sigma = _box_and_step(cuts, slot)
            trial = state[Z, k] - sigma * state[PI, k]
            projected = min(max(trial, lower), upper)
            state[MEAN, k] += weight * (projected - trial) / sigma
            move = _activity(cuts, slot, line) - projected - state[MISMATCH, k]
            left[k] = state[MISMATCH, k] + 2 * move - _dot(cuts.responses[slot], rows)
            state[MISMATCH, k] += relaxation * move
            state[Z, k] += relaxation * (projected - state[Z, k])
        _solve(cuts, lane, left, change)
        for k in range(cuts.held[lane, 0]):
            state[PI, k] += relaxation * change[k]
        _combine_responses(cuts, lane, change)
    _merge(cuts.as_responses, cuts.held, correction)


@leaf_kernel
def border_columns(cuts: LaneCuts, u: Block, weight: float, relaxation: float) -> None:
    """The cuts' own step, and their part in `u`. Here Z holds v = z − σ·π."""
    _split(u, cuts.held, cuts.as_lines)
    left, change, move = cuts.small[0], cuts.small[1], cuts.small[2]
    for lane in range(LANES):
        if not cuts.held[lane, 0]:
            continue
        state, slots = cuts.state[lane], cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]
        for k, slot in enumerate(slots):
            lower, upper, sigma = _box_and_step(cuts, slot)
            move[k] = min(max(state[Z, k], lower), upper) - state[Z, k]
            state[MEAN, k] += weight * move[k] / sigma
            left[k] = _activity(cuts, slot, cuts.as_lines[lane]) - state[Z, k] - 2 * move[k]
        _solve(cuts, lane, left, change)
        for k, slot in enumerate(slots):
            state[Z, k] += relaxation * (move[k] - cuts.numbers[slot, STEP] * change[k])
        _combine_responses(cuts, lane, change)
    _merge(cuts.as_responses, cuts.held, u)


@leaf_kernel
def _box_and_step(cuts: LaneCuts, slot: int) -> tuple[float, float, float]:
    return cuts.numbers[slot, LOWER], cuts.numbers[slot, UPPER], cuts.numbers[slot, STEP]


@leaf_kernel
def _solve(cuts: LaneCuts, lane: int, right: Singles, out: Singles) -> None:
    """out = −S⁻¹·right."""
    count, inverse = cuts.held[lane, 0], cuts.inverse[lane * CUTS_IN_A_LANE :]
    for piece in range(-(-count // LANES)):
        total = zero_like(out)
        for b in range(count):
            total = multiply_add(-right[b], load(inverse[b], piece), total)
        store(out, piece, total)


@leaf_kernel
def _combine_responses(cuts: LaneCuts, lane: int, amounts: Singles) -> None:
    """The lane's own vector in `as_responses` becomes R·amounts."""
    total = cuts.as_responses[lane]
    _clear(total)
    for k, slot in enumerate(cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]):
        amount, response = amounts[k], cuts.responses[slot]
        for piece in range(len(total) // LANES):
            store(total, piece, multiply_add(amount, load(response, piece), load(total, piece)))


@leaf_kernel
def _activity(cuts: LaneCuts, slot: int, point: Singles) -> float:
    line, total = cuts.lines[slot], zero_like(point)
    for piece in cuts.pieces[slot, 1 : 1 + cuts.pieces[slot, 0]]:
        total = multiply_add(load(line, piece), load(point, piece), total)
    activity: float = lane_sum(total)
    return activity


@leaf_kernel
def _dot(one: Singles, other: Singles) -> float:
    even = odd = zero_like(other)
    pieces = len(other) // LANES
    for piece in range(1, pieces, 2):
        even = multiply_add(load(one, piece - 1), load(other, piece - 1), even)
        odd = multiply_add(load(one, piece), load(other, piece), odd)
    if pieces % 2:
        even = multiply_add(load(one, pieces - 1), load(other, pieces - 1), even)
    total: float = lane_sum(even + odd)
    return total


@leaf_kernel
def _clear(vector: Singles) -> None:
    for piece in range(len(vector) // LANES):
        store(vector, piece, zero_like(vector))


@leaf_kernel
def _split(source: Block, lists: Ints, vectors: Singles) -> None:
    """Transposes the lanes whose list is not empty, by squares that stay in the cache."""
    whole = len(source) - len(source) % LANES
    for first in range(0, whole, LANES):
        for lane in range(LANES):
            if lists[lane, 0]:
                for k in range(LANES):
                    j = np.uint64(first + k)
                    vectors[lane, j] = source[j, lane]
    for lane in range(LANES):
        for rest in range(whole, vectors.shape[1]):
            vectors[lane, rest] = source[rest, lane] if rest < len(source) else 0


@leaf_kernel
def _merge(vectors: Singles, lists: Ints, out: Block) -> None:
    """The other way: adds those lanes' vectors to `out`."""
    for first in range(0, len(out), LANES):
        for lane in range(LANES):
            if lists[lane, 0] and _has_entries(vectors[lane], first // LANES):
                for k in range(min(LANES, len(out) - first)):
                    j = np.uint64(first + k)
                    out[j, lane] += vectors[lane, j]


@leaf_kernel
def _has_entries(vector: Singles, piece: int) -> bool:
    values = load(vector, piece)
    has_entries: bool = any_positive(larger(values, 0.0 - values))
    return has_entries
