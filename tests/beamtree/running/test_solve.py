import gc
import os
import signal
import threading
import weakref
from dataclasses import replace

import numpy as np
import pytest

import beamtree
from beamtree import Branch, Cut, CutAdded, InputError, Limits, Phase, read_trace, solve
from tests.beamtree.tiny import best, lp_value, one_worker, tiny, values

SEEDED = {"keep_top": 8, "elimination_mode": "seed"}


def close(value):
    return pytest.approx(value, rel=2e-4)


@pytest.fixture(scope="module")
def optimum():
    return solve(tiny(), one_worker())


def test_the_optimum_is_that_of_enumeration(optimum):
    assert (optimum.status, optimum.restricted) == ("optimal", False)
    assert optimum.objective == close(best())
    assert optimum.bound <= best() + 1e-9
    assert optimum.plan.shares.sum() == pytest.approx(100)
    assert tuple(np.flatnonzero(optimum.plan.shares) + 1) == optimum.beams
    assert optimum.plan.at_max_intensity == np.sum(optimum.plan.intensity > 34.9999)


def test_top_gives_the_best_sets_in_order():
    result = solve(tiny(), one_worker(top=3))
    assert [plan.objective for plan in result.plans] == close(sorted(values().values())[:3])


def test_the_ideal_plan_ignores_the_rules_on_beams():
    result = beamtree.ideal(tiny(forbid=[1, 2], neighbor=(3, 1)))
    assert result.objective == pytest.approx(lp_value(range(1, 13), None), rel=1e-6)


def test_restrict_searches_the_kept_beams_and_seed_all_of_them(optimum):
    rules = {"keep_top": 9, "forbid": [optimum.beams[0]]}
    restricted = solve(tiny(**rules), one_worker())
    out = {*restricted.set_up.eliminated, optimum.beams[0]}
    assert restricted.restrictions == ("elimination",)
    assert restricted.objective == close(best(out.isdisjoint))
    seeded = solve(tiny(**rules, elimination_mode="seed"), one_worker())
    assert (seeded.status, seeded.restricted) == ("optimal", False)
    assert seeded.objective == close(best(lambda beams: optimum.beams[0] not in beams))
    assert seeded.nodes == seeded.statistics.nodes + restricted.nodes


def test_a_node_limit_covers_both_searches_and_the_first_proves_nothing():
    first = solve(tiny(keep_top=8), one_worker()).nodes
    for limit in 1, first, first + 2:
        result = solve(tiny(**SEEDED), one_worker(), Limits(nodes=limit))
        assert (result.status, result.nodes) == ("node_limit", limit)
        assert result.bound <= (best() if limit > first else 0)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("stage", ["Building", "Solving", "Searching the kept", "Searching all"])
def test_a_signal_at_any_stage_gives_a_result(number, stage, tmp_path):
    def interrupt(event):
        if isinstance(event, Phase) and event.text.startswith(stage):
            os.kill(os.getpid(), number)

    before = signal.getsignal(number)
    result = solve(tiny(**SEEDED), one_worker(observers=[interrupt]), out=tmp_path)
    assert result.status == read_trace(tmp_path).finished.status == "interrupted"
    assert beamtree.load_result(tmp_path).objective == result.objective
    assert bool(result.plan) == (stage == "Searching all")
    assert result.bound is None or result.bound <= best()
    assert signal.getsignal(number) is before


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs SIGHUP")
@pytest.mark.parametrize(
    "before, status", [(signal.SIG_DFL, "interrupted"), (signal.SIG_IGN, "optimal")]
)
def test_a_hang_up_saves_the_run_unless_it_is_ignored(before, status, tmp_path):
    usual = signal.signal(signal.SIGHUP, before)
    try:
        hang_up = one_worker(heuristics=[lambda node: os.kill(os.getpid(), signal.SIGHUP)])
        assert solve(tiny(), hang_up, out=tmp_path).status == status
    finally:
        signal.signal(signal.SIGHUP, usual)
    assert (tmp_path / "checkpoint.npz").exists() == (status == "interrupted")


def test_any_number_of_beams_may_be_allowed(tmp_path):
    assert solve(tiny(10**19), one_worker(), out=tmp_path).status == "optimal"
    assert beamtree.load_result(tmp_path).objective == close(lp_value(range(1, 13), 35))


def test_limits_in_the_place_of_the_strategy_are_named():
    with pytest.raises(InputError, match="give those as limits="):
        solve(tiny(), Limits(seconds=10))


