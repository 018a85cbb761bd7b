"""Up to LANES nodes, iterating together."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import OFF, ON, Fixings, Floats, Ints
from beamtree.bnb.rows import Row
from beamtree.models import settings
from beamtree.models.ascent.admm import Iterates
from beamtree.models.ascent.lane_bounds import LaneBounds, Scratch, certify, repair
from beamtree.models.ascent.lane_cuts import CutSlots
from beamtree.models.ascent.operator import Operator
from beamtree.models.ascent.projection import NO_LIMIT, Polytopes
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.dual_bound import DualBound
from beamtree.models.model import Model, PrimalDual
from beamtree.models.numeric.jit import kernel
from beamtree.models.numeric.panels import WIDTH
from beamtree.models.numeric.simd import (
    LANES,
    Block,
    Singles,
    block,
    lane_sum,
    larger,
    load,
    where_positive,
)
from beamtree.models.workers import Workers

_NO_IDS, _NO_VALUES = np.zeros(0, np.intp), np.zeros(0, np.float32)


class WarmStart(NamedTuple):
    """A point and its multipliers, small enough to keep for every open node."""

    columns: NDArray[np.int32]  # of the model's (x, y), where it is not 0
    values: Singles
    row_set: RowSet
    multipliers: Singles
    cut_ids: Ints = _NO_IDS
    cut_multipliers: Singles = _NO_VALUES


class RowsOnY:
    """The rows on y of all lanes, as G·y ≤ limits. The first is the number of beams."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._low, self._high = block(model.beams), block(model.beams)
        self._places: dict[Row, list[int]] = {}
        self._sides: list[
            tuple[Row, float]
        ] = []  # each row of G: what its price is a multiplier of
        self._own: list[Sequence[Row]] = [()] * LANES
        self._file([model.cardinality, *model.y_rows])
        self._shared = len(self._sides)
        self.polytopes.limits[:] = self.polytopes.true_limits[:, None]

    def __len__(self) -> int:
        return len(self._sides)

    @property
    def is_crowded(self) -> bool:
        """With rows that no lane has any more."""
        return len(self) > self._shared + 64 + 4 * sum(map(len, self._own))

    def put(self, lane: int, rows: Sequence[Row]) -> None:
        if not (rows or self._own[lane]):
            return
        self._own[lane] = rows
        if new := [row for row in rows if row not in self._places]:
            self._file(new)
        limits, places = self.polytopes.limits, [k for row in rows for k in self._places[row]]
        limits[self._shared :, lane] = NO_LIMIT
        limits[places, lane] = self.polytopes.true_limits[places]

    def priced(self, prices: Floats) -> list[tuple[Row, float]]:
        """The rows with a price, each with its multiplier in its own units."""
        found: dict[Row, float] = {}
        for k in prices.nonzero()[0].tolist():
            row, factor = self._sides[k]
            found[row] = found.get(row, 0.0) + factor * float(prices[k])
        return list(found.items())

    def _file(self, rows: Sequence[Row]) -> None:
        first = len(self._sides)
        beams, coefficients, limits = [], [], []
        for row in dict.fromkeys(rows):
            cut, places = self._model.rows.cut(row), self._places.setdefault(row, [])
            for sign, limit in (1.0, cut.upper), (-1.0, cut.lower):
                if np.isfinite(limit):
                    places.append(len(self._sides))
                    self._sides.append((row, -sign * cut.scale))
                    beams.append(row.y_terms[0])
                    coefficients.append(sign * cut.values)
                    limits.append(sign * limit)
        starts, old = np.cumsum([0, *map(len, beams)]), self.polytopes if first else None
        by_lane, prices = block(len(self)), block(len(self))
        by_lane[:] = NO_LIMIT
        if old:
            starts, limits = (
                np.append(old.starts[:-1], old.starts[-1] + starts),
                [*old.true_limits, *limits],
            )
            beams, coefficients = [old.beams, *beams], [old.coefficients, *coefficients]
            by_lane[:first], prices[:first] = old.limits, old.prices
        entries = np.concatenate(beams), np.concatenate(coefficients)
        self.polytopes: Polytopes = Polytopes(
            self._low, self._high, starts, *entries, by_lane, np.array(limits), prices
        )


