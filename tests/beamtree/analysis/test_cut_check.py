from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

import beamtree
from beamtree import Cut
from beamtree.analysis.cut_check import check_cuts
from beamtree.cuts.families import beam_dose, beam_dose_up_front
from tests.cuts.problems import tiny_problem, with_helper_columns


def greatest_activity(problem, cut):
    """By an LP for every beam set, on the prescription of `tiny_problem`."""
    case, best = problem.case, -np.inf
    dose = case.dose.toarray()
    rows, limits = np.vstack([dose, -dose[:6]]), [60] * 6 + [70] * 8 + [-50] * 6
    gain = np.array([cut.x.get(column, 0) for column in range(dose.shape[1])])
    for beams in (beams for size in (1, 2) for beams in combinations(range(6), size)):
        most = problem.prescription.max_intensity * np.isin(case.beamlet_beam, beams)
        lp = linprog(-gain, rows, limits, bounds=np.column_stack([0 * most, most]))
        if lp.success:
            best = max(best, sum(cut.y.get(beam, 0) for beam in beams) - lp.fun)
    return best


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_violation_is_the_greatest_over_all_beam_sets(seed):
    problem, rng = tiny_problem(seed), np.random.default_rng(seed)
    y, x = dict(enumerate(30 * rng.normal(size=6))), dict(enumerate(rng.normal(size=24)))
    top = greatest_activity(problem, Cut(y, x=x, upper=0, valid=True))
    assert check_cuts(problem, Cut(y, x=x, upper=top, valid=True)).complete
    found = check_cuts(problem, Cut(y, x=x, upper=top - 20, valid=True)).counterexample
    assert found.violation == pytest.approx(20, abs=0.01)
    mirrored = [{index: -value for index, value in terms.items()} for terms in (y, x)]
    ranged = Cut(mirrored[0], x=mirrored[1], lower=0.1 - top, upper=1e4, valid=True)
    assert check_cuts(problem, ranged, seconds=None).counterexample is not None


@pytest.mark.slow
@pytest.mark.parametrize("max_intensity", [1000.0, None])
@pytest.mark.parametrize(
    ("name", "up_front"),
    [("beam-dose", False), ("target-cover", False), ("beam-dose", True), ("linking", True)],
)
def test_the_shipped_families_are_proved(name, up_front, max_intensity):
    problem = with_helper_columns(tiny_problem(max_intensity=max_intensity))
    strategy = beamtree.Strategy(tighten=name == "linking")
    check = check_cuts(problem, name, up_front=up_front, strategy=strategy, seconds=None)
    assert check.counterexample is None
    assert check.proved == check.cuts
    assert check.cuts


def test_neighbor_cuts_declared_valid_are_refuted():
    def neighbors(problem):
        return [Cut({a: 1, b: 1}, upper=1, valid=True) for a, b in problem.graph.edges]

    found = check_cuts(tiny_problem(), neighbors, up_front=True).counterexample
    assert {beam - 1 for beam in found.beams} == set(found.cut.y)
    assert found.violation == 1
    assert "declared valid" in str(found)


def test_the_problems_own_heuristics_do_not_shield_a_cut():
    check = check_cuts(tiny_problem(neighbor=(2, 1), keep_top=1), "neighbor", up_front=True)
    assert check.counterexample.violation == 1


@pytest.mark.parametrize(("family", "up_front"), [(beam_dose, False), (beam_dose_up_front, True)])
def test_beam_dose_with_half_the_limit_is_refuted(family, up_front):
    def halved(view):
        return [replace(cut, y={i: u / 2 for i, u in cut.y.items()}) for cut in family(view)]

    problem = tiny_problem()
    found = check_cuts(problem, halved, up_front=up_front).counterexample
    dose = problem.case.dose @ found.intensity
    assert 50 - 1e-5 <= dose[:6].min() <= dose[:6].max() <= 60 + 1e-5
    assert set(problem.case.beamlet_beam[found.intensity > 0] + 1) <= set(found.beams)
    assert len(found.beams) <= 2
    assert found.violation > 1


@pytest.mark.parametrize("max_intensity", [1000.0, None])
def test_a_column_that_misses_the_target_may_still_be_used(max_intensity):
    problem = tiny_problem(3, max_intensity)
    assert check_cuts(problem, Cut(x={23: 1}, upper=0, valid=True)).counterexample.intensity[23] > 0


