"""The columns and rows that the iteration works on, packed and factorised."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from beamtree.bnb.arrays import OFF, Fixings, Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.cases.arrays import Mask
from beamtree.models import settings
from beamtree.models.ascent.admm import Parabolas, Rows
from beamtree.models.ascent.lane_bounds import Float64Data
from beamtree.models.ascent.projection import Columns
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.numeric.panels import pack, pack_rows, padded, unpacked
from beamtree.models.numeric.simd import Singles
from beamtree.models.numeric.sparse import ByRow, dense_part, lines_of, weighted_squares
from beamtree.models.row_costs import RowCosts

_ENTRIES_AT_ONCE = 2_000_000  # of a dense block


class Layout:
    """Leaves out the columns that are 0 everywhere below the fixings `fixed`.

    A beam's columns that are seldom in `use` come last, so that products can skip their panels.
    """

    def __init__(
        self, model: Model, fixed: Fixings, steps: Floats, use: Floats | None = None
    ) -> None:
        self.is_closed: Mask = fixed == OFF
        group = np.where(model.column_beam == NO_BEAM, model.beams, model.column_beam)
        kept = np.flatnonzero(model.open_columns(fixed))
        is_seldom = np.zeros(model.columns, bool)
        if use is not None:
            top = np.zeros(model.beams + 1)
            np.maximum.at(top, group, use)
            is_seldom = use < settings.SELDOM * top[group]
        x = kept[np.lexsort((is_seldom[kept], group[kept]))]
        self.starts = np.searchsorted(group[x], np.arange(model.beams + 2))
        self.source: Ints = np.concatenate([x, model.columns + np.arange(model.beams)])
        self.size = padded(len(self.source))
        self.place = np.full(model.columns + model.beams, -1)  # the inverse of `source`
        self.place[self.source] = np.arange(len(self.source))
        self.cost, self.x_upper = self._padded(model.cost[x], 0), self._padded(model.x_upper[x], 0)
        self.step = self._padded(steps[self.source], 1)

    @property
    def may_invert(self) -> bool:
        return self.size <= settings.MOST_INVERTED_COLUMNS

    def _padded(self, values: Floats, filler: float) -> Floats:
        return np.append(values, np.full(self.size - len(values), filler))


def column_steps(model: Model, fixed: Fixings) -> Floats:
    """τ over the model's (x, y), judged by the columns that are open below `fixed`."""
    steps, columns = np.ones(model.columns + model.beams), np.flatnonzero(model.open_columns(fixed))
    if len(columns):
        steps[np.append(columns, model.columns + np.arange(model.beams))] = _steps(model, columns)
    return steps


def _steps(model: Model, columns: Ints) -> Floats:
    """The square of a typical move, over what such a move costs; or less where g bends more."""
    store, level = model.rows, model.dose_level
    peak = store.peak[columns]
    doses = np.minimum(model.x_upper[columns] * peak, level)
    moves = np.sqrt(doses * np.median(doses)) / peak
    # A helper for a maximum or a threshold moves every voxel's row at once, so it must move less.
    entries, is_helper = (
        np.diff(store.matrix.indptr)[columns],
        model.column_beam[columns] == NO_BEAM,
    )
    if not is_helper.all():
        usual = settings.HELPER_REACH * max(np.median(entries[~is_helper]), 100)
        moves[is_helper] *= np.sqrt(np.minimum(usual / np.maximum(entries[is_helper], 1), 0.5))
    shape = np.append(settings.X_STEP * moves**2, np.full(model.beams, settings.Y_STEP))
    if model.is_smooth:
        stiffness = shape[: len(moves)] * _curvatures(model)[columns]
        typical = float(np.median(stiffness)) or 1.0
        evened = (typical / (stiffness + 1e-2 * typical)) ** settings.JACOBI
        shape[: len(moves)] *= np.where(is_helper, 1, evened)
        return np.asarray(shape * settings.SMOOTH_STEP / typical)
    slopes = np.abs(model.cost)
    if not model.is_linear:
        weights = store.costs.weights.sum(axis=1)
        typical = weights @ np.repeat([1, 2 * level], 2) * settings.TYPICAL_MISS
        slopes = slopes + np.abs(typical @ store.matrix)[: model.columns]
    return np.asarray(shape / (float((slopes[columns] * moves).mean()) or 1.0))


