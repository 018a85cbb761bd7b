"""Up to LANES nodes, iterating together."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import Fixings, Floats, Ints
from beamtree.bnb.groups import Groups, one_group
from beamtree.bnb.rows import Row
from beamtree.models import settings
from beamtree.models.ascent.admm import Iterates, begin_round
from beamtree.models.ascent.lane_bounds import LaneBounds, OtherRows, Scratch, certify, repair
from beamtree.models.ascent.lane_cuts import CutSlots
from beamtree.models.ascent.lane_measures import MeasureLanes
from beamtree.models.ascent.lane_rows import LanePolytopes
from beamtree.models.ascent.operator import Operator
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.dual_bound import DualBound
from beamtree.models.model import Model, PrimalDual
from beamtree.models.numeric.jit import Need, kernel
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
    open_beams: int = -1  # how many the node had

    def point(self, model: Model) -> PrimalDual:
        point = np.zeros(model.columns + model.beams)
        point[self.columns] = self.values
        duals: tuple[Ints, NDArray[Any]] = self.row_set.dual_ids, self.multipliers
        return PrimalDual(point[: model.columns], point[model.columns :], duals)


class Batch:
    """On one operator. Only `run` may be called from another thread."""

    def __init__(self, operator: Operator, workers: Workers) -> None:
        model, layout = operator.model, operator.layout
        self._model, self.operator, self._workers = model, operator, workers
        self._all_beams = one_group(model.beams, model.max_beams)
        self._count, beams = len(operator.row_set), len(layout.beams)
        self._state = Iterates.zeros(beams, layout.size, operator.size)
        self._sets = LanePolytopes(model, layout)
        self._cuts: CutSlots | None = None
        self._scratch = Scratch.zeros(beams, operator.size, layout.size)
        self._out = LaneBounds.empty(model.beams, self._count)
        self._blended, self._repaired = block(operator.size), block(operator.size)
        self._busy = block(1)
        self._table = operator.working.table
        self._measures: MeasureLanes | None = None
        if held := operator.row_set.measures:
            steps = operator.iteration.rows.step
            self._measures = MeasureLanes(held, steps, operator.size, model.dose_level)
        constant = np.full((1, LANES), float(self._table.constant))
        self._no_others = OtherRows(constant, block(0, float), block(0, float))
        self._listed = np.zeros(layout.size, np.int32), np.zeros(layout.size, np.float32)
        self.use = np.zeros(operator.size)  # see `WorkingRows.see_duals`

    @property
    def is_crowded(self) -> bool:
        return self._sets.is_crowded

    def put(
        self,
        lane: int,
        fixed: Fixings,
        rows: Sequence[Row],
        start: WarmStart | None,
        groups: Groups | None = None,
    ) -> None:
        """Give a lane to a node, whose open beams must all be in the layout."""
        state, operator = self._state, self.operator
        start = start or WarmStart(_NO_IDS.astype("i4"), _NO_VALUES, operator.row_set, _NO_VALUES)
        on_x = [row for row in rows if row.is_on_x] if rows else ()
        if on_x or self._cuts:
            self._cuts = self._cuts or self._new_cut_slots()
            self._cuts.put(lane, self._table.plain_cuts(on_x), start.cut_ids, start.cut_multipliers)
            rows = [row for row in rows if not row.is_on_x]
        self._sets.put(lane, fixed, groups or self._all_beams, rows)
        pi = operator.row_set.adopted(start.row_set, start.multipliers)
        if self._measures:
            self._measures.put(lane, pi[self._count :])
        pi = pi[: self._count]
        _spread(start.columns, start.values, pi, operator.layout.place, state.point, state.pi, lane)
        state.is_fresh[0, lane] = self._busy[0, lane] = 1
        self._out.best[lane] = -np.inf

    def release(self, lane: int) -> None:
        self._busy[0, lane] = 0
        if self._cuts:
            self._cuts.release(lane)

    def run(self, iterations: int) -> None:
        """Iterate, then bound every lane. Holds the GIL only briefly."""
        started = time.perf_counter()
        operator, state, sets = self.operator, self._state, self._sets
        columns, cuts = operator.columns, self._cuts.arrays if self._cuts else None
        begin_round(columns.starts, sets.polytopes, sets.label, sets.most, state, self._busy)
        measures = self._measures.arrays if self._measures else None
        panel_rows = operator.iteration.run(
            columns, sets.polytopes, cuts, state, iterations, measures
        )
        iterated = time.perf_counter()
        self._bound()
        pi = self._measures.on_rows.astype(np.float32) if self._measures else state.multipliers
        _sum_use(pi, self._busy, self.use)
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
        out = self._out
        if not out.best.item(lane) > -np.inf:
            return None
        cuts = self._sets.priced(lane) if self._sets.has_rows else []
        if self._cuts:
            cuts += self._cuts.priced(lane)
        return DualBound(
            out.constants.item(lane),
            out.per_beam[lane].copy(),
            self.operator.row_set.dual_ids,
            self._with_others(
                out.multipliers[lane], self._measures.best[lane] if self._measures else None
            ),
            tuple(cuts),
            self._model.rows.aggregates,
        )

    def y(self, lane: int) -> Floats:
        layout, y = self.operator.layout, np.zeros(self._model.beams)
        y[layout.beams] = self._state.point[layout.starts.item(-1) : len(layout.source), lane]
        return y

    def read(self, lane: int) -> tuple[PrimalDual, WarmStart]:
        """The lane's point, in full and as a warm start."""
        model, row_set, source = self._model, self.operator.row_set, self.operator.layout.source
        point = np.zeros(model.columns + model.beams)
        columns, values = self._listed
        count = _collect(self._state.point, lane, source, point, columns, values)
        pi: NDArray[Any] = self._with_others(
            self._state.multipliers[: self._count, lane],
            self._measures.latest[lane] if self._measures else None,
        )
        if self._measures:
            self._measures.write_helpers(lane, point)
        cuts = self._cuts.warm_start(lane) if self._cuts else ()
        guess = PrimalDual(point[: model.columns], point[model.columns :], (row_set.dual_ids, pi))
        pi = pi.copy()
        pi[: self._count] += self._state.misfit[: self._count, lane]
        return guess, WarmStart(columns[:count].copy(), values[:count].copy(), row_set, pi, *cuts)

    def _with_others(self, own: NDArray[Any], of_measures: Floats | None) -> NDArray[Any]:
        """The working rows' multipliers, then those for the rest of `RowSet.dual_ids`."""
        if len(own) == len(self.operator.row_set.dual_ids):
            return own.copy()
        parts = own, own[:0] if of_measures is None else of_measures, self._table.multipliers
        return np.concatenate(parts, dtype=own.dtype)

    def _new_cut_slots(self) -> CutSlots:
        model, layout = self._model, self.operator.layout
        near = settings.NEAR_CUT * model.dose_level
        return CutSlots(model.rows, layout.place, layout.size, self.operator.solve.size, near)

    def _bound(self) -> None:
        operator, state, sets, cuts = self.operator, self._state, self._sets, self._cuts
        data, multipliers, others = operator.data, self._blended, self._no_others
        np.multiply(state.misfit, operator.profile.blend, out=multipliers)
        multipliers += state.multipliers
        if measures := self._measures:
            others = measures.add_to_bound(others)
        if cuts or sets.has_rows:
            others = others._replace(
                constant=others.constant.copy(), at_pi=block(operator.layout.size, float)
            )
            sets.add_to_bound(others)
            if cuts:
                cuts.add_to_bound(others)
        if operator.profile.repairs_multipliers:
            problem = data, operator.matrix, operator.columns, sets.polytopes, others
            scratch = self._scratch, state.at_pi, state.trial
            repair(*problem, state.live.panels, multipliers, self._repaired, *scratch)
            multipliers = self._repaired
        lanes = sets.polytopes, others, multipliers, state.point
        certify(data, *lanes, self._scratch, self._out)
        if sets.has_rows:
            sets.keep_prices(self._out.is_better)
        if cuts:
            cuts.keep_multipliers(self._out.is_better)
        if measures:
            measures.keep_multipliers(self._out.is_better)


