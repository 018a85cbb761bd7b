"""What the log says of exchanges holds, by enumeration."""

from collections import Counter
from dataclasses import replace
from itertools import combinations

import pytest

from beamtree import Branch, Child, Limits, Neighborhood, Phase, solve, verify
from beamtree.bnb import candidates
from beamtree.models.ascent.bounder import AscentBounder
from beamtree.models.exact.solvers import ExactBounder
from beamtree.models.numeric.simd import LANES
from tests.beamtree.tiny import best, one_worker, tiny
from tests.oracles import Enumeration, obeys, random_problem, ring_windows, roomy_problem


@pytest.fixture(autouse=True)
def in_any_tree(monkeypatch):
    monkeypatch.setattr(candidates, "_LARGE_TREE", 1)


def first_free(node):
    """A poor rule, so that the tree outlasts the local search."""
    return Branch.on(node.free[0])


@pytest.mark.parametrize(
    "problem",
    [
        random_problem(4),
        replace(random_problem(0), require=[2]),
        replace(roomy_problem(15), neighbor=(2, 1)),
        replace(roomy_problem(6), max_beams=4),
    ],
)
def test_no_exchange_improves_a_plan_of_which_the_log_says_so(problem, bounding, monkeypatch):
    # One task at a time, since a whole batch of nodes would outrun so small a local search.
    room = AscentBounder.room.fget
    monkeypatch.setattr(AscentBounder, "room", property(lambda bounder: room(bounder) - LANES + 1))
    plans, claims = [], []

    def watch(event):
        plans.extend([event.solution] if hasattr(event, "solution") else [])
        if isinstance(event, Phase) and event.text.startswith("No exchange of one beam improves"):
            claims.append(plans[-1])

    slow = {"branching": first_free, "selection": "breadth-first", "fixing": False, "pool": False}
    swaps = ["rounding", "swap(tries=0)"]
    solve(problem, one_worker(**slow, bounding=bounding, heuristics=swaps, observers=[watch]))
    oracle = Enumeration(problem)
    is_spread = obeys(ring_windows(problem.case.beam_count, 2, 1) if problem.neighbor else [])
    assert claims
    for plan in claims:
        own = set(plan.binaries)
        near = [beams for beams in oracle.sets if max(len(beams - own), len(own - beams)) <= 1]
        assert min(map(oracle.value, filter(is_spread, near))) >= plan.objective * (1 - 2e-4)


def test_a_neighborhood_finds_plans_and_a_stopped_run_keeps_the_claim():
    optimum, given = solve(tiny(), one_worker()), []

    def around(node):
        if node.incumbent is not None and node.incumbent not in given:
            given.append(node.incumbent)
            yield Neighborhood("third beam", [Child(on=optimum.beam_indices[:2])])

    worse = min(solve(tiny(), one_worker(top=2)).plans, key=lambda plan: -plan.objective).beams
    slow = {"branching": first_free, "selection": "breadth-first", "fixing": False, "pool": False}
    strategy = one_worker(**slow, bounding="lp", heuristics=[around], start=worse)
    result = solve(tiny(), strategy, Limits(nodes=20))
    assert (result.status, result.objective) == ("node_limit", pytest.approx(best(), rel=2e-4))
    assert result.notes == (f"No third beam improves the plan {result.objective:.7g}.",)


@pytest.mark.slow
@pytest.mark.parametrize("pool", [True, False])
def test_a_heuristics_set_is_not_bounded_again_as_a_node(pool, tmp_path, monkeypatch):
    bounded, submit = Counter(), ExactBounder.submit

    def counting(bounder, task):
        bounded[task.fixed.tobytes()] += 1
        submit(bounder, task)

    def all_sets(node):
        return combinations(range(len(node.fixed)), node.max_beams) if node.id == 1 else ()

    monkeypatch.setattr(ExactBounder, "submit", counting)
    slow = {"branching": first_free, "fixing": False, "pool": pool, "bounding": "lp"}
    result = solve(tiny(), one_worker(**slow, heuristics=[all_sets]), out=tmp_path, proof=True)
    assert result.objective == pytest.approx(best(), rel=2e-4)
    assert max(bounded.values()) == (1 if pool else 2)
    assert verify(tmp_path).verified
