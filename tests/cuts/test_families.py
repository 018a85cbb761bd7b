import numpy as np
import pytest

import beamtree
from beamtree.cuts.families import SEPARATORS, UP_FRONT
from tests.cuts.problems import tiny_problem, with_helper_columns

FAMILIES = [("separators", name) for name in SEPARATORS] + [("cuts", name) for name in UP_FRONT]


def solve(problem, **strategy):
    return beamtree.solve(problem, beamtree.Strategy(workers=1, **strategy))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), FAMILIES)
@pytest.mark.parametrize("bounding", ["lp", "ascent"])
@pytest.mark.parametrize("seed", range(3))
def test_a_family_keeps_the_optimum(seed, bounding, kind, name):
    problem = with_helper_columns(tiny_problem(seed)) if seed else tiny_problem()
    result = solve(problem, bounding=bounding, **{kind: [name]})
    assert result.status == "optimal"
    assert not result.restricted
    assert sum(plugin.cuts for plugin in result.statistics.plugins.values())
    assert result.objective == pytest.approx(solve(problem).objective, rel=1e-4)


@pytest.mark.parametrize(("kind", "name"), FAMILIES)
def test_a_family_raises_the_root_bound_under_a_loose_m(kind, name):
    # Two free beams each reach one target voxel, but only one beam is allowed: the dear third.
    dose = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]])
    case = beamtree.Case.from_matrix(dose, range(3), {"target": [0, 1], "organ": [2]})
    goals = {"target": beamtree.Goal(50, 60), "organ": beamtree.Goal(weight=1)}
    problem = beamtree.Problem(case, beamtree.Prescription(goals, 1000.0), 1)
    settings = {"bounding": "lp", "tighten": False, "heuristics": ()}
    assert solve(problem, **settings).statistics.root_bound == pytest.approx(0, abs=1e-6)
    # With t from the third beam, beam dose needs 2·(50 − t) + t ≤ 60, and target cover ≤ 50.
    expected = {"beam-dose": 40, "target-cover": 50}[name]
    root = solve(problem, **settings, **{kind: [name]}).statistics.root_bound
    assert root == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("name", SEPARATORS)
def test_a_separator_gives_only_a_few_cuts_and_all_are_violated(name):
    rounds = []

    def watched(node):
        cuts = list(SEPARATORS[name](node))
        rounds.append([cut.violation(node.y, node.x) for cut in cuts])
        return cuts

    solve(tiny_problem(), separators=[watched], tighten=False)
    assert 0 < max(map(len, rounds)) <= 10
    assert np.concatenate(rounds).min() > 0


@pytest.mark.parametrize(("kind", "name"), FAMILIES)
def test_limits_of_zero_and_infinity_and_a_beam_with_no_columns(kind, name):
    dose = np.array([[1.0, 0.5, 1.0], [0.5, 1.0, 1.0], [0.0, 0.0, 1.0], [0.2, 0.4, 0.0]])
    structures = {"target": [0, 1], "spared": [2], "organ": [3]}
    case = beamtree.Case.from_matrix(dose, [0, 2, 3], structures)
    goal = beamtree.Goal
    goals = {"target": goal(50), "spared": goal(0, 0), "organ": goal(weight=1)}
    problem = beamtree.Problem(case, beamtree.Prescription(goals, 1000.0), 1)
    assert solve(problem, tighten=False, **{kind: [name]}).objective == pytest.approx(20)
