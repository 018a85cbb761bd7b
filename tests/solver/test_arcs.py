"""Branches on counts, and subtrees in their own space, against enumeration."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import beamtree
from beamtree import Branch, Child, Limits, Problem, Strategy, phantom_problem, solve
from beamtree.bnb.groups import Count
from beamtree.cases.instances.recipe import Recipe
from beamtree.models import settings
from beamtree.models.ascent.operator import Operators
from scripts.random_problems import split_at_random
from tests.oracles import Enumeration, enumerated, random_problem, roomy_problem, with_prescription
from tests.solver.checks import FEASIBLE, SEEDS, check_bounds, check_result, check_solves, run
from tests.solver.mixed_problems import mixed_problem

pytestmark = pytest.mark.slow

FORCED = {"subtrees": "always"}


def has_counts(nodes):
    return any(node.branch and node.branch.counts for node in nodes)


@pytest.fixture
def own_spaces(monkeypatch):
    """The number of open beams of each subtree's operator."""
    seen, usual = [], Operators.on_beams

    def recording(self, is_open, last):
        seen.append(int(is_open.sum()))
        return usual(self, is_open, last)

    monkeypatch.setattr(Operators, "on_beams", recording)
    return seen


@pytest.mark.parametrize("rule", ["arcs", split_at_random], ids=["arcs", "random"])
@pytest.mark.parametrize("seed", SEEDS)
def test_linear_problems_agree_with_enumeration(seed, rule, bounding):
    problem, oracle = random_problem(seed), enumerated(seed)
    _, nodes = check_solves(problem, bounding, oracle.best(), branching=rule, **FORCED)
    check_bounds(nodes, oracle)


@pytest.mark.parametrize("rule", ["arcs", split_at_random], ids=["arcs", "random"])
@pytest.mark.parametrize("seed", range(6))
def test_problems_with_penalties_agree_with_enumeration(seed, rule, bounding):
    problem = mixed_problem(seed)
    oracle = Enumeration(problem)
    _, nodes = check_solves(problem, bounding, oracle.best(), branching=rule, **FORCED)
    check_bounds(nodes, oracle)


@pytest.mark.parametrize("mode", ["rows", "prune", "lazy"])
@pytest.mark.parametrize("seed", FEASIBLE)
def test_under_neighbor_cuts(seed, mode, bounding):
    problem = replace(random_problem(seed), neighbor=(2, 1), neighbor_mode=mode)
    plain, _ = run(problem, "lp", branching="dose-share")
    optimum = math.inf if plain.objective is None else plain.objective
    check_solves(problem, bounding, optimum, branching=split_at_random, **FORCED)


@pytest.mark.parametrize("seed", FEASIBLE)
def test_the_best_few_are_those_of_single_beams(seed, bounding):
    def values(**options):
        return [
            plan.objective
            for plan in run(random_problem(seed), bounding, 0, top=4, **options)[0].plans
        ]

    expected = values(branching="dose-share", subtrees="never")
    assert values(branching=split_at_random, **FORCED) == pytest.approx(expected, rel=1e-6)


def test_children_cover_their_parent_and_a_view_shows_its_groups():
    seen = []

    def recording(node):
        seen.append((node.groups, set(node.on), branch := split_at_random(node)))
        return branch

    run(roomy_problem(1), "ascent", branching=recording, fixing=False, heuristics=())
    assert any(len(groups) > 1 for groups, _, _ in seen)
    for groups, on, branch in seen:
        assert len(on) + sum(count for _, count in groups) <= roomy_problem(1).max_beams
        if counts := branch.children[0].counts:
            whole = tuple(sorted(counts[0].binaries + counts[1].binaries))
            for beams in combinations(whole, dict(groups)[whole]):
                fits = [
                    all(len(set(of) & set(beams)) <= most for of, most in child.counts)
                    for child in branch.children
                ]
                assert sum(fits) == 1


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda node: node.split(node.free), "equals its parent"),
        (lambda node: node.split([]), "at least one free"),
        (lambda node: node.split([99]), "there is no y[99]"),
        (
            lambda node: node.split(node.free[:: 1 + node.depth % 2][: 3 + node.depth]),
            "one of the node's groups",
        ),
        (lambda node: Branch(node.split(node.free[:3]).children[1:]), "no child holds"),
        (lambda node: Branch([Child(counts=[Count((0,), 1), Count((1,), 0)])]), "own `split`"),
    ],
)
def test_a_wrong_split_is_named(rule, words):
    result, _ = run(roomy_problem(1), "ascent", branching=rule, fixing=False, heuristics=())
    assert result.status == "error" and words in result.error


