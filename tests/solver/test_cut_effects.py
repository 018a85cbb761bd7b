"""What a run says of its cuts, seeds and logged values."""

from dataclasses import replace

import numpy as np
import pytest

import beamtree
from beamtree import Branch, Cut, Limits, NodeDone, read_trace, solve
from beamtree.models.ascent.finishing import Finishing
from tests.beamtree.tiny import one_worker, tiny


def loose():
    problem = tiny()
    return replace(problem, prescription=replace(problem.prescription, max_intensity=1000))


def placebo(node):
    """A row that the model already has."""
    voxel = (node.min_dose - node.dose).argmax()
    if node.dose[voxel] < node.min_dose[voxel] - 1e-3:
        yield Cut(x=node.case.dose[[voxel]], lower=node.min_dose[voxel], valid=True)


def root(separator, bounding):
    strategy = one_worker(separators=[separator], bounding=bounding, tighten=False)
    return solve(loose(), strategy, Limits(nodes=20)).statistics


def test_a_row_that_the_model_has_closes_no_gap():
    statistics = root(placebo, "ascent")
    assert statistics.plugins["placebo"].cuts
    assert statistics.root_gap_closed == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_root_bounds_are_lp_values_under_either_bounding():
    ascent, lp = (root("beam-dose", bounding).root_bounds for bounding in ("ascent", "lp"))
    assert ascent[0] == pytest.approx(lp[0], rel=1e-6)
    assert ascent == sorted(ascent) and ascent[-1] > 1.001 * ascent[0]


@pytest.mark.slow
def test_the_trace_tells_binding_cuts_from_idle_ones(bounding, tmp_path):
    first = solve(tiny(), one_worker()).beam_indices[0]
    columns = tiny().case.beamlet_beam == first
    tight, idle = (Cut(x=columns, upper=most, valid=False, name=str(most)) for most in (5, 1e6))
    seen = []

    def late(node):
        seen.append(node.cut_duals)
        return [tight, idle]

    for name, way in ("up front", {"cuts": [tight, idle]}), ("late", {"separators": [late]}):
        watch = [lambda node: seen.append(node.cut_duals), "rounding"]
        result = solve(
            tiny(), one_worker(bounding=bounding, heuristics=watch, **way), out=tmp_path / name
        )
        trace = read_trace(tmp_path / name)
        table = trace.cut_columns()
        assert (table["name"], table["binding"]) == ([tight.name, idle.name], [True, False])
        assert sum(row.binding for row in result.statistics.plugins.values()) == 1
        assert {row for duals in seen for row in duals} == {tight}
        assert all(duals[tight] < 0 for duals in seen if duals)
        seen.clear()
    assert table["round"] == [1, 1] and table["violation"][0] > 0 > table["violation"][1]
    assert trace.cut_families() == {"late": (2, 1, table["violation"][0])}


@pytest.mark.parametrize("mode", ["rows", "prune", "lazy"])
def test_a_trace_names_its_restrictions_even_if_cut_short(mode, tmp_path):
    solve(tiny(neighbor=(3, 1), neighbor_mode=mode, keep_top=9), one_worker(), out=tmp_path)
    lines = (tmp_path / "trace.jsonl").read_bytes().splitlines(keepends=True)
    assert read_trace(tmp_path).finished.restrictions == ("elimination", "neighbor")
    (tmp_path / "trace.jsonl").write_bytes(b"".join(lines[:2]))
    assert read_trace(tmp_path).restrictions == ("elimination", "neighbor")


def test_under_prune_no_rejected_set_costs_an_lp(monkeypatch):
    solved, usual = [], Finishing._solve_exactly

    def recording(finishing, survivor, cutoff):
        fixed = survivor.node.task.fixed
        solved.append(np.where(fixed < 0, survivor.guess.y > 0, fixed))
        return usual(finishing, survivor, cutoff)

    monkeypatch.setattr(Finishing, "_solve_exactly", recording)
    problem = tiny(4, neighbor=(3, 1), neighbor_mode="prune")
    assert solve(problem, one_worker(bounding="ascent", heuristics=[], top=3)).status == "optimal"
    assert solved and all((y + np.roll(y, 1) + np.roll(y, 2)).max() <= 1 for y in solved)


@pytest.mark.slow
def test_seeds_change_the_search_and_not_the_optimum(bounding):
    courses, plain = set(), solve(tiny(4), one_worker())
    for seed in range(4):
        events = []
        result = solve(tiny(4), one_worker(seed=seed, bounding=bounding, observers=[events.append]))
        assert result.objective == pytest.approx(plain.objective, rel=2e-4)
        courses.add(tuple(event.branch for event in events if isinstance(event, NodeDone)))
    assert len(courses) > 1


def test_logged_values_reach_the_trace(tmp_path):
    def rule(node):
        node.log(free=np.int64(len(node.free)), word="x", far=np.inf)
        return Branch.on(node.free[0])

    solve(tiny(), one_worker(branching=rule), Limits(nodes=3), out=tmp_path)
    trace = read_trace(tmp_path)
    assert trace.nodes[1].values == {"free": 12, "word": "x", "far": None}
    assert trace.columns()["log:free"][0] == 12
    failed = solve(tiny(), one_worker(heuristics=[lambda node: node.log(y=node.y)]))
    assert "only numbers and words" in failed.error


def test_a_separator_that_fails_on_a_plan_is_told_why():
    result = solve(tiny(), one_worker(separators=[lambda node: max(node.fractional) and None]))
    assert "It was shown a plan" in result.error


def test_problems_plans_and_results_are_short_in_a_notebook():
    problem = tiny(neighbor=(3, 1))
    problem = replace(problem, case=replace(problem.case, name="<b>"))
    result = beamtree.solve(problem, one_worker())
    for thing in problem, result, result.plan:
        assert len(repr(thing)) < 300 and len(thing._repr_html_()) < 1000
        assert "<b>" not in thing._repr_html_()
    assert "under neighbor" in result._repr_html_()
    assert np.add(result.beam_indices, 1).tolist() == list(result.beams)
