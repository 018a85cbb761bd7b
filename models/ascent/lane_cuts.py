"""Cuts on x inside the iteration. Each lane has its own, and the factorisation stays shared.

A lane's cuts C border the shared system. With R the shared system's response to them, and S their
Schur complement, the bordered solve is the shared one plus a correction of rank len(C):

    row form      R = K·AτCᵀ,   S = σ + CτCᵀ − (AτCᵀ)ᵀR
    column form   R = H·Cᵀ,     S = σ + C·R

A cut's line and response are computed once, in a slot that all lanes of a batch share. Here a
vector belongs to one lane, and is cut into pieces of LANES entries.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnb.arrays import Floats, Ints
from bnb.rows import Row
from models.numeric.jit import inner_kernel, kernel, leaf_kernel
from models.numeric.panels import WIDTH, Panels, gather, scatter
from models.numeric.simd import (
    LANES,
    Block,
    Singles,
    lane_sum,
    load,
    multiply_add,
    store,
    zero_like,
)
from models.row_store import RowStore
from models.settings import CUTS_IN_A_LANE, ROW_STEP

LOWER, UPPER, NEAR, STEP = range(4)
PI, Z, MISMATCH, MEAN = range(4)


class LaneCuts(NamedTuple):
    # By slot:
    true_lines: Floats  # slots × columns
    vectors: Singles  # slots × pieces × LANES: the line, the response, and the row form's AτCᵀ
    numbers: Floats  # slots × (LOWER, UPPER, NEAR, STEP). STEP is 0 until there is a response
    # By lane:
    offered: Ints  # the count and then the slots of the task's cuts
    held: Ints  # the count and then the slots of those in the iteration; negative when fresh
    state: Singles  # lanes × (PI, Z, MISMATCH, MEAN) × held
    inverse: Singles  # S⁻¹
    scratch: Singles  # as one slot's vectors
    small_scratch: Singles  # 3 × held


class CutSlots:
    """The cuts of one batch. `place` maps the model's (x, y) to the `columns` of the iteration."""

    def __init__(
        self, rows: RowStore, place: Ints, columns: int, responses: int, near: float
    ) -> None:
        self._store, self._place, self._near = rows, place, near
        self._width = _pieces(columns) * LANES
        self._pieces = _pieces(columns) + 2 * _pieces(responses)
        self._slots: dict[Row, int] = {}
        self._offered: list[Sequence[Row]] = [()] * LANES
        self._allocate(0)

    def put(self, lane: int, cuts: Sequence[Row], ids: Ints, multipliers: Singles) -> None:
        """Offer a lane these cuts, with the multipliers that the cuts with these `ids` had."""
        self._offered[lane] = cuts
        if not cuts:
            self.release(lane)
            return
        if new := [cut for cut in cuts if cut not in self._slots]:
            self._file(new)
        slots = np.array([self._slots[cut] for cut in cuts])
        arrays = self.arrays
        _offer(arrays.offered, arrays.held, arrays.state, lane, slots, self._ids, ids, multipliers)

    def release(self, lane: int) -> None:
        if self._slots:
            self._offered[lane] = ()
            self.arrays.offered[lane, 0] = self.arrays.held[lane, 0] = 0

    def warm_start(self, lane: int) -> tuple[Ints, Singles]:
        """The ids of the cuts in the iteration, and their multipliers."""
        count = self.arrays.held[lane, 0]
        slots = self.arrays.held[lane, 1 : 1 + count]
        return self._ids[slots], self.arrays.state[lane, MEAN, :count].copy()

    def priced(self, slots: Ints, multipliers: Floats) -> list[tuple[Row, float]]:
        """The cuts with a multiplier, which is given in the cut's own units."""
        pairs = zip(slots.tolist(), (multipliers * self._scales[slots]).tolist(), strict=True)
        return [(self._cuts[slot], multiplier) for slot, multiplier in pairs if multiplier]

    def _file(self, cuts: list[Row]) -> None:
        if len(self._free) < len(cuts):
            in_use = {cut for offered in self._offered for cut in offered}
            self._free += [self._slots.pop(cut) for cut in list(self._slots) if cut not in in_use]
            if len(self._free) < len(cuts) + len(self._ids) // 4:
                self._allocate(2 * (len(self._ids) + len(cuts)))
        for cut in dict.fromkeys(cuts):
            slot = self._slots[cut] = self._free.pop()
            stored, arrays = self._store.cut(cut), self.arrays
            self._cuts[slot], self._ids[slot], self._scales[slot] = cut, stored.id, stored.scale
            arrays.numbers[slot] = stored.lower, stored.upper, self._near, 0.0
            _write(
                arrays.true_lines, arrays.vectors, slot, self._place, stored.columns, stored.values
            )

    def _allocate(self, slots: int) -> None:
        """Grow to so many slots."""
        arrays = LaneCuts(
            true_lines=np.zeros((slots, self._width)),
            vectors=np.zeros((slots, self._pieces, LANES), np.float32),
            numbers=np.zeros((slots, 4)),
            offered=np.zeros((LANES, 1 + slots), np.intp),
            held=np.zeros((LANES, 1 + CUTS_IN_A_LANE), np.intp),
            state=np.zeros((LANES, 4, CUTS_IN_A_LANE), np.float32),
            inverse=np.zeros((LANES, CUTS_IN_A_LANE, CUTS_IN_A_LANE if slots else 0), np.float32),
            scratch=np.zeros((self._pieces, LANES), np.float32),
            small_scratch=np.zeros((3, CUTS_IN_A_LANE), np.float32),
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


def _pieces(entries: int) -> int:
    return -(-entries // LANES)


@kernel
def _write(
    true_lines: Floats, vectors: Singles, slot: int, place: Ints, columns: Ints, values: Floats
) -> None:
    true_lines[slot], vectors[slot] = 0, 0
    for at in range(len(columns)):
        j = place[columns[at]]
        if j >= 0:
            true_lines[slot, j] = values[at]
            vectors[slot, j // LANES, j % LANES] = values[at]


@kernel
def _offer(
    offered: Ints,
    held: Ints,
    state: Singles,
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


@inner_kernel
def start(
    cuts: LaneCuts,
    matrix: Panels,
    inverse: Panels,
    step: Singles,
    x: Block,
    point: Block,
    by_rows: bool,
) -> None:
    """Before a round, each lane takes the cuts that have a multiplier or are nearly violated."""
    if not len(cuts.numbers):
        return
    line = np.zeros((cuts.true_lines.shape[1] // LANES, LANES), np.float32)
    has_changed = np.zeros(LANES, np.bool_)
    for lane in range(LANES):
        if cuts.offered[lane, 0]:
            _copy_lane(point, lane, line)
            has_changed[lane] = _choose(cuts, lane, line)
    _respond(cuts, matrix, inverse, step, by_rows)
    for lane in range(LANES):
        state = cuts.state[lane]
        state[MEAN] = 0
        if not has_changed[lane]:
            continue
        _invert_schur_complement(cuts, lane, step, by_rows)
        _copy_lane(point, lane, line)
        slots = cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]
        for k, slot in enumerate(slots):
            lower, upper, sigma = _box_and_step(cuts, slot)
            v = _dot(cuts.vectors[slot], 0, line) - sigma * state[PI, k]
            state[Z, k] = min(max(v, lower), upper) if by_rows else v
        _copy_lane(x, lane, line)
        for k, slot in enumerate(slots):
            state[MISMATCH, k] = _dot(cuts.vectors[slot], 0, line) - state[Z, k]


@inner_kernel
def _choose(cuts: LaneCuts, lane: int, point: Block) -> bool:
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
            activity = _dot(cuts.vectors[slot], 0, point)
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
    size = WIDTH * (len(inverse.starts) - 1)
    first, second = _offsets(cuts)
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
            _copy_lane(response, k, cuts.vectors[slot, first:second])
            _copy_lane(coupling, k, cuts.vectors[slot, second:])


@inner_kernel
def _invert_schur_complement(cuts: LaneCuts, lane: int, step: Singles, by_rows: bool) -> None:
    slots = cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]
    first, second = _offsets(cuts)
    steps, scaled = np.zeros((first, LANES), np.float32), np.empty((first, LANES), np.float32)
    for j in range(len(step)):
        steps[j // LANES, j % LANES] = step[j]
    s = np.empty((len(slots), len(slots)))
    for a, slot in enumerate(slots):
        own = cuts.vectors[slot]
        for piece in range(first):
            store(scaled, piece, load(own, piece) * load(steps, piece))
        for b in range(a + 1):
            other = cuts.vectors[slots[b]]
            if by_rows:
                s[a, b] = s[b, a] = _dot(other, 0, scaled) - _dot(other, first, own[second:])
            else:
                s[a, b] = s[b, a] = _dot(other, first, own[:first])
        s[a, a] += cuts.numbers[slot, STEP]
    for a in range(len(s)):  # Gauss-Jordan in place: S is positive definite
        pivot, s[a, a] = 1 / s[a, a], 1.0
        for c in range(len(s)):
            s[a, c] *= pivot
        for b in range(len(s)):
            if b != a:
                factor, s[b, a] = s[b, a], 0.0
                for c in range(len(s)):
                    s[b, c] -= factor * s[a, c]
    for a in range(len(s)):
        for b in range(len(s)):
            cuts.inverse[lane, a, b] = s[a, b]


@leaf_kernel
def add_multipliers(cuts: LaneCuts, at_pi: Block) -> None:
    """at_pi += Cᵀπ."""
    for lane in range(LANES if len(cuts.numbers) else 0):
        _add_to_lane(cuts, lane, 0, cuts.state[lane, PI], at_pi)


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
    if not len(cuts.numbers):
        return
    first, second = _offsets(cuts)
    line, rows = cuts.scratch[:first], cuts.scratch[first:second]
    left, change = cuts.small_scratch[0], cuts.small_scratch[1]
    for lane in range(LANES):
        if not cuts.held[lane, 0]:
            continue
        state, slots = cuts.state[lane], cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]
        _copy_lane(point, lane, line)
        _copy_lane(residual, lane, rows)
        for k, slot in enumerate(slots):
            lower, upper, sigma = _box_and_step(cuts, slot)
            trial = state[Z, k] - sigma * state[PI, k]
            projected = min(max(trial, lower), upper)
            state[MEAN, k] += weight * (projected - trial) / sigma
            move = _dot(cuts.vectors[slot], 0, line) - projected - state[MISMATCH, k]
            left[k] = state[MISMATCH, k] + 2 * move - _dot(cuts.vectors[slot], first, rows)
            state[MISMATCH, k] += relaxation * move
            state[Z, k] += relaxation * (projected - state[Z, k])
        _solve(cuts, lane, left, change)
        for k in range(len(slots)):
            state[PI, k] += relaxation * change[k]
        _add_to_lane(cuts, lane, first, change, correction)


@leaf_kernel
def border_columns(cuts: LaneCuts, u: Block, weight: float, relaxation: float) -> None:
    """The cuts' own step, and their part in `u`. Here Z holds v = z − σ·π."""
    if not len(cuts.numbers):
        return
    first, _ = _offsets(cuts)
    line, small = cuts.scratch[:first], cuts.small_scratch
    left, change, move = small[0], small[1], small[2]
    for lane in range(LANES):
        if not cuts.held[lane, 0]:
            continue
        state, slots = cuts.state[lane], cuts.held[lane, 1 : 1 + cuts.held[lane, 0]]
        _copy_lane(u, lane, line)
        for k, slot in enumerate(slots):
            lower, upper, sigma = _box_and_step(cuts, slot)
            move[k] = min(max(state[Z, k], lower), upper) - state[Z, k]
            state[MEAN, k] += weight * move[k] / sigma
            left[k] = _dot(cuts.vectors[slot], 0, line) - state[Z, k] - 2 * move[k]
        _solve(cuts, lane, left, change)
        for k, slot in enumerate(slots):
            state[Z, k] += relaxation * (move[k] - cuts.numbers[slot, STEP] * change[k])
        _add_to_lane(cuts, lane, first, change, u)


@leaf_kernel
def _box_and_step(cuts: LaneCuts, slot: int) -> tuple[float, float, float]:
    return cuts.numbers[slot, LOWER], cuts.numbers[slot, UPPER], cuts.numbers[slot, STEP]


@leaf_kernel
def _solve(cuts: LaneCuts, lane: int, right: Singles, out: Singles) -> None:
    """out = −S⁻¹·right."""
    count = cuts.held[lane, 0]
    for a in range(count):
        out[a] = 0
    for b in range(count):
        for a in range(count):
            out[a] -= cuts.inverse[lane, b, a] * right[b]


@leaf_kernel
def _offsets(cuts: LaneCuts) -> tuple[int, int]:
    """Where the response and AτCᵀ start in a slot's vectors."""
    first = cuts.true_lines.shape[1] // LANES
    return first, (first + cuts.vectors.shape[1]) // 2


@leaf_kernel
def _copy_lane(source: Block, lane: int, out: Block) -> None:
    """`out` keeps what it had beyond the source's end."""
    whole = len(source) // LANES
    for piece in range(whole):
        for k in range(LANES):
            out[piece, k] = source[np.uint64(piece * LANES + k), np.uint64(lane)]
    for k in range(len(source) % LANES):
        out[whole, k] = source[whole * LANES + k, lane]


@leaf_kernel
def _dot(vectors: Block, first: int, other: Block) -> float:
    even = odd = zero_like(other)
    for piece in range(1, len(other), 2):
        even = multiply_add(load(vectors, first + piece - 1), load(other, piece - 1), even)
        odd = multiply_add(load(vectors, first + piece), load(other, piece), odd)
    if len(other) % 2:
        even = multiply_add(
            load(vectors, first + len(other) - 1), load(other, len(other) - 1), even
        )
    total: float = lane_sum(even + odd)
    return total


@leaf_kernel
def _add_to_lane(
    cuts: LaneCuts, lane: int, first: int, amounts: NDArray[np.float32], out: Block
) -> None:
    """Adds a combination of the held cuts' vectors that start at `first`."""
    if cuts.held[lane, 0] <= 0:
        return
    slots, total = cuts.held[lane, 1 : 1 + cuts.held[lane, 0]], cuts.scratch
    for piece in range(-(-len(out) // LANES)):
        even = odd = zero_like(total)
        for k in range(0, len(slots), 2):
            even = multiply_add(amounts[k], load(cuts.vectors[slots[k]], first + piece), even)
            if k + 1 < len(slots):
                odd = multiply_add(
                    amounts[k + 1], load(cuts.vectors[slots[k + 1]], first + piece), odd
                )
        store(total, 0, even + odd)
        for k in range(min(LANES, len(out) - piece * LANES)):
            out[np.uint64(piece * LANES + k), np.uint64(lane)] += total[0, k]
