from dataclasses import replace

import numpy as np
import pytest

from beamtree.bnb.bounder import Solution
from beamtree.bnb.events import CutAdded
from beamtree.bnb.plugins.api import Fix, Prune
from beamtree.bnb.plugins.propagation import ReducedCostFixing
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.trace.locate import DebugSolution, Outcome
from beamtree.bnb.tree import Branch, Child
from tests.bnb.knapsack import Knapsack, KnapsackBounder
from tests.bnb.trace.runs import all_sets, apart, four_ways, named, on_a_sum, traced


def feasible(knapsack):
    """Best first."""
    points = [y for y in all_sets(knapsack.space.size) if knapsack.weights @ y <= knapsack.capacity]
    sets = [(-knapsack.values @ y, tuple(np.flatnonzero(y).tolist())) for y in points]
    return [Solution(objective, on, on, np.zeros(0)) for objective, on in sorted(sets)]


KNAPSACK = Knapsack.random(1, size=7)
BEST, SECOND, *_ = feasible(KNAPSACK)
A, B = BEST.selected[:2]


def watched(solution=BEST, **options):
    watch = DebugSolution(solution, KNAPSACK.space.rows)
    KNAPSACK.search(observers=[watch], **options).run()
    return watch


def at_the_root(*steps):
    return named("mine", lambda node: steps if node.id == 1 else [])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options", [{}, {"gap": 0.1}, {"keep": 3}, {"branching": four_ways}, {"branching": on_a_sum}]
)
def test_a_sound_search_wrongs_no_feasible_solution(seed, options):
    knapsack = Knapsack.random(seed, size=7)
    watches = [
        DebugSolution(s, knapsack.space.rows, options.get("gap", 0)) for s in feasible(knapsack)
    ]
    knapsack.search(observers=watches, propagators=[ReducedCostFixing()], batch=2, **options).run()
    assert [watch.fault for watch in watches if watch.fault] == []
    assert "No step lost" in watches[0].summary


@pytest.mark.parametrize(
    ("options", "outcome", "source"),
    [
        ({"separators": [apart(A, B, valid=True)]}, Outcome.CUT, "apart"),
        ({"separators": [apart(A, B, valid=True, local=True)]}, Outcome.CUT, "apart"),
        ({"propagators": [at_the_root(Fix(A, 0))]}, Outcome.FIXING, "mine"),
        ({"propagators": [at_the_root(Prune())]}, Outcome.INFEASIBLE, "mine"),
    ],
)
def test_the_step_that_loses_the_optimum_is_named(options, outcome, source):
    watch = watched(**options)
    assert (watch.fault.outcome, watch.fault.source) == (outcome, source)
    assert f"node {watch.fault.node}" in watch.summary
    assert repr(source) in watch.summary


def test_a_branch_that_leaves_it_out_is_named():
    def without(node):
        return Branch.on(node.free[0]) if node.depth else Branch([Child(off=[A])], valid=False)

    fault = watched(branching=without).fault
    assert (fault.outcome, fault.node, fault.source) == (Outcome.BRANCH, 1, "without")


def test_a_pruning_on_a_false_bound_is_named():
    def hasty(node):
        return [Prune(node.cutoff)] if node.incumbent and node.id else []

    fault = watched(propagators=[hasty], heuristics=[lambda node: [[0]]]).fault
    assert (fault.outcome, fault.source) == (Outcome.BOUND, "hasty")


def test_a_relaxation_that_is_too_high_is_named(monkeypatch):
    relax = KnapsackBounder.relax
    monkeypatch.setattr(KnapsackBounder, "relax", lambda *args: replace(relax(*args), bound=0.0))
    fault = watched().fault
    assert (fault.outcome, fault.node) == (Outcome.BOUND, 1)


def test_a_global_cut_is_wrong_even_after_a_fair_pruning():
    watch = watched(SECOND)
    assert watch.fault is None
    cut = Cut(dict.fromkeys(SECOND.selected, 1), upper=1, valid=True)
    watch(CutAdded(0.0, cut, "late", 9))
    assert (watch.fault.outcome, watch.fault.node, watch.fault.source) == (Outcome.CUT, 9, "late")


@pytest.mark.parametrize(("limit", "is_lost"), [(59.0, True), (60 - 1e-5, False)])
def test_cuts_on_x_are_checked_to_a_relative_tolerance(limit, is_lost):
    watch = DebugSolution(Solution(1.0, (0,), (0,), np.array([0.0, 30.0])), ())
    watch(CutAdded(0.0, Cut({0: -limit}, x={1: 2}, upper=0, valid=True), "dose", 1))
    assert (watch.fault is not None) == is_lost


def test_a_solution_outside_the_rows_is_lost_from_the_start():
    assert DebugSolution(BEST, [Row({A: 1}, upper=0)]).fault.outcome is Outcome.ROW


def test_a_trace_can_be_replayed_to_it(tmp_path):
    live, replayed = DebugSolution(BEST, ()), DebugSolution(BEST, ())
    trace, _ = traced(tmp_path, KNAPSACK, nodes=3, observers=[live])
    for event in trace.events:
        replayed(event)
    assert replayed.summary == live.summary
    assert "open node" in live.summary
