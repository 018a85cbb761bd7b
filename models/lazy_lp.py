"""A node's LP in HiGHS, holding only the rows that matter."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bnb.arrays import FREE, OFF, ON, Fixings, Floats, Ints
from bnb.bounder import Relaxation, Task, Work
from bnb.rows import Row
from models.certificate import Certificate, certify, support, usable
from models.highs import AT_LOWER, AT_UPPER, BASIC, Outcome, Point, Simplex, Statuses
from models.jit import kernel
from models.model import ByRow, Model
from models.row_choice import choose_rows

_FEASIBLE = 5e-7
_KEPT_SLACK = 0.5
_DEAREST_ELASTIC = 1e12


class Basis(NamedTuple):
    """Statuses by identity, so that another node's LP can use them."""

    columns: Statuses  # for x, y and the elastic column
    links: Statuses  # for each x, of its row x ≤ most·y
    rows: Ints  # the model's rows that were worth keeping
    row_statuses: Statuses
    sides: dict[Row, int]  # rows on y and cuts that were tight

    def with_rows(self, rows: Ints) -> "Basis":
        new = np.setdiff1d(rows, self.rows)
        statuses = np.append(self.row_statuses, np.full(len(new), BASIC, np.int8))
        return self._replace(rows=np.append(self.rows, new), row_statuses=statuses)


class NodeLp:
    """Columns are scaled to a peak of 1 Gy, and costs to a mean of 1.

    An elastic column keeps the LP feasible: at 1, it alone brings every row within its limits.
    """

    def __init__(self, model: Model, simplex: Simplex, task: Task, basis: Basis) -> None:
        self._model, self._simplex, self._task = model, simplex, task
        n, fixed = model.columns, task.fixed
        self._sides = (model.cardinality, *model.y_rows, *task.rows)
        self._side_rows = model.stack(self._sides)

        statuses, links = _without_idle_links(model, fixed, basis)
        state = model.for_columns(fixed, helpers=ON)
        is_open = (state != OFF) & (model.most > 0)
        self._x = np.flatnonzero(is_open | (statuses[:n] == BASIC) | (links != BASIC))
        self._linked = np.flatnonzero((is_open & (state == FREE)) | (links != BASIC))
        self._source = np.concatenate([self._x, n + np.arange(model.beams + 1)])
        self._place = np.full(n + model.beams + 1, -1)
        self._place[self._source] = np.arange(len(self._source))
        self._unit = np.concatenate([1 / model.peak, np.ones(model.beams + 1)])
        self._rest = np.concatenate([np.zeros(n), fixed == ON])

        cost = (model.cost / model.peak)[self._x]
        self._money = np.abs(cost).mean() if cost.any() else 1.0
        self._elastic = 1e3 * len(cost) + 1e3
        most = np.where(is_open, model.most * model.peak, 0.0)[self._x]
        simplex.load(
            np.concatenate([cost / self._money, np.zeros(model.beams), [self._elastic]]),
            np.concatenate([np.zeros(len(cost)), fixed == ON, [0.0]]),
            np.concatenate([most, fixed != OFF, [math.inf]]),
        )
        self._limits: list[tuple[Floats, Floats]] = []
        self._add_links()
        self._add(*self._side_rows, np.arange(len(self._sides)))
        self._first_row = len(self._linked) + len(self._sides)
        self._rows = basis.rows
        self._add(model.by_row, model.lower, model.upper, basis.rows)
        sides = np.array([basis.sides.get(row, BASIC) for row in self._sides], np.int8)
        simplex.set_basis(
            statuses[self._source], np.concatenate([links[self._linked], sides, basis.row_statuses])
        )

    def solve(self, cutoff: float) -> tuple[Relaxation, Certificate | None]:
        """Also gives a certificate for the whole tree, unless HiGHS failed."""
        model, task, simplex = self._model, self._task, self._simplex
        stop_at = cutoff + 1e-6 * abs(cutoff)
        while True:
            outcome = simplex.run(stop_at / self._money)
            work = Work(lps=1, pivots=simplex.pivots)
            if outcome not in (Outcome.OPTIMAL, Outcome.CUT_OFF):
                y = np.where(task.fixed == FREE, 0.5, task.fixed)
                return Relaxation(task.bound, y, np.zeros(model.columns), work=work), None
            point = simplex.point()
            duals, general, own = self._certificates(point.row_duals * self._money)
            bound = own.bound(task.fixed, model.max_beams)
            if outcome is Outcome.CUT_OFF:
                if bound >= cutoff:
                    return Relaxation(bound, work=work), general
                stop_at = math.inf
                continue
            x, y, elastic = self._unscaled(point)
            violation = model.violation(model.activity(x, y))
            violation[self._rows] = 0
            violated = np.flatnonzero(violation > _FEASIBLE)
            exact = not len(violated) and elastic < 1e-9
            if exact or bound >= cutoff or not self._tighten(violated, violation):
                break
        relaxation = Relaxation(bound, y, x, duals, exact, work=work)
        if bound < cutoff:
            relaxation.solution = model.solution(x, y, task.fixed, task.rows)
            relaxation.bound_if = own.bound_if(task.fixed, model.max_beams)
            relaxation.warm = self._basis(point)
        return relaxation, general

    def _tighten(self, violated: Ints, violation: Floats) -> bool:
        """Add the worst rows or, with none left, make the elastic column dearer."""
        model = self._model
        if len(violated):
            chosen = choose_rows(model, violated, violation[violated], 80)
            self._rows = np.concatenate([self._rows, chosen])
            self._add(model.by_row, model.lower, model.upper, chosen)
            return True
        self._elastic *= 100
        self._simplex.set_cost(len(self._source) - 1, self._elastic)
        return self._elastic <= _DEAREST_ELASTIC

    def _add_links(self) -> None:
        model, linked = self._model, self._linked
        columns = np.column_stack([linked, model.columns + model.owner[linked]])
        values = np.column_stack([np.ones(len(linked)), -(model.most * model.peak)[linked]])
        starts = 2 * np.arange(len(linked) + 1)
        shape = (len(linked), len(self._source))
        matrix = sparse.csr_array((values.ravel(), self._place[columns.ravel()], starts), shape)
        self._pass(matrix, np.full(len(linked), -math.inf), np.zeros(len(linked)))

    def _add(self, matrix: ByRow, lower: Floats, upper: Floats, rows: Ints) -> None:
        lower, upper = lower[rows], upper[rows]
        arrays = matrix.indptr, matrix.indices, matrix.data
        parts = _extract(*arrays, rows, lower, upper, self._place, self._unit, self._rest)
        self._pass(sparse.csr_array(parts, (len(rows), len(self._source))), lower, upper)

    def _pass(self, matrix: ByRow, lower: Floats, upper: Floats) -> None:
        self._limits.append((lower, upper))
        if len(lower):
            self._simplex.add_rows(matrix, lower, upper)

    def _unscaled(self, point: Point) -> tuple[Floats, Floats, float]:
        values = np.zeros(len(self._place))
        values[self._source] = np.maximum(point.columns, 0)
        values *= self._unit
        n = self._model.columns
        return values[:n], np.minimum(values[n:-1], 1), float(values[-1])

    def _certificates(self, duals: Floats) -> tuple[tuple[Ints, Floats], Certificate, Certificate]:
        """The duals of the model's rows; a certificate for the whole tree, and one for the node."""
        model, (matrix, lower, upper) = self._model, self._side_rows
        pi = usable(duals[self._first_row :], model.lower[self._rows], model.upper[self._rows])
        rows, pi = self._rows[pi != 0], pi[pi != 0]
        constant, pull = support(pi, model.lower[rows], model.upper[rows]), model.pull(rows, pi)
        sigma = usable(duals[len(self._linked) : self._first_row], lower, upper)
        sigma[0] = 0  # the number of beams, which a certificate's bound handles exactly

        def with_sides(sigma: Floats) -> Certificate:
            if not sigma.any():
                return certify(model, constant, pull)
            return certify(model, constant + support(sigma, lower, upper), pull + sigma @ matrix)

        is_own = np.arange(len(sigma)) > len(model.y_rows)
        general = with_sides(np.where(is_own, 0.0, sigma))
        return (rows, pi), general, with_sides(sigma) if sigma[is_own].any() else general

    def _basis(self, point: Point) -> Basis:
        model = self._model
        basic_columns, basic_rows = self._simplex.basic()
        top = np.concatenate([model.most * model.peak, np.ones(model.beams + 1)])[self._source]
        held = np.where(point.columns > top / 2, AT_UPPER, AT_LOWER)
        held[basic_columns] = BASIC
        columns = np.zeros(len(self._place), np.int8)
        columns[self._source] = held

        lower, upper = map(np.concatenate, zip(*self._limits, strict=True))
        above, below = point.rows - lower, upper - point.rows
        rows = np.where(above < below, AT_LOWER, AT_UPPER).astype(np.int8)
        rows[basic_rows] = BASIC
        links = np.full(model.columns, BASIC, np.int8)
        links[self._linked] = rows[: len(self._linked)]
        sides = zip(self._sides, rows[len(self._linked) :].tolist(), strict=False)
        kept = np.minimum(above, below)[self._first_row :] < _KEPT_SLACK
        return Basis(
            columns,
            links,
            self._rows[kept],
            rows[self._first_row :][kept],
            {row: status for row, status in sides if status != BASIC},
        )


