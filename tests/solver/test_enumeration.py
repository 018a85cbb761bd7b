"""The search finds what enumerating all beam sets finds."""

import math
from dataclasses import replace

import numpy as np
import pytest

from beamtree import NeighborSet
from tests.oracles import (
    Enumeration,
    enumerated,
    obeys,
    random_problem,
    ring_windows,
    roomy_problem,
)
from tests.solver.checks import FEASIBLE, SEEDS, check_bounds, check_plan, check_solves, run

MODES = ["rows", "prune", "lazy"]


@pytest.mark.slow
def test_the_random_problems_have_real_trees_and_both_outcomes():
    assert {enumerated(seed).best() < math.inf for seed in SEEDS} == {True, False}
    assert all(enumerated(seed).best() < math.inf for seed in FEASIBLE)
    assert np.median([run(random_problem(seed), "lp")[0].nodes for seed in SEEDS]) >= 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_optimum_and_every_bound(seed, bounding):
    oracle = enumerated(seed)
    result, nodes = check_solves(random_problem(seed), bounding, oracle.best())
    check_bounds(nodes, oracle)
    assert not result.restricted


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("size", "limit"), [(2, 1), (3, 1), (4, 2)])
@pytest.mark.parametrize("seed", FEASIBLE[1:])
def test_neighbor_cuts(seed, size, limit, mode, bounding):
    problem = replace(random_problem(seed), neighbor=(size, limit), neighbor_mode=mode)
    allows = obeys(ring_windows(problem.case.beam_count, size, limit))
    result, nodes = check_solves(problem, bounding, enumerated(seed).best(allows))
    check_bounds(nodes, enumerated(seed), allows)
    assert result.restricted and allows({beam - 1 for beam in result.beams})


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", FEASIBLE)
def test_neighbors_by_angle_with_a_set_of_ones_own(seed, mode, bounding):
    best = enumerated(seed).ranking()[0][1]
    own = NeighborSet([beam + 1 for beam in best], len(best) - 1)
    settings = {"neighbor_degrees": (50, 1), "neighbor_sets": [own], "neighbor_mode": mode}
    problem = replace(random_problem(seed), **settings)
    allows = obeys([*ring_windows(problem.case.beam_count, 2, 1), (best, own.limit)])
    check_solves(problem, bounding, enumerated(seed).best(allows))


@pytest.mark.parametrize("seed", FEASIBLE)
def test_required_and_forbidden_beams(seed, bounding):
    best = enumerated(seed).ranking()[0][1]
    forbidden, required = best[0], min(set(range(4)) - set(best))
    problem = replace(random_problem(seed), require=[required + 1], forbid=[forbidden + 1])
    optimum = enumerated(seed).best(lambda beams: required in beams and forbidden not in beams)
    check_solves(problem, bounding, optimum)


@pytest.mark.parametrize("mode", ["restrict", "seed"])
@pytest.mark.parametrize("seed", FEASIBLE)
def test_elimination(seed, mode, bounding):
    oracle = enumerated(seed)
    kept = set(np.flatnonzero(oracle.ideal()[1] >= 5))
    problem = replace(random_problem(seed), eliminate=5, elimination_mode=mode)
    optimum = oracle.best(kept.issuperset) if mode == "restrict" else oracle.best()
    result, _ = check_solves(problem, bounding, optimum)
    assert result.restricted == (mode == "restrict")


@pytest.mark.parametrize("gap", [0, 0.2])
@pytest.mark.parametrize("seed", FEASIBLE)
def test_other_gaps(seed, gap, bounding):
    check_solves(random_problem(seed), bounding, enumerated(seed).best(), gap)


@pytest.mark.slow
@pytest.mark.parametrize("top", [2, 5, 1000])
@pytest.mark.parametrize("seed", FEASIBLE[:3])
def test_the_best_few_plans(seed, top, bounding):
    check_ranking(random_problem(seed), enumerated(seed), top, bounding)


@pytest.mark.slow
def test_sets_that_differ_in_unused_beams_count_once(bounding):
    problem = replace(roomy_problem(FEASIBLE[0]), max_beams=7, forbid=[1, 2])
    oracle = Enumeration(problem)
    assert len(oracle.ranking()[0][1]) < problem.max_beams
    check_ranking(problem, oracle, 6, bounding)


def check_ranking(problem, oracle, top, bounding):
    result, _ = run(problem, bounding, gap=0, top=top)
    objectives, sets = zip(*oracle.ranking()[:top], strict=True)
    assert result.status == "optimal"
    assert [plan.objective for plan in result.plans] == pytest.approx(objectives, rel=1e-6)
    assert tuple([beam - 1 for beam in plan.beams] for plan in result.plans) == sets
    for plan in result.plans:
        check_plan(problem, plan)