@kernel(allocates=False, need=Need.ASCENT)
def _spread(
    columns: NDArray[np.int32],
    values: Singles,
    multipliers: Singles,
    place: Ints,
    point: Block,
    pi: Block,
    lane: int,
) -> None:
    for j in range(len(point)):
        point[j, lane] = 0
    for at in range(len(columns)):
        if place[columns[at]] >= 0:
            point[place[columns[at]], lane] = values[at]
    for k in range(len(pi)):
        pi[k, lane] = multipliers[k] if k < len(multipliers) else 0


@kernel(allocates=False, need=Need.ASCENT)
def _collect(
    point: Block, lane: int, source: Ints, out: Floats, columns: NDArray[np.int32], values: Singles
) -> int:
    """Lists the lane's entries that are above 0, also into `out`. Gives their number."""
    count = 0
    for j in range(len(source)):
        columns[count], values[count] = source[j], point[j, lane]
        count += point[j, lane] > 0
    for at in range(count):
        out[columns[at]] = values[at]
    return count


@kernel(allocates=False, need=Need.ASCENT)
def _sum_use(multipliers: Block, busy: Block, out: Floats) -> None:
    count = total = load(busy, 0) * 0.0
    for k in range(len(out)):
        size = larger(load(multipliers, k), 0.0 - load(multipliers, k))
        count, total = count + where_positive(size, 1.0, 0.0), total + size
    factor = where_positive(total * load(busy, 0), count / total, 0.0)
    for k in range(len(out)):
        size = larger(load(multipliers, k), 0.0 - load(multipliers, k))
        out[k] = lane_sum(where_positive(factor, size * factor, 0.0))
