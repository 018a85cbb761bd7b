import numpy as np
import pytest
from scipy import sparse

from beamtree import Case, Goal, InputError, LinearRow, Penalty, Prescription
from beamtree.cases import tolerances
from beamtree.cases.audit import audit

DOSE = np.array([[0.4, 0.4, 0.4, 0], [0.1, 0.2, 0.3, 0]])
UNITS = [1e-4, 1.0, 1e4]


def broken(x, unit=1.0, **more):
    case = Case.from_matrix(DOSE * unit, [0, 1, 2, 0], {"PTV": [0]})
    found = audit(case, Prescription({"PTV": Goal(40)}, **more), np.divide(x, unit))
    return [violation.limit for violation in found.violations]


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_row_is_judged_alike_in_any_unit_and_whatever_else_the_plan_holds(unit, scale):
    rows = [LinearRow(np.array([scale * unit, 0, 0, 0]), upper=125 * scale, name="r")]
    for idle in 0, 1e12:
        assert broken([125 + 2e-5, 0, 0, idle], unit, rows=rows) == []
        assert broken([125 + 3e-5, 0, 0, idle], unit, rows=rows) == ["row r"]


@pytest.mark.parametrize("unit", UNITS)
def test_m_and_zero_are_judged_alike_in_any_unit(unit):
    assert broken([125.0001, -2e-5, 0, 0], unit, max_intensity=125 / unit) == []
    assert broken([125.0002, 0, 0, 0], unit, max_intensity=125 / unit) == ["max_intensity"]
    with pytest.raises(InputError, match="intensity"):
        broken([125, -3e-5, 0, 0], unit)


def test_each_column_may_have_a_unit_of_its_own():
    rng = np.random.default_rng(0)
    dose, rows, cost = rng.random((5, 6)), rng.normal(size=(3, 6)), rng.normal(size=6)

    def judged(scale):
        units = tolerances.intensity_units(sparse.csc_array(dose * scale))
        row = LinearRow(rows * scale, peak=Penalty(1, 2), squared_overdose=Penalty(0, 3))
        asked = Prescription({"PTV": Goal(40)}, None, [row], cost * scale)
        cut = tolerances.cut_tolerance([5], rows[0] * scale, units)
        floor = tolerances.objective_floor(asked, units)
        return [*tolerances.row_tolerances(row.matrix, units), cut, floor]

    assert judged(10 ** rng.uniform(-4, 4, 6)) == pytest.approx(judged(1.0), rel=1e-12)


def test_a_big_m_hides_no_violation():
    assert tolerances.cut_tolerance([1, 1e7]) == pytest.approx(1e-2)
    assert tolerances.cut_tolerance([1e7], [1], [2]) == pytest.approx(2.1e-5)
    assert tolerances.cut_tolerance([], [1, 1e9], [1, 1]) == pytest.approx(1e-2)


def test_an_empty_row_is_forgiven_nothing():
    rows = np.array([[0, 0], [3, 4], [0, 0]])
    assert tolerances.row_units(rows, np.ones(2)).tolist() == [0, 5, 0]


def test_a_plan_can_be_judged_under_another_dose_matrix():
    case, asked = Case.from_matrix(DOSE, [0, 1, 2, 0], {"PTV": [0]}), {"PTV": Goal(50, weight=1)}
    found = audit(case, Prescription(asked), [125, 0, 0, 0], dose_matrix=0.9 * case.dose)
    assert (found.objective, found.violations[0].excess) == pytest.approx((45, 5))
    with pytest.raises(InputError, match="shape"):
        audit(case, Prescription(asked), [125, 0, 0, 0], dose_matrix=DOSE[:, :3])