class Batch:
    """On one operator. Only `run` may be called from another thread."""

    def __init__(self, operator: Operator, workers: Workers) -> None:
        model = operator.model
        self._model, self.operator, self._workers = model, operator, workers
        layout, self._count = operator.layout, len(operator.row_set)
        self._state = Iterates.zeros(layout.size, operator.size)
        self._y_rows = RowsOnY(model)
        near = settings.NEAR_CUT * model.dose_level
        self._cuts = CutSlots(model.rows, layout.place, layout.size, operator.solve.size, near)
        self._scratch = Scratch.zeros(model.beams, operator.size, layout.size)
        self._out = LaneBounds.empty(model.beams, self._count, len(self._y_rows))
        self._repaired = block(operator.size)
        self._busy, self._has_rows = block(1), False
        self.use = np.zeros(operator.size)  # see `WorkingRows.see_duals`

    @property
    def is_crowded(self) -> bool:
        return self._y_rows.is_crowded

    def put(self, lane: int, fixed: Fixings, rows: Sequence[Row], start: WarmStart | None) -> None:
        """Give a lane to a node."""
        state, operator = self._state, self.operator
        start = start or WarmStart(_NO_IDS.astype("i4"), _NO_VALUES, operator.row_set, _NO_VALUES)
        self._has_rows |= bool(rows)
        if self._has_rows:
            self._y_rows.put(lane, [row for row in rows if not row.is_on_x])
            on_x = [row for row in rows if row.is_on_x]
            self._cuts.put(lane, on_x, start.cut_ids, start.cut_multipliers)
            if (more := len(self._y_rows) - self._out.prices.shape[1]) > 0:
                self._out = self._out._replace(prices=np.pad(self._out.prices, ((0, 0), (0, more))))
        polytopes, multipliers = self._y_rows.polytopes, start.multipliers
        if start.row_set is not operator.row_set:
            multipliers = operator.row_set.adopted(start.row_set, multipliers)
        _fix(fixed, polytopes.low, polytopes.high, polytopes.prices, multipliers, state.pi, lane)
        layout = operator.layout
        _spread(start.columns, start.values, layout.place, state.point, lane)
        state.is_fresh[0, lane] = self._busy[0, lane] = 1
        self._out.best[lane] = -np.inf

    def release(self, lane: int) -> None:
        self._busy[0, lane] = 0
        self._cuts.release(lane)

    def run(self, iterations: int) -> None:
        """Iterate, then bound every lane. Holds the GIL only briefly."""
        started = time.perf_counter()
        operator, state, polytopes = self.operator, self._state, self._y_rows.polytopes
        _empty_idle_lanes(self._busy, polytopes.low, polytopes.high, state.point, state.x)
        panel_rows = operator.iterate(
            operator.columns, polytopes, self._cuts.arrays, state, iterations
        )
        iterated = time.perf_counter()
        multipliers = state.multipliers
        if operator.profile.repairs_multipliers:
            multipliers, scratch = self._repaired, (state.at_pi, state.trial)
            repair(
                operator.data,
                operator.matrix,
                operator.columns,
                polytopes,
                self._cuts.arrays,
                state.multipliers,
                multipliers,
                scratch,
            )
        certify(
            operator.data,
            polytopes,
            self._cuts.arrays,
            multipliers,
            state.point,
            self._scratch,
            self._out,
        )
        _sum_use(state.multipliers, self._busy, self.use)
        self._workers.spend("iterations", iterated - started, 2 * WIDTH * LANES * panel_rows)
        self._workers.spend("safe bounds", time.perf_counter() - iterated)

    @property
    def bounds(self) -> list[float]:
        """Of the last round, by lane."""
        return list(self._out.bounds.tolist())

    @property
    def estimates(self) -> list[float]:
        return list(self._out.estimates.tolist())

    def dual_bound(self, lane: int) -> DualBound | None:
        """Of the best round since the lane was given out. None if the iteration broke down."""
        out, cuts = self._out, []
        if not out.best[lane] > -np.inf:
            return None
        if len(self._y_rows) > 1:
            cuts += self._y_rows.priced(out.prices[lane])
        if count := out.cut_slots[lane, 0]:
            cuts += self._cuts.priced(
                out.cut_slots[lane, 1 : 1 + count], out.cut_multipliers[lane, :count]
            )
        return DualBound(
            float(out.constants[lane]),
            out.per_beam[lane].copy(),
            self.operator.row_set.ids,
            out.multipliers[lane].copy(),
            tuple(cuts),
            self._model.rows.aggregates,
        )

    def y(self, lane: int) -> Floats:
        first = self.operator.layout.starts[-1]
        return self._state.point[first : first + self._model.beams, lane].astype(float)

    def read(self, lane: int) -> tuple[PrimalDual, WarmStart]:
        """The lane's point, in full and as a warm start."""
        model, row_set = self._model, self.operator.row_set
        point = np.zeros(model.columns + model.beams)
        columns, values = _collect(self._state.point, lane, self.operator.layout.source, point)
        pi = self._state.multipliers[: self._count, lane].copy()
        cuts = self._cuts.warm_start(lane) if self._cuts.arrays.held[lane, 0] > 0 else ()
        guess = PrimalDual(point[: model.columns], point[model.columns :], (row_set.ids, pi))
        return guess, WarmStart(columns, values, row_set, pi, *cuts)