@pytest.mark.parametrize("local", [True, False])
def test_a_local_cut_answers_only_for_its_node(local):
    def closed_beams_stay_closed(node):
        if node.off:
            yield Cut(dict.fromkeys(node.off, 1), upper=0, valid=True, local=local)

    check = check_cuts(tiny_problem(), closed_beams_stay_closed)
    assert check.complete == local
    assert (check.counterexample is None) == local


def test_a_local_cut_may_lean_on_its_nodes_rows():
    def halves(node):
        return beamtree.Branch.on(node.free[0]) if node.depth else beamtree.Branch.on_sum([0, 1], 0)

    def doubled(node):
        for row in node.rows[:1]:
            limits = {"lower": 2 * row.lower, "upper": 2 * row.upper}
            yield Cut(dict.fromkeys(row.y, 2), **limits, valid=True, local=True)

    strategy = beamtree.Strategy(branching=halves, heuristics=(), tighten=False)
    assert check_cuts(tiny_problem(), doubled, strategy=strategy).complete


def test_no_proof_is_claimed_without_time_or_without_cuts():
    late = check_cuts(tiny_problem(), "linking", up_front=True, seconds=1e-9)
    assert (late.complete, late.proved) == (False, 0)
    assert "not every cut is proved" in str(late)
    empty = check_cuts(tiny_problem(), lambda node: None)
    assert not empty.complete
    assert "Nothing was checked" in str(empty)


@pytest.mark.parametrize("up_front", [False, True])
@pytest.mark.parametrize(
    ("family", "message"),
    [
        (lambda view: [1 / 0], "ZeroDivisionError"),
        (lambda view: [3], "not a Cut"),
        (lambda view: [Cut({6: 1}, upper=0, valid=True)], r"no y\[6\]"),
        ("beam-doze", "beam-dose"),
    ],
)
def test_a_broken_family_is_reported(family, message, up_front):
    with pytest.raises(beamtree.InputError, match=message):
        check_cuts(tiny_problem(), family, up_front=up_front)


def three_beams():
    """Each beam alone covers the target, at a cost of 10, 20 and 30."""
    dose = np.array([[1.0, 1.0, 1.0], [0.2, 0.4, 0.6]])
    case = beamtree.Case.from_matrix(dose, range(3), {"target": [0], "organ": [1]})
    goals = {"target": beamtree.Goal(50, 60), "organ": beamtree.Goal(weight=1)}
    return beamtree.Problem(case, beamtree.Prescription(goals, 1000.0), 1)


@pytest.mark.parametrize(
    ("cut", "cheapest", "beams"),
    [
        (Cut({0: 1}, lower=1, valid=True), 20, (2,)),
        (Cut({0: 0.5, 1: 0.25}, lower=0.25, valid=True), 30, (3,)),
        (Cut(x={0: 1}, upper=55, valid=True), 11, (1,)),
        (Cut({2: 5}, x={1: 1}, lower=0, upper=52, valid=True), 20.8, (2,)),
    ],
)
def test_a_cut_need_hold_only_for_plans_under_the_cutoff(cut, cheapest, beams):
    assert check_cuts(three_beams(), cut).counterexample
    check = check_cuts(three_beams(), cut, cutoff=cheapest - 0.01)
    assert check.complete
    assert f"cost less than {cheapest - 0.01:g}" in str(check)
    found = check_cuts(three_beams(), cut, cutoff=cheapest + 0.01).counterexample
    assert (found.beams, found.objective) == (beams, pytest.approx(cheapest, abs=0.005))
    assert found.violation > 0


def test_a_check_is_short_in_a_notebook():
    check = check_cuts(three_beams(), Cut({0: 1}, lower=1, valid=True, name="<i>"))
    assert repr(check) == str(check)
    assert "<th>objective</th>" in check._repr_html_()
    assert "<i>" not in check._repr_html_()


def test_a_cutoff_works_under_a_squared_objective():
    # Beam b alone at t costs (t − 50)² + (0.2·b·t)², at best 2500·a²/(1 + a²) for a = 0.2·b.
    problem = three_beams()
    goals = {
        "target": beamtree.Goal(squared_deviation=beamtree.Penalty(50, 1)),
        "organ": beamtree.Goal(squared_overdose=beamtree.Penalty(0, 1)),
    }
    problem = beamtree.Problem(problem.case, beamtree.Prescription(goals), 1)
    cut, second = Cut({0: 1}, lower=1, valid=True), 2500 * 0.16 / 1.16
    assert check_cuts(problem, cut, cutoff=second - 0.1).complete
    found = check_cuts(problem, cut, cutoff=second + 0.1).counterexample
    assert (found.beams, found.objective) == ((2,), pytest.approx(second))
