"""Problems of awkward shape or scale."""

from dataclasses import replace

import numpy as np
import pytest

from beamtree import Case, Goal, Prescription, Problem
from tests.oracles import (
    VOXELS,
    Enumeration,
    enumerated,
    random_problem,
    roomy_problem,
    with_columns,
    with_goal,
    with_prescription,
)
from tests.solver.checks import FEASIBLE, SEEDS, check_bounds, check_solves


def duplicate_beams(problem, rng):
    """Four beams twice over, so that every plan has ties."""
    own = problem.case.beamlet_beam < 4
    dose, owners = problem.case.dose.toarray()[:, own], problem.case.beamlet_beam[own]
    twice = with_columns(problem, np.hstack([dose, dose]), [*owners, *owners + 4])
    return with_goal(twice, "Target", max_dose=100)


def zero_objective(problem, rng):
    return with_goal(with_goal(problem, "Organ", weight=0), "Body", weight=0)


def beams_without_columns(problem, rng):
    """The first, the last and one between."""
    case, owners = problem.case, problem.case.beamlet_beam
    gantry = np.arange(case.beam_count + 3) * 10
    case = Case.from_matrix(case.dose, owners + 1 + (owners > 3), VOXELS, gantry=gantry)
    return replace(problem, case=case)


def columns_without_dose(problem, rng):
    dose = problem.case.dose.toarray()
    return with_columns(
        problem, dose * (rng.random(dose.shape[1]) > 0.1), problem.case.beamlet_beam
    )


def m_by_beam(problem, rng):
    most = rng.choice([10.0, 30, 300], problem.case.beam_count)
    return with_prescription(problem, max_intensity=most)


def no_m(problem, rng):
    return with_prescription(problem, max_intensity=None)


def negative_costs(problem, rng):
    return with_prescription(problem, cost=rng.uniform(-1.5, 0.5, problem.case.dose.shape[1]))


ODDITIES = [
    duplicate_beams,
    zero_objective,
    beams_without_columns,
    columns_without_dose,
    m_by_beam,
    no_m,
    negative_costs,
]


@pytest.mark.slow
@pytest.mark.parametrize("change", ODDITIES)
@pytest.mark.parametrize("seed", FEASIBLE[:2])
def test_an_odd_problem(seed, change):
    problem = change(random_problem(seed), np.random.default_rng(seed))
    oracle = Enumeration(problem)
    for bounding in "ascent", "lp":
        check_bounds(check_solves(problem, bounding, oracle.best())[1], oracle)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.parametrize("seed", SEEDS[:4])
def test_the_unit_of_intensity_changes_nothing(seed, scale, bounding):
    problem = random_problem(seed)
    problem = with_columns(problem, problem.case.dose * scale, problem.case.beamlet_beam)
    problem = with_prescription(problem, max_intensity=problem.prescription.max_intensity / scale)
    check_bounds(check_solves(problem, bounding, enumerated(seed).best())[1], enumerated(seed))


@pytest.mark.parametrize("seed", FEASIBLE)
def test_the_order_of_columns_changes_nothing(seed, bounding):
    problem = random_problem(seed)
    order = np.random.default_rng(seed).permutation(problem.case.dose.shape[1])
    problem = with_columns(problem, problem.case.dose[:, order], problem.case.beamlet_beam[order])
    check_solves(problem, bounding, enumerated(seed).best())


@pytest.mark.parametrize("seed", FEASIBLE)
def test_doubling_every_voxel_of_an_organ_changes_nothing(seed, bounding):
    problem = random_problem(seed)
    dose, organ = problem.case.dose.toarray(), list(VOXELS["Organ"])
    voxels = VOXELS | {"Organ": [*organ, *range(len(dose), len(dose) + len(organ))]}
    case = Case.from_matrix(np.vstack([dose, dose[organ]]), problem.case.beamlet_beam, voxels)
    check_solves(replace(problem, case=case), bounding, enumerated(seed).best())


@pytest.mark.slow
@pytest.mark.parametrize("most", [1e6, 1e9])
@pytest.mark.parametrize("seed", FEASIBLE[:2])
def test_a_huge_m_that_is_not_tightened(seed, most):
    problem = with_prescription(random_problem(seed), max_intensity=most)
    oracle = Enumeration(problem)
    for bounding in "ascent", "lp":
        check_bounds(check_solves(problem, bounding, oracle.best(), tighten=False)[1], oracle)


@pytest.mark.parametrize("max_beams", [7, 50])
def test_a_plan_may_use_fewer_beams(max_beams, bounding):
    problem = replace(roomy_problem(FEASIBLE[0]), max_beams=max_beams)
    result, _ = check_solves(problem, bounding, Enumeration(problem).best())
    used = np.unique(problem.case.beamlet_beam[result.plan.intensity > 0]) + 1
    assert list(result.beams) == used.tolist() and len(used) < max_beams


def two_voxels(dose, owners, most=100, **settings):
    case = Case.from_matrix(dose, owners, {"Target": [0], "Organ": [1]})
    goals = {"Target": Goal(min_dose=50, max_dose=60), "Organ": Goal(weight=1)}
    return Problem(case, Prescription(goals, most), max_beams=1, **settings)


def test_one_beam(bounding):
    check_solves(two_voxels([[1, 1], [0.1, 0.5]], [0, 0], most=30), bounding, 30 * 0.1 + 20 * 0.5)


@pytest.mark.parametrize(("most", "optimum"), [(100, 12.5), (25, 12.5), (24.99, np.inf)])
def test_one_beamlet(most, optimum, bounding):
    check_solves(two_voxels([[2], [0.5]], [0], most), bounding, optimum)


@pytest.mark.parametrize("closed", [0, 1, 2])
def test_a_closed_beam_does_not_leak_its_last_and_best_beamlet(closed, bounding):
    dose = np.array([[1.0] * 6, [0.5] * 6])
    dose[1, 2 * closed + 1] = 1e-4
    owners = [0, 0, 1, 1, 2, 2]
    assert check_solves(two_voxels(dose, owners), bounding, 50e-4)[0].beams == (closed + 1,)
    check_solves(two_voxels(dose, owners, forbid=[closed + 1]), bounding, 25)
    check_solves(two_voxels(dose, owners, require=[(closed + 1) % 3 + 1]), bounding, 25)
    dose[0, 2 * closed : 2 * closed + 2] = 0.2  # now too weak alone, so the search must close it
    check_solves(two_voxels(dose, owners), bounding, 25)
