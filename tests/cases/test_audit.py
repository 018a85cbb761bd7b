import pytest

from beamtree.cases.audit import audit
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Goal, LinearRow, Penalty, Prescription, TailLimit
from tests.cases.small import small_case

CASE = small_case()
INTENSITY = [40, 32, 8]  # PTV 56 and 42 Gy; the cord 14 Gy in a quarter of it and 4 Gy elsewhere


def test_every_term_of_the_objective():
    target = Goal(weight=1, underdose=Penalty(50, 10))
    cord = Goal(weight=2, max_dose_weight=3, overdose=Penalty(6, 100))
    result = audit(
        CASE, Prescription({"PTV": target, "Rückenmark": cord}, cost=[0, 0, -1]), INTENSITY
    )
    assert result.objective == pytest.approx(49 + 10 * 4 + 2 * 6.5 + 3 * 14 + 100 * 2 - 8)
    assert result.feasible


def test_every_kind_of_broken_limit():
    target = Goal(50, [55, 60], min_mean_dose=51, cold_tails=[TailLimit(50, 45)])
    cord = Goal(max_dose=3, max_mean_dose=6, hot_tails=[TailLimit(50, 5)])
    rows = [LinearRow([1, -1, 0], upper=1, name="a"), LinearRow([1, 0, 0], lower=40, name="b")]
    prescription = Prescription({"PTV": target, "Rückenmark": cord}, [40, 30], rows)
    broken = audit(CASE, prescription, INTENSITY).violations
    assert [(v.structure, v.limit, v.excess, v.voxels.tolist()) for v in broken] == [
        ("PTV", "min_dose", 8, [1]),
        ("PTV", "max_dose", 1, [0]),
        ("PTV", "min_mean_dose", 2, []),
        ("PTV", "cold_tails (50%)", 3, []),
        ("Rückenmark", "max_dose", 11, [2, 3]),
        ("Rückenmark", "max_mean_dose", 0.5, []),
        ("Rückenmark", "hot_tails (50%)", 4, []),
        (None, "max_intensity", 2, []),
        (None, "row a", 7, []),
    ]
    assert str(broken[4]) == "Rückenmark: max_dose is broken in 2 voxels, by up to 11 Gy"
    assert str(broken[8]) == "row a is broken by 7"


@pytest.mark.parametrize(("shortfall", "feasible"), [(0.9e-5, True), (1.1e-5, False)])
def test_the_tolerance(shortfall, feasible):
    assert audit(CASE, Prescription({"PTV": Goal(42 + shortfall)}), INTENSITY).feasible is feasible


@pytest.mark.parametrize("intensity", [[1, 2], [1, 2, float("nan")], [1, 2, -1]])
def test_what_is_no_plan(intensity):
    with pytest.raises(InputError, match="intensity"):
        audit(CASE, Prescription({"PTV": Goal(1)}), intensity)
