"""The linear solve inside each ADMM iteration, in its two forms. `admm` has the mathematics."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.models import settings
from beamtree.models.ascent import lane_cuts
from beamtree.models.ascent.admm import Iterates, Parabolas, Rows, iterate_columns, iterate_rows
from beamtree.models.ascent.lane_cuts import LaneCuts
from beamtree.models.ascent.projection import Columns, Polytopes
from beamtree.models.ascent.steps import row_steps
from beamtree.models.ascent.working_set import Layout
from beamtree.models.numeric.panels import Panels, pack, pack_rows, padded, rounded, unpacked
from beamtree.models.numeric.simd import Singles
from beamtree.models.numeric.sparse import ByRow, dense_part, lines_of
from beamtree.models.row_costs import RowCosts

_ENTRIES_AT_ONCE = 2_000_000  # of a dense block


class Iteration(NamedTuple):
    """A form of ADMM at one step scale."""

    rows: Rows
    parabolas: Parabolas | None = None  # only the column form has them

    def run(
        self,
        columns: Columns,
        polytopes: Polytopes,
        cuts: LaneCuts | None,
        state: Iterates,
        count: int,
    ) -> int:
        """So many iterations, after `begin_round`. Gives the number of panel rows multiplied."""
        rows, parabolas = self
        if cuts:
            lanes = state.x, state.point, state.is_fresh
            lane_cuts.start(cuts, rows.matrix, rows.inverse, columns.step, *lanes, not parabolas)
        if parabolas:
            return iterate_columns(rows, parabolas, columns, polytopes, cuts, state, count)
        return iterate_rows(rows, columns, polytopes, cuts, state, count)


class System(NamedTuple):
    """The working rows on the columns of a layout. The last `parabolas` rows each cost one."""

    layout: Layout
    by_row: ByRow  # over the model's columns
    matrix: Panels
    costs: RowCosts
    parabolas: int
    column_step: Floats  # τ, at a step scale of 1

    @property
    def height(self) -> int:
        return padded(max(len(self.costs), 1))


class LinearSolve(Protocol):
    size: int  # of the matrix that it inverts
    row_step: Floats  # σ, at a step scale of 1
    rescales_cheaply: bool  # a new step scale needs no new inverse

    def __init__(self, system: System, step_scale: float, clock: Clock) -> None: ...

    @staticmethod
    def entries(system: System) -> float:
        """Those that one iteration multiplies."""

    def iteration(self, step_scale: float, averaged: float) -> Iteration: ...


def cheaper_form(system: System) -> type[LinearSolve]:
    is_cheaper = ColumnForm.entries(system) < settings.COLUMN_FORM_COST * RowForm.entries(system)
    return ColumnForm if system.layout.may_invert and is_cheaper else RowForm


class RowForm:
    """K = (AτAᵀ + σ)⁻¹."""

    rescales_cheaply = True

    def __init__(self, system: System, step_scale: float, clock: Clock) -> None:
        self._matrix, self.size = system.matrix, system.height
        width, roots = system.layout.size, np.sqrt(system.column_step).astype(np.float32)
        gram = np.zeros((self.size, self.size), np.float32)
        at_once = padded(_ENTRIES_AT_ONCE // self.size)
        for first in range(0, width, at_once):
            clock.check()
            part = unpacked(system.matrix, self.size, first, min(at_once, width - first))
            part *= roots[first : first + at_once, None]
            gram += part.T @ part  # unlike SciPy's syrk, this lets other threads run
        spare = RowCosts.of(np.full(self.size - len(system.costs), -np.inf), np.inf)
        self._costs = RowCosts.joined([system.costs, spare])
        self.row_step = row_steps(gram.diagonal().astype(float), self._costs, step_scale)
        gram[np.diag_indices(self.size)] += self.row_step
        self._inverse = pack(_inverse(gram))

    @staticmethod
    def entries(system: System) -> float:
        return system.height**2 + 2 * system.matrix.values.size

    def iteration(self, step_scale: float, averaged: float) -> Iteration:
        inverse = self._inverse._replace(values=self._inverse.values / np.float32(step_scale))
        rows = _rows(self._matrix, inverse, self._costs, step_scale * self.row_step, averaged)
        return Iteration(rows)


class ColumnForm:
    """H = (Q + 1/τ + AᵀA/σ)⁻¹, where Q is the Hessian of the parabolas and A has the other rows."""

    rescales_cheaply = False

    def __init__(self, system: System, step_scale: float, clock: Clock) -> None:
        layout, matrix, costs = system.layout, system.by_row, system.costs
        self._layout, self._all_rows, self._clock = layout, system.matrix, clock
        self.size, count, split = layout.size, len(layout.source), len(costs) - system.parabolas
        squares = np.asarray(matrix.power(2)[:, layout.source] @ system.column_step[:count])
        self.row_step, self._costs = row_steps(squares, costs, step_scale), costs[:split]
        self._matrix = rounded(
            pack_rows(lines_of(matrix, np.arange(split)), layout.place, layout.size)
        )
        self._height, self._curvature = -costs.parabolas[0][split:], costs.parabolas[1][split:]
        self._splitting = self._gram(matrix, np.arange(split), 1 / self.row_step[:split])
        self._splitting[np.diag_indices(layout.size)] += 1 / system.column_step
        self._hessian = self._gram(matrix, np.arange(split, len(costs)), self._curvature)
        self._linear = np.zeros(layout.size)
        self._linear[:count] = np.asarray(np.pad(self._height, (split, 0)) @ matrix)[layout.source]

    @staticmethod
    def entries(system: System) -> float:
        split = 1 - system.parabolas / max(len(system.costs), 1)
        return system.layout.size**2 + 2 * system.matrix.values.size * split

    def iteration(self, step_scale: float, averaged: float) -> Iteration:
        self._clock.check()
        inverse = _inverse(self._hessian + self._splitting / step_scale)
        parts = self._height, self._curvature, inverse @ self._linear
        step = step_scale * self.row_step[: len(self._costs)]
        rows = _rows(self._matrix, pack(_singles(inverse)), self._costs, step, averaged)
        return Iteration(rows, Parabolas(self._all_rows, *map(_singles, parts)))

    def _gram(self, matrix: ByRow, rows: Ints, weights: Floats) -> Floats:
        source, gram = self._layout.source, np.zeros((self.size, self.size))
        count = len(source)
        for part in np.array_split(np.arange(len(rows)), len(rows) * count // _ENTRIES_AT_ONCE + 1):
            self._clock.check()
            dense = dense_part(matrix, rows[part], source) * np.sqrt(weights[part, None])
            gram[:count, :count] += dense.T @ dense
        return gram


def _rows(matrix: Panels, inverse: Panels, costs: RowCosts, step: Floats, averaged: float) -> Rows:
    steps, box, knots, prox = map(_singles, (step, *costs.prox_table(step)))
    return Rows(matrix, inverse, steps, box, knots, prox, settings.RELAXATION, averaged)


def _inverse(matrix: NDArray[np.floating]) -> NDArray[np.floating]:
    """Of a positive definite matrix. If rounding has cost it that, its diagonal is raised."""
    is_single = matrix.dtype == np.float32
    potrf: Any = lapack.spotrf if is_single else lapack.dpotrf
    potri: Any = lapack.spotri if is_single else lapack.dpotri
    diagonal, shift = np.diag_indices(len(matrix)), 10 * np.finfo(matrix.dtype).eps
    factor, failure = potrf(matrix.T)
    while failure and shift < 10:  # an inverse that is off only slows the ascent
        matrix[diagonal] *= 1 + shift
        (factor, failure), shift = potrf(matrix.T), 10 * shift
    upper = potri(factor, overwrite_c=True)[0]
    inverse: NDArray[np.floating] = np.add(upper, upper.T, order="C")
    inverse[diagonal] /= 2
    return inverse


def _singles(values: NDArray[np.floating]) -> Singles:
    singles = np.ascontiguousarray(values, np.float32)
    singles[np.abs(singles) < 1e-30] = 0  # denormals are slow
    return singles
