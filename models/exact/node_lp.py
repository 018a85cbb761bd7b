"""One node's LP as HiGHS holds it, and a basis that outlives it."""

import math
from typing import NamedTuple, Self

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, ON, Fixings, Floats, Ints
from beamtree.bnb.bounder import Task
from beamtree.bnb.limits import Clock
from beamtree.bnb.rows import Row
from beamtree.models.exact import constants
from beamtree.models.exact.highs import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    LpStatus,
    RowEntries,
    Simplex,
    Statuses,
)
from beamtree.models.model import Model
from beamtree.models.numeric.jit import kernel
from beamtree.models.numeric.sparse import ByRow, Indices
from beamtree.models.row_costs import RowCosts


class Basis(NamedTuple):
    """Statuses by identity, since another node's LP has other rows and columns."""

    columns: Statuses  # of x, y and the elastic column
    links: Statuses  # for each x, of its row x ≤ x_upper·y
    rows: Ints  # those of the model's rows that the LP should hold
    row_statuses: Statuses
    sides: dict[Row, int]  # the rows on y and the cuts that are tight

    @classmethod
    def of_slacks(cls, model: Model, rows: Ints) -> Self:
        return cls(
            np.full(model.columns + model.beams + 1, AT_LOWER, np.int8),
            np.full(model.columns, BASIC, np.int8),
            rows,
            np.full(len(rows), BASIC, np.int8),
            {},
        )

    def with_rows(self, rows: Ints) -> Self:
        new = np.setdiff1d(rows, self.rows)
        statuses = np.append(self.row_statuses, np.full(len(new), BASIC, np.int8))
        return self._replace(rows=np.append(self.rows, new), row_statuses=statuses)

    def without_loose_rows(self, model: Model, violation: Floats) -> Self:
        kept = (self.row_statuses != BASIC) | (
            violation[self.rows] > -constants.LOOSE_ROW * model.dose_level
        )
        return self._replace(rows=self.rows[kept], row_statuses=self.row_statuses[kept])

    def without_idle_links(self, model: Model, fixed: Fixings) -> Self:
        """Where y is fixed and not basic, a tight link is just a bound on its x."""
        columns, links = self.columns.copy(), self.links.copy()
        x, y = columns[: model.columns], columns[model.columns : -1]
        state = model.for_columns(np.where(y == BASIC, FREE, fixed).astype(np.int8), helpers=FREE)
        idle = (state != FREE) & (links != BASIC) & (x == BASIC)
        x[idle], links[idle] = AT_UPPER, BASIC
        return self._replace(columns=columns, links=links)


class LpPoint(NamedTuple):
    x: Floats
    y: Floats
    elastic: float
    duals: Floats  # of `rows`
    cuts: list[tuple[Row, float]]  # the sides, with their multipliers


