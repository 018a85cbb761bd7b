from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from beamtree.analysis.evaluation import evaluate
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Goal, LinearRow, Prescription
from beamtree.cases.sampling import keep_beams, keep_voxels
from beamtree.problem import Problem, phantom_problem
from beamtree.running.solve import solve
from beamtree.strategy import Strategy

ALONE = Strategy(workers=1)


@pytest.fixture(scope="module")
def problem():
    """Beam 3 is the cheapest, but it gives the target's second voxel half as much as the first."""
    dose = [[1, 1, 1], [1, 1, 0.5], [0.3, 0.2, 0.1]]
    case = Case.from_matrix(dose, [0, 1, 2], {"PTV": [0, 1], "Liver": [2]})
    return Problem(case, Prescription({"PTV": Goal(50, 60), "Liver": Goal(weight=1)}, 100), 1)


@pytest.fixture(scope="module")
def on_sample(problem):
    sample = keep_beams(keep_voxels(problem.case, [0, 2]), [1, 2])
    return solve(replace(problem, case=sample), ALONE)


def test_a_result_on_a_sample_is_mapped_to_the_full_case(problem, on_sample):
    found = evaluate(problem, on_sample)
    assert (on_sample.beams, found.beams) == ((2,), (3,))
    assert found.intensity == pytest.approx([0, 0, 50])
    assert found.objective == pytest.approx(5)
    assert list(map(str, found.violations)) == ["PTV: min_dose is broken in 1 voxel, by 25 Gy"]
    assert found.broken_voxels.tolist() == [1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda case: keep_beams(case, [0, 1]), "its beam 2 has columns that this case lacks"),
        (lambda case: replace(case, beam_gantry=[0, 120, 250]), "column 2 has another beam angle"),
        (lambda case: replace(case, source_columns=[0, 1, 2], source_column_count=9), "with 9"),
    ],
)
def test_a_result_with_other_columns_is_refused(problem, on_sample, change, message):
    with pytest.raises(InputError, match=message):
        evaluate(replace(problem, case=change(problem.case)), on_sample)


def test_beams_get_their_best_intensities(problem):
    own = {"max_intensity": [1, 45, 12], "cost": [9, 0.01, 0.02]}
    prescription = replace(problem.prescription, **own, rows=[LinearRow([7, 1, 1], lower=56.5)])
    found = evaluate(replace(problem, prescription=prescription), [3, 2])
    rows = [[-1, -1], [-1, -0.5], [1, 1]]
    best = linprog([0.21, 0.12], rows, [-56.5, -50, 60], bounds=[(0, 45), (0, 12)])
    assert found.feasible
    assert found.intensity == pytest.approx([0, *best.x])
    assert found.objective == pytest.approx(best.fun)


def test_beams_that_cannot_meet_the_limits_break_them_least(problem):
    (violation,) = evaluate(problem, [3]).violations
    assert (violation.limit, violation.excess) == ("min_dose", pytest.approx(20))


@pytest.mark.parametrize(
    ("beams", "message"), [([], "no beams"), ([4], "1 to 3"), ([0], "least 1")]
)
def test_bad_beams(problem, beams, message):
    with pytest.raises(InputError, match=message):
        evaluate(problem, beams)


def test_under_sbrt_max_intensity_bounds_apertures_and_not_beamlets():
    problem = phantom_problem(4, voxels=300, sbrt=3)
    result = solve(problem, ALONE)
    assert result.plan.intensity.max() > problem.prescription.max_intensity
    for found in evaluate(problem, result), evaluate(problem, result.beams):
        assert found.feasible
        assert found.objective == pytest.approx(result.objective, rel=1e-4)
        assert found.dose == pytest.approx(problem.case.dose @ found.intensity)
        assert np.isin([each["beam"] for each in found.apertures], result.beams).all()
    weaker = replace(problem, prescription=replace(problem.prescription, max_intensity=1))
    assert [broken.limit for broken in evaluate(weaker, result).violations] == ["max_intensity"]
