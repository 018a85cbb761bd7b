"""A quick part of scripts/random_problems.py, and that its judge can object."""

from dataclasses import replace

import pytest

import beamtree
from scripts.random_problems import FAILURES, RICHER, Oracle, check, draw, objections


@pytest.mark.slow
@pytest.mark.parametrize("first", [*range(0, 120, 30), RICHER + 100, RICHER + 130])
def test_random_problems_are_solved_and_verified(first):
    verdicts = {seed: check(seed) for seed in range(first, first + 30)}
    assert not {seed: said for seed, said in verdicts.items() if said[0] in FAILURES}
    assert sum(verdict.startswith("optimal") for verdict, _ in verdicts.values()) > 20


EDGES = {
    "a limit of 8e-8 Gy": 9659,
    "a cost that the audit raises": 10399,
    "a subtree's bound with multipliers of 1e29": 5868,
    "an idle beam that a cut on x counts": 15962,
    "an optimum that moves by 1e11 for each Gy": 18146,
    "a column bound below the rounding of its row": 18606,
    "a row with a range of 1e12": RICHER + 62,
    "the oracle: a loose M": 12415,
    "the oracle: a faint column": 14443,
    "the oracle: a large cost": 19255,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EDGES)
def test_problems_at_the_edge_of_the_arithmetic(name):
    verdict, reason = check(EDGES[name])
    assert verdict.startswith("optimal"), reason


def test_the_judge_objects_to_each_kind_of_false_result():
    for drawn in map(draw, range(100)):
        problem, strategy, _ = drawn.in_its_unit()
        result = beamtree.solve(problem, replace(strategy, top=2))
        if len(result.plans) == 2 and 1 < 1.01 * result.objective < result.plans[1].objective:
            break
    oracle = Oracle(drawn.problem, drawn.cuts)

    def said(**changes):
        return " ".join(objections(replace(result, **changes), oracle, 2))

    assert not said()
    assert "called infeasible" in said(plans=())
    assert "the bound" in said(bound=1.001 * result.objective)
    assert "the plan" in said(plans=result.plans[1:])
    assert "listed at" in said(plans=[replace(plan, objective=-1e9) for plan in result.plans])
    assert "missing" in said(plans=result.plans[:1])


@pytest.mark.parametrize("seed", [85, 208, 518, 573])
def test_tiny_doses_and_loose_bounds_under_measures_and_a_worst_case(seed):
    assert check(RICHER + seed) == ("optimal", "")


def test_a_bound_above_the_cost_of_no_dose_proves_that_a_set_has_no_plan():
    """This one has a cut that needs a beam but no intensity, and a list with room to spare."""
    assert check(6689) == ("optimal", "")