def test_probes_of_a_split_hold_for_their_children():
    problem, probed = random_problem(FEASIBLE[0]), []

    def probing(node):
        branch = split_at_random(node)
        if node.depth == 0:
            probed.extend(zip(branch.children, node.probe(*branch.children), strict=True))
        return branch

    for seed in range(3):
        run(problem, "lp", branching=probing, seed=seed, fixing=False)
    assert any(child.counts for child, _ in probed)
    for child, bound in (each for each in probed if each[0].counts):
        best = enumerated(FEASIBLE[0]).best(
            lambda beams, own=child.counts: all(len(beams & set(of)) <= k for of, k in own)
        )
        assert bound <= best + 1e-5


def ring(candidates):
    gantry = np.linspace(0, 360, candidates, endpoint=False)
    return phantom_problem(3, voxels=200, beamlet_size=30, gantry=gantry)


def test_on_a_fine_ring_arcs_need_far_fewer_nodes_and_subtrees_fewer_beams(own_spaces, monkeypatch):
    monkeypatch.setattr(settings, "LARGE_TREE", 5)
    problem = ring(90)
    single, _ = run(problem, "ascent", branching="dose-share", subtrees="never")
    assert not own_spaces
    result, nodes = check_solves(problem, "ascent", single.objective)
    assert has_counts(nodes) and result.nodes < 0.7 * single.nodes
    assert own_spaces and max(own_spaces) <= settings.NARROW * 90


@pytest.mark.parametrize("workers", [1, 3])
def test_subtrees_leave_a_run_repeatable(workers, own_spaces):
    first, second = (run(ring(36), "ascent", workers=workers, **FORCED)[1] for _ in range(2))
    assert [(node.id, node.bound) for node in first] == [(node.id, node.bound) for node in second]
    assert own_spaces


def test_a_selector_of_one_s_choice_keeps_its_order(own_spaces, monkeypatch):
    monkeypatch.setattr(settings, "LARGE_TREE", 0)
    monkeypatch.setattr(settings, "LEAST_SUBTREE", 1)
    run(ring(24), "ascent", selection="depth-first")
    assert not own_spaces
    run(ring(24), "ascent")
    assert own_spaces


def test_beams_on_the_sphere_are_grouped_too():
    recipe = Recipe(
        "brain", "squared", seed=1, max_beams=2, candidates=24, voxels=300, beamlet_size=25
    )
    problem = Problem(recipe.case(), recipe.prescription(), recipe.max_beams)
    single, _ = run(problem, "ascent", branching="dose-share")
    _, nodes = check_solves(problem, "ascent", single.objective)
    assert has_counts(nodes)


@pytest.mark.parametrize("loose", [False, True], ids=["with M", "without"])
def test_a_run_is_resumed_located_and_verified_with_no_assumption(loose, tmp_path):
    problem = with_prescription(ring(18), max_intensity=None) if loose else ring(48)
    whole, strategy = solve(problem, Strategy(workers=1)), Strategy(workers=1, **FORCED)
    stopped = solve(problem, strategy, Limits(nodes=40), out=tmp_path, proof=True)
    assert stopped.status == "node_limit" and beamtree.verify(tmp_path, strict=True).verified
    check_result(problem, beamtree.resume(tmp_path), whole.objective)
    assert beamtree.verify(tmp_path, strict=True).verified
    trace = beamtree.read_trace(tmp_path)
    assert has_counts(trace.nodes.values())
    assert trace.locate([1, 2, 3]).outcome in ("pruned", "fixing", "infeasible")
    assert "No step" in solve(problem, strategy, debug_solution=whole).debug_solution