def _curvatures(model: Model) -> Floats:
    """Of the objective along each column, if a typical part of the overdose hinges are active."""
    costs = model.rows.costs
    weights = costs.slopes[1].max(axis=1) * np.where(costs.asks_for_dose, 1, settings.ACTIVE_PART)
    return weighted_squares(model.rows.matrix, weights)


class Operator:
    """Never changed once built, so batches in several threads can share it.

    It takes the form of ADMM whose iteration costs less. Its steps are `step_scale` times the
    layout's. Its rows are in the order of `row_set`, which puts the parabolas last.
    """

    def __init__(
        self, model: Model, layout: Layout, row_set: RowSet, step_scale: float, clock: Clock
    ) -> None:
        self.layout, self.row_set, self.step_scale = layout, row_set, step_scale
        matrix, costs = model.rows.select(row_set.ids, layout.source)
        clock.check()
        self.size = padded(max(len(costs), 1))
        self.matrix, true_matrix = pack_rows(matrix, layout.place, layout.size)
        self.data = Float64Data(
            true_matrix,
            costs.conjugate_pieces(),
            np.column_stack(costs.multiplier_range),
            layout.starts,
            layout.cost,
            layout.x_upper,
            layout.is_closed,
            model.constant,
            min(model.max_beams, model.beams),
        )
        entries = self.matrix.values.size
        split = len(costs) - row_set.parabolas
        by_columns = layout.size**2 + 2 * entries * split / max(len(costs), 1)
        by_rows = self.size**2 + 2 * entries
        self.is_column_form = layout.may_invert and by_columns < settings.COLUMN_FORM_COST * by_rows
        self.entries = by_columns if self.is_column_form else by_rows  # multiplied in an iteration
        self.costs, self._clock, self._is_smooth = costs, clock, model.is_smooth
        if self.is_column_form:
            self._prepare_columns(matrix, split)
        else:
            self._prepare_rows()
        self._scale(step_scale)

    def with_step_scale(self, step_scale: float) -> Self:
        scaled = copy.copy(self)
        scaled._scale(step_scale)
        return scaled

    def _prepare_rows(self) -> None:
        """σ, and K = (AτAᵀ + σ)⁻¹ at a step scale of 1."""
        layout, roots = self.layout, np.sqrt(self.layout.step).astype(np.float32)
        gram, at_once = (
            np.zeros((self.size, self.size), np.float32),
            padded(_ENTRIES_AT_ONCE // self.size),
        )
        for first in range(0, layout.size, at_once):
            self._clock.check()
            part = unpacked(self.matrix, self.size, first, min(at_once, layout.size - first))
            part *= roots[first : first + at_once, None]
            gram += part.T @ part  # unlike SciPy's syrk, this lets other threads run
        spare = self.size - len(self.costs)
        self._split = RowCosts.joined([self.costs, RowCosts.of(np.full(spare, -np.inf), np.inf)])
        self.row_step = _row_steps(gram.diagonal().astype(float), self._split, self.step_scale)
        gram[np.diag_indices(self.size)] += self.row_step
        self._split_matrix, self._inverse = self.matrix, pack(_inverse(gram))

    def _prepare_columns(self, matrix: ByRow, split: int) -> None:
        """σ, and the parts of H⁻¹ that do and do not change with the step scale."""
        layout, costs, count = self.layout, self.costs, len(self.layout.source)
        squares = np.asarray(matrix.power(2)[:, layout.source] @ layout.step[:count])
        self.row_step, self._split = _row_steps(squares, costs, self.step_scale), costs[:split]
        self._split_matrix = pack_rows(
            lines_of(matrix, np.arange(split)), layout.place, layout.size
        )[0]
        self._height, self._curvature = -costs.slopes[0][split:, 0], costs.slopes[1][split:, 0]
        self._splitting = self._gram(matrix, np.arange(split), 1 / self.row_step[:split])
        self._splitting[np.diag_indices(layout.size)] += 1 / layout.step
        self._hessian = self._gram(matrix, np.arange(split, len(costs)), self._curvature)
        self._linear = np.zeros(layout.size)
        self._linear[:count] = np.asarray(np.pad(self._height, (split, 0)) @ matrix)[layout.source]

    def _gram(self, matrix: ByRow, rows: Ints, weights: Floats) -> Floats:
        count, gram = len(self.layout.source), np.zeros((self.layout.size, self.layout.size))
        for part in np.array_split(np.arange(len(rows)), len(rows) * count // _ENTRIES_AT_ONCE + 1):
            self._clock.check()
            dense = dense_part(matrix, rows[part], self.layout.source) * np.sqrt(
                weights[part, None]
            )
            gram[:count, :count] += dense.T @ dense
        return gram

    def _scale(self, step_scale: float) -> None:
        layout, costs, self.step_scale = self.layout, self._split, step_scale
        self.columns = Columns.of(
            layout.starts, layout.cost, layout.x_upper, step_scale * layout.step
        )
        self.parabolas: Parabolas | None = None
        if self.is_column_form:
            self._clock.check()
            exact = _inverse(self._hessian + self._splitting / step_scale)
            inverse = pack(_singles(exact))
            parts = self._height, self._curvature, exact @ self._linear
            self.parabolas = Parabolas(self.matrix, *map(_singles, parts))
        else:
            inverse = self._inverse._replace(values=self._inverse.values / np.float32(step_scale))
        step = step_scale * self.row_step[: len(costs)]
        box, prox = (
            np.column_stack([costs.lower, costs.upper]),
            np.stack(costs.prox_pieces(step), 2),
        )
        arrays = map(_singles, (step, box, costs.knots, prox))
        averaged = settings.AVERAGED_IF_SMOOTH if self._is_smooth else settings.AVERAGED
        tuning = settings.RELAXATION, averaged
        self.rows = Rows(self._split_matrix, inverse, *arrays, *tuning)  # type: ignore[call-arg, arg-type]


def _row_steps(squares: Floats, costs: RowCosts, step_scale: float) -> Floats:
    """σ at a step scale of 1, from each row's squared norm in τ.

    A row with only squared hinges should hold on to its activity no harder than its cost does.
    """
    asks, curvature = costs.asks_for_dose, costs.slopes[1].max(axis=1)
    typical = np.median(squares[asks] if asks.any() else squares)
    faint = settings.FAINT_ROW * (typical or squares.max() or 1)
    softness = np.divide(
        settings.SOFT_ROW_STEP / step_scale, curvature, out=0 * squares, where=costs.is_smooth
    )
    return np.asarray(settings.ROW_STEP * np.maximum(squares, faint) + softness)


def _inverse(matrix: NDArray[np.floating]) -> NDArray[np.floating]:
    """Of a positive definite matrix, which it overwrites."""
    is_single = matrix.dtype == np.float32
    potrf: Any = lapack.spotrf if is_single else lapack.dpotrf
    potri: Any = lapack.spotri if is_single else lapack.dpotri
    upper = potri(potrf(matrix.T, overwrite_a=True)[0], overwrite_c=True)[0]
    inverse: NDArray[np.floating] = np.add(upper, upper.T, order="C")
    inverse[np.diag_indices(len(inverse))] /= 2
    return inverse


def _singles(values: NDArray[np.floating]) -> Singles:
    singles = np.ascontiguousarray(values, np.float32)
    singles[np.abs(singles) < 1e-30] = 0  # denormals are slow
    return singles
