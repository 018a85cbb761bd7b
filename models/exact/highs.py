"""HiGHS's dual simplex, with arrays in and out and every return code checked."""

import math
from enum import Enum, auto
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import Floats
from beamtree.bnb.limits import Clock
from beamtree.models.numeric.sparse import Indices

Statuses = NDArray[np.int8]
RowEntries = tuple[Indices, Indices, Floats]  # starts, columns and values, as in CSR
AT_LOWER, BASIC, AT_UPPER = 0, 1, 2

_STATUSES = np.array(
    [
        highspy.HighsBasisStatus.kLower,
        highspy.HighsBasisStatus.kBasic,
        highspy.HighsBasisStatus.kUpper,
    ],
    dtype=object,
)
# The caller scales; on dense rows, presolve and steepest edge cost more than they save.
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "solver": "simplex",
    "threads": 1,  # else its first run starts one for every second core
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
    "small_matrix_value": 1e-12,
}


class LpStatus(Enum):
    OPTIMAL = auto()
    CUT_OFF = auto()  # the objective passed the cutoff, at a point that is no solution
    FAILED = auto()  # says nothing about the LP


_LP_STATUSES = {
    highspy.HighsModelStatus.kOptimal: LpStatus.OPTIMAL,
    highspy.HighsModelStatus.kObjectiveBound: LpStatus.CUT_OFF,
}


class Point(NamedTuple):
    columns: Floats
    rows: Floats
    row_duals: Floats


class Simplex:
    """One LP, in one thread at a time."""

    def __init__(self, clock: Clock, tolerance: float | None = None) -> None:
        """A `tolerance` replaces HiGHS's own, on rows and on reduced costs."""
        self._clock = clock
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in _OPTIONS.items():
            self._set(name, value)
        for side in ("primal", "dual") if tolerance else ():
            self._set(f"{side}_feasibility_tolerance", tolerance or 0.0)
        self._highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(clock.expired))
        self._has_own_scheduler = True
        self.pivots = 0

    def load(self, cost: Floats, lower: Floats, upper: Floats) -> None:
        """The columns, before any row."""
        none = np.zeros(0, np.int32)
        _check(self._highs.addCols(len(cost), cost, lower, upper, 0, none, none, np.zeros(0)))

    def add_rows(self, rows: RowEntries, lower: Floats, upper: Floats) -> None:
        _check(self._highs.addRows(len(lower), lower, upper, len(rows[2]), *rows))

    def set_cost(self, column: int, cost: float) -> None:
        _check(self._highs.changeColCost(column, cost))

    def set_basis(self, columns: Statuses, rows: Statuses) -> None:
        """HiGHS repairs one with too many or too few basic variables."""
        basis = highspy.HighsBasis()
        basis.col_status = _STATUSES[columns].tolist()
        basis.row_status = _STATUSES[rows].tolist()
        basis.alien = bool((columns == BASIC).sum() != (rows != BASIC).sum())
        basis.valid = True
        _check(self._highs.setBasis(basis))

    def basic(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The basic columns and the basic rows."""
        status, variables = self._highs.getBasicVariables()  # type: ignore[attr-defined]
        _check(status)
        return variables[variables >= 0], -1 - variables[variables < 0]

    def run(self, cutoff: float = math.inf) -> LpStatus:
        """Solve from the current basis, and failing that from none. May raise Stopped."""
        self._set("objective_bound", cutoff)
        status = self._run()
        if status is LpStatus.FAILED:
            _check(self._highs.clearSolver())
            self._set("simplex_scale_strategy", 2)
            status = self._run()
            self._set("simplex_scale_strategy", 0)
        return status

    def point(self) -> Point:
        solution = self._highs.getSolution()
        return Point(*map(np.array, (solution.col_value, solution.row_value, solution.row_dual)))

    def _run(self) -> LpStatus:
        code = self._highs.run()
        if self._highs.getModelStatus() == highspy.HighsModelStatus.kNotset:
            self._set("threads", 0)  # the caller's own use of HiGHS has fixed their number
            self._has_own_scheduler = False
            code = self._highs.run()
        if self._has_own_scheduler:  # or it would fix that number for the caller, in this thread
            highspy.Highs.resetGlobalScheduler(True)
        self._clock.check()
        self.pivots += max(self._highs.getInfo().simplex_iteration_count, 0)
        if code == highspy.HighsStatus.kError:
            return LpStatus.FAILED
        return _LP_STATUSES.get(self._highs.getModelStatus(), LpStatus.FAILED)

    def _set(self, name: str, value: bool | int | float | str) -> None:
        _check(self._highs.setOptionValue(name, value))


def _check(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused a call")