def slack_basis(model: Model, rows: Ints) -> Basis:
    return Basis(
        np.full(model.columns + model.beams + 1, AT_LOWER, np.int8),
        np.full(model.columns, BASIC, np.int8),
        rows,
        np.full(len(rows), BASIC, np.int8),
        {},
    )


def _without_idle_links(model: Model, fixed: Fixings, basis: Basis) -> tuple[Statuses, Statuses]:
    """Where y is fixed and not basic, a tight link is just a bound on its x."""
    columns, links = basis.columns.copy(), basis.links.copy()
    x, y = columns[: model.columns], columns[model.columns : -1]
    settled = model.for_columns(np.where(y == BASIC, FREE, fixed).astype(np.int8), helpers=FREE)
    idle = (settled != FREE) & (links != BASIC) & (x == BASIC)
    x[idle], links[idle] = AT_UPPER, BASIC
    return columns, links


@kernel
def _extract(
    starts: Ints,
    columns: Ints,
    values: Floats,
    rows: Ints,
    lower: Floats,
    upper: Floats,
    place: Ints,
    unit: Floats,
    rest: Floats,
) -> tuple[Floats, Ints, Ints]:
    """These rows on the LP's columns, scaled, with the elastic entry that mends each at `rest`."""
    size = (starts[rows + 1] - starts[rows]).sum() + len(rows)
    new_values, new_columns = np.empty(size), np.empty(size, np.int32)
    new_starts = np.zeros(len(rows) + 1, np.int32)
    filled = 0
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
    return new_values[:filled], new_columns[:filled], new_starts  # type: ignore[return-value]
