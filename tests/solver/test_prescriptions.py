"""Each richer term agrees with the HiGHS MIP solver on the textbook model."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from beamtree import LinearRow, Penalty, TailLimit
from beamtree.cases.case import Structure
from scripts.textbook import solve_with_highs, solve_with_scip, textbook_mip
from tests.oracles import (
    Enumeration,
    enumerated,
    random_problem,
    ring_windows,
    roomy_problem,
    with_goal,
    with_prescription,
)
from tests.solver.checks import FEASIBLE, SEEDS, check_solves

pytestmark = pytest.mark.slow

RAMP = np.linspace(0, 1, 12)
GOALS = {
    "max_mean_dose": ("Target", {"max_mean_dose": 54}),
    "min_mean_dose": ("Target", {"min_mean_dose": 64}),
    "max_dose_weight": ("Organ", {"max_dose_weight": 0.7}),
    "overdose": ("Organ", {"overdose": Penalty(20, 3)}),
    "underdose": ("Target", {"underdose": Penalty(60, 2)}),
    "underdose alone": ("Target", {"min_dose": 0, "underdose": Penalty(50, 0.6)}),
    "hot_tails": ("Target", {"hot_tails": [TailLimit(30, 66), TailLimit(100, 60)]}),
    "cold_tails": ("Target", {"cold_tails": [TailLimit(30, 54)]}),
    "cold tail alone": ("Target", {"min_dose": 0, "cold_tails": [TailLimit(60, 50)]}),
    "voxel limits": ("Target", {"min_dose": 40 + 15 * RAMP, "max_dose": 90 - 15 * RAMP}),
}
TERMS = [*GOALS, "rows", "cost", "M by beam", "volumes"]


def with_term(problem, term, rng):
    case, columns = problem.case, problem.case.dose.shape[1]
    if term in GOALS:
        return with_goal(problem, GOALS[term][0], **GOALS[term][1])
    if term == "rows":
        balance = LinearRow(rng.uniform(-1, 1, columns), lower=5, upper=5)
        return with_prescription(problem, rows=[balance, LinearRow(np.ones(columns), upper=130)])
    if term == "cost":
        return with_prescription(problem, cost=rng.uniform(-0.3, 0.3, columns))
    if term == "M by beam":
        return with_prescription(problem, max_intensity=rng.uniform(10, 40, case.beam_count))
    uneven = {
        name: Structure(own.voxels, rng.uniform(0.2, 3, len(own.voxels)))
        for name, own in case.structures.items()
    }
    soft = with_goal(problem, "Organ", overdose=Penalty(20, 1), hot_tails=[TailLimit(40, 45)])
    return replace(soft, case=replace(case, structures=uneven))


def mip_optimum(problem, neighbor_sets=(), solve=solve_with_highs):
    model = textbook_mip(problem.case, problem.prescription, problem.max_beams, neighbor_sets)
    answer = solve(model, gap=0)
    return {"optimal": answer.objective, "infeasible": math.inf}[answer.status]


@cache
def plain_optimum(seed):
    return mip_optimum(roomy_problem(seed))


def check_term(problem):
    """Alone, with neighbor cuts and with elimination. Returns the optimum alone."""
    beams = problem.case.beam_count
    dropped = np.flatnonzero(Enumeration(problem).ideal()[1] < 2)
    optima = []
    for settings, neighbor_sets in (
        ({}, []),
        ({"neighbor": (2, 1)}, ring_windows(beams, 2, 1)),
        ({"eliminate": 2}, [([beam], 0) for beam in dropped]),
    ):
        optima.append(mip_optimum(problem, neighbor_sets))
        for bounding in "ascent", "lp":
            check_solves(replace(problem, **settings), bounding, optima[-1])
    return optima[0]


@pytest.mark.parametrize("term", TERMS)
def test_a_term_that_matters(term):
    seed = FEASIBLE[0]
    optimum = check_term(with_term(roomy_problem(seed), term, np.random.default_rng(seed)))
    assert optimum < math.inf and optimum != pytest.approx(plain_optimum(seed), rel=1e-3)


def test_many_terms_at_once():
    problem, rng = roomy_problem(FEASIBLE[1]), np.random.default_rng(1)
    for term in "volumes", "max_dose_weight", "underdose", "cold_tails", "cost", "rows":
        problem = with_term(problem, term, rng)
    assert check_term(problem) < math.inf


@pytest.mark.parametrize("solve", [solve_with_highs, solve_with_scip])
def test_the_textbook_model_agrees_with_enumeration(solve):
    if solve is solve_with_scip:
        pytest.importorskip("pyscipopt")
    for seed in SEEDS[1:3]:
        optimum = mip_optimum(random_problem(seed), solve=solve)
        assert optimum == pytest.approx(enumerated(seed).best(), rel=1e-6)
