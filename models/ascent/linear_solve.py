"""The linear solve inside each ADMM iteration, in its two forms. `admm` has the mathematics."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.models import settings
from beamtree.models.ascent import lane_cuts, lane_measures
from beamtree.models.ascent.admm import Iterates, Parabolas, Rows, iterate_columns, iterate_rows
from beamtree.models.ascent.lane_cuts import LaneCuts
from beamtree.models.ascent.lane_measures import LaneMeasures
from beamtree.models.ascent.projection import Columns, Polytopes
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.ascent.steps import row_steps
from beamtree.models.ascent.working_set import Layout
from beamtree.models.numeric.panels import Panels, first_rows, pack_symmetric, padded, unpacked
from beamtree.models.numeric.simd import Singles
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
        measures: LaneMeasures | None = None,
    ) -> int:
        """So many iterations, after `begin_round`. Gives the number of panel rows multiplied."""
        rows, parabolas = self
        if measures:
            lane_measures.begin_round(measures, rows.step, state.pi, state.is_fresh)
        if cuts:
            lanes = state.x, state.point, state.is_fresh
            lane_cuts.start(cuts, rows.matrix, rows.inverse, columns.step, *lanes, not parabolas)
        if parabolas:
            return iterate_columns(
                rows, parabolas, columns, polytopes, cuts, measures, state, count
            )
        return iterate_rows(rows, columns, polytopes, cuts, measures, state, count)


class KnownParabolas:
    """The Hessian of some rows that each cost a parabola, on the most columns that it was made for.

    Renewals seldom change these rows, and a subtree's Hessian is a block of its parent's.
    """

    def __init__(self) -> None:
        self._known: tuple[Floats, Ints, Floats, Floats] | None = None

    def get(self, ids: Floats, layout: Layout) -> tuple[Floats, Floats] | None:
        """Q and q in the order of the layout, if they are known."""
        if (known := self._known) is None or not np.array_equal(known[0], ids):
            return None
        if (at := known[1][layout.source]).min(initial=0) < 0:
            return None
        hessian, count = np.zeros((layout.size, layout.size)), len(at)
        hessian[:count, :count] = known[2].take(at, axis=0).take(at, axis=1)
        return hessian, layout.padded(known[3][at], 0)

    def put(self, ids: Floats, layout: Layout, hessian: Floats, linear: Floats) -> None:
        known = self._known
        if known is None or len(linear) > len(known[3]) or not np.array_equal(known[0], ids):
            self._known = ids, layout.place, hessian, linear


class System(NamedTuple):
    """The working rows on the columns of a layout, both filled up to whole panels."""

    matrix: Panels
    height: int
    rows: RowSet
    layout: Layout
    column_step: Floats  # τ, at a step scale of 1
    row_step_factor: Floats
    known: KnownParabolas

    @property
    def width(self) -> int:
        return len(self.column_step)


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
        width, roots = system.width, np.sqrt(system.column_step).astype(np.float32)
        gram = np.zeros((self.size, self.size), np.float32)
        at_once = padded(_ENTRIES_AT_ONCE // self.size)
        for first in range(0, width, at_once):
            clock.check()
            part = unpacked(system.matrix, self.size, first, min(at_once, width - first))
            part *= roots[first : first + at_once, None]
            gram += part.T @ part  # unlike SciPy's syrk, this lets other threads run
        self._costs = system.rows.costs.padded(self.size)
        self.row_step = row_steps(gram.diagonal().astype(float), self._costs, step_scale)
        self.row_step[: len(system.rows)] *= system.row_step_factor
        gram[np.diag_indices(self.size)] += self.row_step
        self._inverse = pack_symmetric(_inverse(gram))

    @staticmethod
    def entries(system: System) -> float:
        return system.height**2 + 2 * system.matrix.entries

    def iteration(self, step_scale: float, averaged: float) -> Iteration:
        inverse = self._inverse._replace(values=self._inverse.values / np.float32(step_scale))
        rows = _rows(self._matrix, inverse, self._costs, step_scale * self.row_step, averaged)
        return Iteration(rows)


class ColumnForm:
    """H = (Q + 1/τ + AᵀA/σ)⁻¹, where Q is the Hessian of the parabolas and A has the other rows."""

    rescales_cheaply = False

    def __init__(self, system: System, step_scale: float, clock: Clock) -> None:
        costs, self._clock, self.size = system.rows.costs, clock, system.width
        split = len(costs) - system.rows.parabolas
        self._all_rows, self._matrix = system.matrix, first_rows(system.matrix, split)
        dense = unpacked(system.matrix, system.height, 0, self.size)[:, : len(costs)]
        squares = np.einsum("j,jk,jk->k", system.column_step.astype(np.float32), dense, dense)
        self.row_step = row_steps(squares.astype(float), costs, step_scale) * system.row_step_factor
        self._costs = costs[:split]
        self._height, self._curvature = -costs.parabolas[0][split:], costs.parabolas[1][split:]
        # A worst case's weights change the curvatures of the same rows.
        ids, layout = (
            np.append(self._curvature, system.rows.ids[split:]).astype(float),
            system.layout,
        )
        if (known := system.known.get(ids, layout)) is None:
            # The parabolas' multipliers must leave almost no reduced cost, which takes float64.
            roots = np.sqrt(self._curvature)
            parabolas = dense[:, split:] * roots
            known = self._gram(parabolas), parabolas @ (self._height / roots)
            system.known.put(ids, layout, *known)
        self._hessian, self._linear = known
        dense[:, :split] /= _singles(np.sqrt(self.row_step[:split]))
        self._splitting = self._gram(dense[:, :split])
        self._diagonal = 1 / system.column_step

    @staticmethod
    def entries(system: System) -> float:
        split = 1 - system.rows.parabolas / max(len(system.rows), 1)
        return system.width**2 + 2 * system.matrix.entries * split

    def iteration(self, step_scale: float, averaged: float) -> Iteration:
        self._clock.check()
        system = np.multiply(self._splitting, 1 / step_scale, dtype=float)
        system += self._hessian
        system[np.diag_indices(self.size)] += self._diagonal / step_scale
        inverse = _inverse(system)
        parts = self._height, self._curvature, blas.dsymv(1.0, inverse.T, self._linear)
        step = step_scale * self.row_step[: len(self._costs)]
        rows = _rows(
            self._matrix, pack_symmetric(inverse.astype(np.float32)), self._costs, step, averaged
        )
        return Iteration(rows, Parabolas(self._all_rows, *map(_singles, parts)))

    def _gram(self, columns: NDArray[Any]) -> NDArray[Any]:
        self._clock.check()
        return np.asarray(columns @ columns.T)


def _rows(matrix: Panels, inverse: Panels, costs: RowCosts, step: Floats, averaged: float) -> Rows:
    steps, box, knots, prox = map(_singles, (step, *costs.prox_table(step)))
    return Rows(matrix, inverse, steps, box, knots, prox, settings.RELAXATION, averaged)


def _inverse(matrix: NDArray[Any]) -> NDArray[Any]:
    """Its entries on and below the diagonal, for a positive definite matrix.

    If rounding has cost the matrix that property, its diagonal is raised.
    """
    is_single = matrix.dtype == np.float32
    potrf: Any = lapack.spotrf if is_single else lapack.dpotrf
    potri: Any = lapack.spotri if is_single else lapack.dpotri
    (factor, failure), shift = potrf(matrix.T, clean=False), 10 * np.finfo(matrix.dtype).eps
    while failure and shift < 10:  # an inverse that is off only slows the ascent
        matrix[np.diag_indices(len(matrix))] *= 1 + shift
        (factor, failure), shift = potrf(matrix.T, clean=False), 10 * shift
    return np.ascontiguousarray(potri(factor, overwrite_c=True)[0].T)


def _singles(values: NDArray[np.floating]) -> Singles:
    singles = np.ascontiguousarray(values, np.float32)
    singles[np.abs(singles) < 1e-30] = 0  # denormals are slow
    return singles
