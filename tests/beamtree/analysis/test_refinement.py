from dataclasses import replace

import numpy as np
import pytest

from beamtree.analysis.refinement import refine
from beamtree.bnb.limits import Limits
from beamtree.cases.audit import audit
from beamtree.cases.prescription import Penalty, TailLimit
from beamtree.models.formulation.sample import sampled_relaxation
from beamtree.problem import phantom_problem
from beamtree.running.solve import solve
from beamtree.strategy import Strategy

ALONE = Strategy(workers=1)
PLAIN = phantom_problem(3, voxels=400, beamlet_size=25, gantry=np.arange(7) * 50)


def changed(name, **terms):
    goals = PLAIN.prescription.structures
    goals = goals | {name: replace(goals[name], **terms)}
    return replace(PLAIN, prescription=replace(PLAIN.prescription, structures=goals))


PROBLEMS = {
    "plain": PLAIN,
    "no M": replace(PLAIN, prescription=replace(PLAIN.prescription, max_intensity=None)),
    "mean limit": changed("PTV", max_mean_dose=54),
    "whole structure": changed("Liver", overdose=Penalty(10, 1), hot_tails=[TailLimit(50, 50)]),
    "each voxel": changed(
        "PTV", min_dose=np.linspace(45, 50, len(PLAIN.case.structures["PTV"].voxels))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_refining_reaches_the_full_cases_optimum(problem):
    refined, direct = refine(problem, ALONE, sample=10), solve(problem, ALONE)
    assert refined.status == direct.status == "optimal"
    assert refined.evaluation.objective == pytest.approx(direct.objective, rel=2e-4)
    assert refined.bound == pytest.approx(direct.objective, rel=2e-4)
    assert audit(problem.case, problem.prescription, refined.evaluation.intensity).feasible
    assert refined.rounds[0].broken > refined.rounds[-1].broken == 0
    assert refined.rounds[-1].voxels < problem.case.dose.shape[0]


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_a_sample_has_the_full_cases_objective(problem):
    x = np.random.default_rng(0).random(problem.case.dose.shape[1]) * 10
    sample = sampled_relaxation(problem.case, problem.prescription, np.arange(0, 300, 30))
    full = audit(problem.case, problem.prescription, x)
    assert audit(*sample, x).objective == pytest.approx(full.objective, rel=1e-12)


@pytest.mark.slow
def test_apertures_come_from_the_full_case():
    problem = phantom_problem(4, voxels=300, sbrt=3)
    found = refine(problem, ALONE, sample=10).evaluation
    assert found.objective == pytest.approx(solve(problem, ALONE).objective, rel=2e-4)
    assert found.apertures


def test_an_infeasible_problem_is_explained():
    refined = refine(replace(PLAIN, max_beams=1), ALONE, sample=10)
    assert (refined.status, refined.evaluation) == ("infeasible", None)
    assert refined.explanation.startswith("Too few beams")


def test_a_spent_time_limit_proves_nothing():
    refined = refine(PLAIN, ALONE, Limits(seconds=1e-9), sample=10)
    assert (refined.status, len(refined.rounds)) == ("time_limit", 1)
