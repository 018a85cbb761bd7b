"""How far a plan may miss a row and still be accepted: the solver's share of each tolerance."""

from weakref import WeakKeyDictionary

from beamtree.bnb.arrays import Floats
from beamtree.bnb.rows import TOLERANCE, Row
from beamtree.cases.tolerances import DOSE, SOLVER_SHARE, cut_tolerance

DOSE_TOLERANCE = SOLVER_SHARE * DOSE  # Gy


class CutUnits:
    """The search's `UnitOf`. `x_units` has the value of each x that is worth 1 Gy."""

    def __init__(self, x_units: Floats) -> None:
        self._x_units = x_units
        self._known: WeakKeyDictionary[Row, float] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[object, ...]:
        return CutUnits, (self._x_units,)

    def __call__(self, row: Row) -> float:
        if not row.is_on_x:
            return row.units[0]
        if (unit := self._known.get(row)) is None:
            at, by = row.x_terms
            allowed = SOLVER_SHARE * cut_tolerance(row.y_terms[1], by, self._x_units[at])
            unit = self._known[row] = allowed / TOLERANCE
        return unit
