"""A start is solved first, and no limit on the tree loses it or a heuristic's set."""

import math
from dataclasses import replace

import pytest

from beamtree import Limits, NewIncumbent, NodeDone, Strategy, load_result, solve
from tests.beamtree.tiny import one_worker, tiny
from tests.oracles import Enumeration, roomy_problem

PROBLEM = roomy_problem(0)


def sets_with(has_plan):
    oracle = Enumeration(PROBLEM)
    sets = [s for s in oracle.sets if s and math.isfinite(oracle.value(s)) == has_plan]
    return [(sorted(beam + 1 for beam in beams), oracle.value(beams)) for beams in sets]


@pytest.mark.parametrize("bounding", ["ascent", "lp"])
def test_the_start_is_the_first_plan_and_its_cost_is_kept(bounding, tmp_path):
    (start, cost), events = max(sets_with(True), key=lambda each: each[1]), []
    strategy = Strategy(start=start, bounding=bounding, heuristics=(), observers=[events.append])
    result = solve(PROBLEM, strategy, Limits(nodes=1), out=tmp_path)
    first = next(e for e in events if isinstance(e, NewIncumbent | NodeDone))
    assert first.source == "start" and first.solution.objective == pytest.approx(cost)
    assert result.start_objective == pytest.approx(cost) and result.objective <= cost + 1e-6
    assert load_result(tmp_path, PROBLEM.case).start_objective == result.start_objective


@pytest.mark.slow
def test_a_start_with_no_plan_is_named_and_costs_infinity(tmp_path):
    start, _ = sets_with(False)[0]
    result = solve(PROBLEM, Strategy(start=start), out=tmp_path)
    assert result.status == "optimal" and "The start beams have no plan." in result.notes
    assert load_result(tmp_path, PROBLEM.case).start_objective == math.inf
    assert solve(PROBLEM).start_objective is None


@pytest.mark.slow
def test_a_start_counts_even_where_elimination_drops_its_beams():
    problem = replace(PROBLEM, keep_top=3, elimination_mode="seed")
    start, cost = max(sets_with(True), key=lambda each: each[1])
    assert solve(problem, Strategy(start=start)).start_objective == pytest.approx(cost)


@pytest.mark.slow
def test_a_heuristic_s_set_is_solved_at_the_node_limit():
    start, cost = min(sets_with(True), key=lambda each: each[1])
    strategy = Strategy(heuristics=[lambda node: [[beam - 1 for beam in start]]])
    assert solve(PROBLEM, strategy, Limits(nodes=1)).objective == pytest.approx(cost)


@pytest.mark.parametrize(
    ("is_slow", "heuristics"), [(True, ["swap"]), (True, []), (False, ["swap"])]
)
def test_evenly_spaced_beams_give_a_plan_before_a_slow_root(monkeypatch, is_slow, heuristics):
    monkeypatch.setattr("beamtree.running.run.is_slow_to_start", lambda model: is_slow)
    events = []
    strategy = one_worker(bounding="ascent", heuristics=heuristics, observers=[events.append])
    result = solve(tiny(5, require=[2], forbid=[1]), strategy, Limits(nodes=1))
    early = [e.solution.selected for e in events if getattr(e, "source", "") == "evenly spaced"]
    assert early == [(1, 2, 4, 7, 9)] * bool(is_slow and heuristics)
    assert result.start_objective is None
