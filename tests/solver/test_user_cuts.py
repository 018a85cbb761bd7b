"""Users' cuts: valid ones keep the optimum, and heuristic ones give the restricted optimum."""

import math
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pytest

from beamtree import Cut
from tests.oracles import VOXELS, Enumeration, enumerated, random_problem
from tests.solver.checks import FEASIBLE, check_bounds, check_solves, within

pytestmark = pytest.mark.slow


def counting_cuts(seed, on=(), off=()):
    """On y: the fewest and the most of any three beams that a feasible set has."""
    oracle = enumerated(seed)
    sets = [
        beams for beams in filter(within(on, off), oracle.sets) if oracle.value(beams) < math.inf
    ]
    for trio in combinations(range(random_problem(seed).case.beam_count), 3):
        counts = [len(beams.intersection(trio)) for beams in sets] or [3]
        yield Cut(dict.fromkeys(trio, 1), lower=min(counts), upper=max(counts), valid=True)


def cost_cuts(seed, on=(), off=()):
    """On x and y: a plan costs about the best at least, and more with certain beams."""
    problem, oracle = random_problem(seed), enumerated(seed)
    case, goals = problem.case, problem.prescription.structures
    cost = sum(
        goals[name].weight * case.dose[list(rows)].mean(axis=0) for name, rows in VOXELS.items()
    )
    least = 0.99 * min(oracle.best(within(on, off)), 200)
    for beam in range(case.beam_count):
        more = 0.99 * min(oracle.best(within([*on, beam], off)), 200) - least
        yield Cut({beam: -more}, x=dict(enumerate(cost)), lower=least, valid=True)


def violated(cuts, node):
    return [cut for cut in cuts if cut.violation(node.y, node.x) > 1e-4][:5]


@pytest.mark.parametrize("family", [counting_cuts, cost_cuts])
@pytest.mark.parametrize("way", ["up front", "global", "local"])
def test_valid_cuts(family, way, bounding):
    """The local cuts are false outside their subtree, so one that leaks lifts a bound too far."""
    separated = 0
    for seed in FEASIBLE:
        everywhere = list(family(seed))

        def separator(node, seed=seed, everywhere=everywhere):
            if way == "global":
                return violated(everywhere, node)
            if node.depth == 0:
                return []
            cuts = violated(family(seed, node.on, node.off), node)
            return [replace(cut, local=True) for cut in cuts]

        options = {"cuts": everywhere} if way == "up front" else {"separators": [separator]}
        oracle = enumerated(seed)
        result, nodes = check_solves(random_problem(seed), bounding, oracle.best(), **options)
        check_bounds(nodes, oracle)
        assert not result.restricted
        separated += sum(plugin.cuts for plugin in result.statistics.plugins.values())
    assert separated or way == "up front"


def ban_on_the_best(seed):
    """On y, with coefficients of both signs: the best set alone is cut off."""
    best = enumerated(seed).ranking()[0][1]
    signs = {
        beam: 2 if beam in best else -1 for beam in range(random_problem(seed).case.beam_count)
    }
    return [Cut(signs, upper=2 * len(best) - 0.5, valid=False, name="own")]


def least_output(seed):
    """On x and y: the best set's beams, when on, must each give more than any of them did."""
    owners = random_problem(seed).case.beamlet_beam
    best = enumerated(seed).ranking()[0][1]
    least = 1.1 * np.bincount(owners, enumerated(seed).solve(frozenset(best))[1]).max()
    columns = {beam: dict.fromkeys(np.flatnonzero(owners == beam), 1) for beam in best}
    return [Cut({b: -least}, x=columns[b], lower=0, valid=False, name="own") for b in best]


@cache
def restricted(family, seed):
    return Enumeration(random_problem(seed), family(seed))


@pytest.mark.parametrize("family", [ban_on_the_best, least_output])
@pytest.mark.parametrize("way", ["up front", "global", "local"])
@pytest.mark.parametrize("seed", FEASIBLE[:2])
def test_heuristic_cuts(seed, family, way, bounding):
    cuts = [replace(cut, local=way == "local") for cut in family(seed)]
    options = {"cuts": cuts} if way == "up front" else {"separators": [lambda n: violated(cuts, n)]}
    oracle = restricted(family, seed)
    assert oracle.best() > enumerated(seed).best() * (1 + 2e-4)
    result, nodes = check_solves(random_problem(seed), bounding, oracle.best(), **options)
    check_bounds(nodes, oracle)
    assert result.restricted