def test_a_time_limit_in_set_up_gives_a_result_in_any_thread():
    results = []
    thread = threading.Thread(
        target=lambda: results.append(solve(tiny(), None, Limits(seconds=1e-9)))
    )
    thread.start()
    thread.join()
    assert (results[0].status, results[0].plan, results[0].bound) == ("time_limit", None, None)


def test_infeasibility_is_explained_and_the_room_is_told():
    result = solve(tiny(neighbor=(12, 1)), one_worker())
    assert result.status == "infeasible"
    assert "restriction may be the cause" in result.explanation
    assert result.notes == ("Only 1 beam fits under the neighbor rule, though 3 are allowed.",)


def test_an_unnamed_heuristic_cut_restricts_and_is_announced(optimum):
    events, beam = [], optimum.beams[0]
    cut = Cut({beam - 1: 1}, upper=0, valid=False)
    result = solve(tiny(), one_worker(cuts=[cut, cut], observers=[events.append]))
    assert result.restricted
    assert result.objective == close(best(lambda beams: beam not in beams))
    assert [event.cut for event in events if isinstance(event, CutAdded)] == [cut]


@pytest.mark.parametrize(
    "family, cause",
    [
        (lambda problem: 1 / 0, "ZeroDivisionError"),
        (lambda problem: [3], "not a Cut"),
        (lambda problem: [Cut({99: 1}, upper=0, valid=True)], "no y[99]"),
    ],
)
def test_a_failing_family_of_cuts_is_named(family, cause):
    result = solve(tiny(), one_worker(cuts=[family]))
    assert result.status == "error"
    assert "the cut family '<lambda>' failed" in result.error
    assert cause in result.error


def test_a_rule_that_needs_exact_lps_switches_the_bounding():
    def picky(node):
        assert node.exact
        return Branch.on(node.free[0])

    picky.needs_exact_lp = True
    result = solve(tiny(), one_worker(branching=picky, bounding="ascent"), Limits(nodes=5))
    assert (result.status, result.set_up.bounding) == ("node_limit", "lp")
    assert "picky" in result.notes[0]


def test_the_start_is_the_first_plan(optimum):
    events = []
    solve(tiny(), one_worker(start=optimum.beams, observers=[events.append], heuristics=[]))
    assert [e.source for e in events if isinstance(e, beamtree.NewIncumbent)] == ["start"]
    with pytest.raises(InputError, match="start names 4 beams"):
        solve(tiny(), one_worker(start=[1, 2, 3, 4]))


def test_a_missing_max_intensity_is_said_to_be_slower():
    problem = tiny()
    problem = replace(problem, prescription=replace(problem.prescription, max_intensity=None))
    assert "slower" in solve(problem, one_worker(), Limits(nodes=1)).notes[0]


def test_the_debug_solution_names_the_cut_that_loses_it(optimum):
    def wrong(problem):
        yield Cut({optimum.beams[0] - 1: 1}, upper=0, valid=True)

    lost = solve(tiny(), one_worker(cuts=[wrong]), Limits(nodes=1), debug_solution=optimum)
    assert "was lost" in lost.debug_solution
    assert "'wrong'" in lost.debug_solution
    assert solve(tiny(), one_worker(), debug_solution=optimum).debug_solution.startswith("No step")
    with pytest.raises(InputError, match="more than max_beams"):
        solve(tiny(2), debug_solution=optimum)


def test_every_public_name_is_the_apis():
    for name in beamtree.__all__:
        assert getattr(beamtree, name) is getattr(beamtree.api, name)


@pytest.mark.parametrize("nodes", [None, 5])
@pytest.mark.parametrize("bounding", ["ascent", "lp"])
def test_the_model_is_freed_without_the_cycle_collector(bounding, nodes, tmp_path):
    stores = []

    def watch(node):
        stores.append(weakref.ref(node._data.model.rows))

    strategy = one_worker(bounding=bounding, separators=[watch], cuts=["beam-dose"])
    gc.disable()
    try:
        solve(tiny(), strategy, Limits(nodes=nodes), out=tmp_path, proof=True, log=True)
        assert stores[0]() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("bounding", ["ascent", "lp"])
def test_a_node_that_a_plugin_keeps_still_answers_after_the_run(bounding):
    kept = []
    result = solve(tiny(), one_worker(bounding=bounding, separators=[kept.append]))
    root = next(node for node in kept if node.id == 1)
    best = [beam - 1 for beam in result.beams]
    assert root.allows(best)
    assert root.bound <= root.probe(beamtree.Child(on=best))[0] <= result.objective + 1e-6