class NodeLp:
    """Columns are scaled to a peak of 1 Gy, and costs to a mean of 1.

    Its rows are the links x ≤ x_upper·y of free beams, then the sides (the number of beams, the
    model's rows on y, the task's own rows), then some of the model's rows. An elastic column
    keeps it feasible: at 1, that column alone brings every row within its limits.
    """

    def __init__(self, model: Model, task: Task, basis: Basis, clock: Clock) -> None:
        self._model, self._simplex = model, Simplex(clock)
        n, fixed = model.columns, task.fixed
        basis = basis.without_idle_links(model, fixed)
        state = model.for_columns(fixed, helpers=ON)
        is_open = (state != OFF) & (model.x_upper > 0)
        is_held = is_open | (basis.columns[:n] == BASIC) | (basis.links != BASIC)
        self._source = np.concatenate([np.flatnonzero(is_held), n + np.arange(model.beams + 1)])
        self._place = np.full(n + model.beams + 1, -1)
        self._place[self._source] = np.arange(len(self._source))
        self._unit = np.concatenate([1 / model.rows.peak, np.ones(model.beams + 1)])
        self._low = np.concatenate([np.zeros(n), fixed == ON, [0.0]])
        self._high = np.concatenate(
            [is_open * model.x_upper * model.rows.peak, fixed != OFF, [math.inf]]
        )

        cost = (model.cost / model.rows.peak)[is_held]
        self.cost_scale = np.abs(cost).mean() if cost.any() else 1.0
        self._elastic_cost = 1e3 * (len(cost) + 1)
        cost = np.concatenate([cost / self.cost_scale, np.zeros(model.beams), [self._elastic_cost]])
        self._simplex.load(cost, self._low[self._source], self._high[self._source])

        self._limits: list[tuple[Floats, Floats]] = []
        self._linked = np.flatnonzero((is_held & (state == FREE)) | (basis.links != BASIC))
        self._add_links()
        self._sides = (model.cardinality, *model.y_rows, *task.rows)
        matrix, costs, self._side_scales = model.rows.stack(self._sides)
        self._add(matrix, costs, np.arange(len(self._sides)))
        self._first_row = len(self._linked) + len(self._sides)
        self.rows = basis.rows[:0]
        self.add_rows(basis.rows)

        sides = np.array([basis.sides.get(row, BASIC) for row in self._sides], np.int8)
        row_statuses = np.concatenate([basis.links[self._linked], sides, basis.row_statuses])
        self._simplex.set_basis(basis.columns[self._source], row_statuses)

    @property
    def pivots(self) -> int:
        return self._simplex.pivots

    def add_rows(self, rows: Ints) -> None:
        self.rows = np.concatenate([self.rows, rows])
        self._add(self._model.rows.by_row, self._model.rows.costs, rows)

    def raise_elastic_cost(self) -> bool:
        """False once it can rise no more."""
        self._elastic_cost *= 100
        self._simplex.set_cost(len(self._source) - 1, self._elastic_cost)
        return self._elastic_cost <= constants.DEAREST_LP_ELASTIC

    def run(self, cutoff: float) -> LpStatus:
        return self._simplex.run((cutoff - self._model.constant) / self.cost_scale)

    def point(self) -> LpPoint:
        self._solved = solved = self._simplex.point()
        values = np.zeros(len(self._place))
        values[self._source] = solved.columns
        values = np.clip(values, self._low, self._high) * self._unit
        n, duals = self._model.columns, solved.row_duals * self.cost_scale
        sides = duals[len(self._linked) : self._first_row] * self._side_scales
        # The number of beams needs no multiplier: a dual bound handles it exactly.
        cuts = list(zip(self._sides, sides.tolist(), strict=True))[1:]
        return LpPoint(values[:n], values[n:-1], float(values[-1]), duals[self._first_row :], cuts)

    def basis(self) -> Basis:
        """At the last point."""
        basic_columns, basic_rows = self._simplex.basic()
        held = np.where(self._solved.columns > self._high[self._source] / 2, AT_UPPER, AT_LOWER)
        held[basic_columns] = BASIC
        lower, upper = map(np.concatenate, zip(*self._limits, strict=True))
        rows = np.where(self._solved.rows - lower < upper - self._solved.rows, AT_LOWER, AT_UPPER)
        rows[basic_rows] = BASIC

        basis = Basis.of_slacks(self._model, self.rows)
        basis.columns[self._source] = held
        basis.links[self._linked], sides, basis.row_statuses[:] = np.split(
            rows, [len(self._linked), self._first_row]
        )
        basis.sides.update(
            (row, status) for row, status in zip(self._sides, sides, strict=True) if status != BASIC
        )
        return basis

    def _add_links(self) -> None:
        model, linked = self._model, self._linked
        columns = np.column_stack([linked, model.columns + model.column_beam[linked]])
        values = np.column_stack([np.ones(len(linked)), -(model.x_upper * model.rows.peak)[linked]])
        starts = np.arange(0, 2 * len(linked) + 1, 2, dtype=np.int32)
        entries = starts, self._place[columns.ravel()].astype(np.int32), values.ravel()
        self._pass(entries, np.full(len(linked), -math.inf), np.zeros(len(linked)))

    def _add(self, matrix: ByRow, costs: RowCosts, rows: Ints) -> None:
        lower, upper = costs.lower[rows], costs.upper[rows]
        arrays = matrix.indptr, matrix.indices, matrix.data
        entries = _extract(*arrays, rows, lower, upper, self._place, self._unit, self._low)
        self._pass(entries, lower, upper)

    def _pass(self, entries: RowEntries, lower: Floats, upper: Floats) -> None:
        self._limits.append((lower, upper))
        if len(lower):
            self._simplex.add_rows(entries, lower, upper)


@kernel
def _extract(
    starts: Indices,
    columns: Indices,
    values: Floats,
    rows: Ints,
    lower: Floats,
    upper: Floats,
    place: Ints,
    unit: Floats,
    rest: Floats,
) -> RowEntries:
    """These rows on the LP's columns, scaled, with the elastic entry that mends each at `rest`."""
    size = len(rows) + 1
    for row in rows:
        size += starts[row + 1] - starts[row]
    new_values, new_columns = np.empty(size), np.empty(size, np.int32)
    new_starts = np.empty(len(rows) + 1, np.int32)
    new_starts[0] = filled = 0
    for k, row in enumerate(rows):
        activity = 0.0
        for at in range(starts[row], starts[row + 1]):
            j = columns[at]
            activity += values[at] * rest[j]
            new_columns[filled], new_values[filled] = place[j], values[at] * unit[j]
            filled += place[j] >= 0
        new_columns[filled] = place[-1]
        new_values[filled] = min(max(activity, lower[k]), upper[k]) - activity
        filled += new_values[filled] != 0
        new_starts[k + 1] = filled
    return new_starts, new_columns[:filled], new_values[:filled]
