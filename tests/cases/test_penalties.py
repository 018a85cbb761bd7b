import json

import numpy as np
import pytest
from scipy import sparse

from beamtree.cases.audit import audit
from beamtree.cases.case_file import write_case
from beamtree.cases.errors import InputError
from beamtree.cases.fingerprint import prescription_fingerprint
from beamtree.cases.plan_file import read_plan
from beamtree.cases.prescription import Goal, LinearRow, Penalty, Prescription
from beamtree.cases.prescription_data import prescription_from_dict, prescription_to_dict
from tests.cases.small import small_case

CASE = small_case()
INTENSITY = [40, 32, 8]  # PTV 56 and 42 Gy; the cord 14 Gy in a quarter of it and 4 Gy elsewhere
STEPS = [[1, -1, 0], [0, 1, -1]]  # 8 and 24
PLAN = """
case = "case.npz"
constant = -3
cost = { file = "terms.npz", array = "cost" }

[structures.PTV]
squared_deviation = { dose = "50 Gy", weight = 2 }
squared_underdose = { dose = { file = "terms.npz", array = "painted" }, weight = 1 }
mean_underdose = { dose = 50, weight = 7 }
min_dose_weight = 0.5

[structures."Rückenmark"]
squared_overdose = [{ dose = 10, weight = 1 }, { dose = 2, weight = 1, by_volume = false }]
overdose = [{ dose = 6, weight = 3 }, { dose = 0, weight = 0 }]
mean_squared_deviation = { dose = 8.5, weight = 5 }

[[rows]]
name = "steps"
coefficients = { file = "terms.npz", array = "steps" }
upper = [10, 20]
squared_deviation = { dose = 0, weight = 0.5 }
underdose = { dose = [9, -1], weight = 4 }
peak = { dose = [0, 20], weight = 2 }
"""
COSTS = {
    "PTV: min_dose_weight": -21,
    "PTV: squared_deviation": 2 * (36 + 64) / 2,
    "PTV: squared_underdose": 16 / 2,
    "PTV: mean_underdose": 7,
    "Rückenmark: overdose 1": 3 * 8 / 4,
    "Rückenmark: squared_overdose 1": 16 / 4,
    "Rückenmark: squared_overdose 2": (144 + 4) / 2,
    "Rückenmark: mean_squared_deviation": 5 * 4,
    "row steps: underdose": 4,
    "row steps: squared_deviation": (64 + 576) / 2,
    "row steps: peak": 16,
    "cost": 8,
    "constant": -3,
}


def read(folder, text=PLAN):
    steps = sparse.csr_array(STEPS)
    parts = {f"steps_{key}": getattr(steps, key) for key in ("data", "indices", "indptr", "shape")}
    np.savez(folder / "terms.npz", cost=[0, 0, 1], painted=[60, 40], **parts)
    write_case(CASE, folder / "case.npz")
    (folder / "plan.toml").write_text(text, encoding="utf-8")
    return read_plan(folder / "plan.toml").prescription


def test_each_term_costs_what_was_worked_by_hand_also_after_storing(tmp_path):
    given = read(tmp_path)
    stored = prescription_from_dict(json.loads(json.dumps(prescription_to_dict(given))))
    assert prescription_fingerprint(stored) == prescription_fingerprint(given)
    for prescription in given, stored:
        result = audit(CASE, prescription, INTENSITY)
        assert result.costs == pytest.approx(COSTS)
        assert result.objective == pytest.approx(sum(COSTS.values()))
        assert list(map(str, result.violations)) == ["row steps is broken by 4"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("weight = 1, by", "weight = -1, by", "'Rückenmark': squared_overdose 2: weight must not"),
        ('"50 Gy"', "[1, 2, 3]", "squared_deviation of 'PTV' has 3 values for 2 voxels"),
        ('"50 Gy"', "-1", "'PTV': the dose of squared_deviation must not be negative"),
        ("dose = 8.5", "dose = [8, 9]", "mean_squared_deviation must be a number"),
        ("[9, -1]", "[9]", "'steps': the dose of underdose has 1 values for 2 rows"),
        ('"painted"', '"paint"', "terms.npz: unknown array 'paint'; did you mean 'painted'"),
        ('array = "steps"', 'array = "painted"', "'steps': upper has 2 values for 1 rows"),
        (
            "constant = -3",
            'departures = { term = "", measure = "Max", row = "step" }',
            "did you mean 'steps'",
        ),
        (', array = "cost"', "", "cost: name an array as"),
    ],
)
def test_a_bad_term_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, PLAN.replace(old, new))


def test_one_penalty_reads_back_as_a_penalty():
    assert Goal(overdose=[Penalty(3, 4)]).overdose == Penalty(3, 4)
    assert Penalty([1, 2], 3) == Penalty(np.array([1, 2]), 3) != Penalty([1, 3], 3)


@pytest.mark.parametrize("term", [Penalty(0, 1), Penalty(50, 0)])
def test_a_penalty_that_zero_dose_meets_makes_no_target(term):
    with pytest.raises(InputError, match="nothing asks for dose"):
        Prescription({"PTV": Goal(squared_deviation=term, squared_overdose=Penalty(50, 1))})


@pytest.mark.parametrize("form", [np.array, sparse.coo_array, sparse.csc_matrix])
def test_rows_follow_a_change_of_variables(form):
    rows = LinearRow(form(STEPS), overdose=Penalty(0, 1)), LinearRow([1, 2, 3], upper=1)
    opening = sparse.csc_array([[1.0, 0], [1, 0], [0, 1]])
    pooled = Prescription({"PTV": Goal(1)}, rows=rows, cost=[1, 1, 1]).in_columns(opening)
    assert [row.matrix.toarray().tolist() for row in pooled.rows] == [[[0, 0], [1, -1]], [[3, 3]]]
    assert pooled.cost.tolist() == [2, 1]


def test_a_bare_number_for_a_penalty_is_shown_the_form(tmp_path):
    with pytest.raises(InputError, match=r"squared_deviation must be \{ dose = ..., weight = "):
        read(tmp_path, 'case = "case.npz"\nstructures.PTV.squared_deviation = 50')