@kernel
def _fix(
    fixed: Fixings,
    low: Block,
    high: Block,
    prices: Block,
    multipliers: Singles,
    pi: Block,
    lane: int,
) -> None:
    for k in range(len(pi)):
        pi[k, lane] = multipliers[k] if k < len(multipliers) else 0
    for i, value in enumerate(fixed):
        low[i, lane], high[i, lane] = value == ON, value != OFF
    for row in range(len(prices)):
        prices[row, lane] = 0


@kernel
def _spread(
    columns: NDArray[np.int32],
    values: Singles,
    place: Ints,
    out: Block,
    lane: int,
) -> None:
    for j in range(len(out)):
        out[j, lane] = 0
    for at, column in enumerate(columns):
        if place[column] >= 0:
            out[place[column], lane] = values[at]


@kernel
def _collect(
    point: Block, lane: int, source: Ints, out: Floats
) -> tuple[NDArray[np.int32], Singles]:
    columns, values = np.empty(len(source), np.int32), np.empty(len(source), np.float32)
    count = 0
    for j, column in enumerate(source):
        columns[count], values[count] = column, point[j, lane]
        count += point[j, lane] > 0
    for at in range(count):
        out[columns[at]] = values[at]
    return columns[:count].copy(), values[:count].copy()


@kernel
def _empty_idle_lanes(busy: Block, low: Block, high: Block, point: Block, x: Block) -> None:
    """So that they use no column."""
    for lane in range(LANES):
        if not busy[0, lane]:
            for i in range(len(low)):
                low[i, lane] = high[i, lane] = 0
            for j in range(len(x)):
                point[j, lane] = x[j, lane] = 0


@kernel
def _sum_use(multipliers: Block, busy: Block, out: Floats) -> None:
    count = total = load(busy, 0) * 0.0
    for k in range(len(out)):
        size = larger(load(multipliers, k), 0.0 - load(multipliers, k))
        count, total = count + where_positive(size, 1.0, 0.0), total + size
    factor = where_positive(total * load(busy, 0), count / total, 0.0)
    for k in range(len(out)):
        size = larger(load(multipliers, k), 0.0 - load(multipliers, k))
        out[k] = lane_sum(where_positive(factor, size * factor, 0.0))
