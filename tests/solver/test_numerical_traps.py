"""Problems at the edge of the solvers' arithmetic. Each must be solved, and its proof verify."""

import math

import numpy as np
import pytest

import beamtree
from beamtree import Case, Cut, Goal, LinearRow, Penalty, Prescription, Problem, Strategy, TailLimit
from beamtree.models.exact.interior import InteriorPoint
from tests.oracles import Enumeration
from tests.solver.checks import check_result, run
from tests.solver.mixed_problems import enumerated, mixed_problem


@pytest.fixture
def solve(bounding, tmp_path):
    def solved(problem, **options):
        strategy = Strategy(bounding=bounding, workers=1, **options)
        result = beamtree.solve(problem, strategy, out=tmp_path, proof=True)
        assert beamtree.verify(tmp_path).failure is None
        return result

    return solved


def two_voxels(dose, owners, target, body, *rest, **more):
    case = Case.from_matrix(dose, owners, {"PTV": [0], "Body": [1]})
    return Problem(case, Prescription({"PTV": target, "Body": body}, *rest, **more), 1)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize("separated", [False, True])
def test_a_cut_holds_beside_a_large_helper_column(unit, separated, solve):
    """The peak's helper is far larger than any intensity, and must not widen the tolerance."""
    peak = LinearRow(-unit * np.array([[900.0, 0], [0, 800]]), peak=Penalty(0, 1e-3))
    target, dose = Goal(squared_deviation=Penalty(60, 1)), unit * np.array([[1, 0.9], [0.1, 0.5]])
    problem = two_voxels(dose, [0, 1], target, Goal(weight=1), 1e4 / unit, [peak])
    cut = Cut(x={0: unit}, upper=59.9, valid=False)
    options = {"separators": [lambda node: [cut]]} if separated else {"cuts": [cut]}
    result = solve(problem, **options)
    assert result.plan.intensity[0] * unit == pytest.approx(59.9, abs=1e-5)


@pytest.mark.parametrize("most", [1e-2, 1e-5])
def test_a_cut_may_leave_next_to_no_intensity(most, solve):
    problem = two_voxels([[2.0], [1]], [0], Goal(squared_underdose=Penalty(40, 3)), Goal(weight=1))
    result = solve(problem, cuts=[Cut(x={0: 1}, upper=most, valid=False)])
    check_result(problem, result, 3 * (40 - 2 * most) ** 2 + most)


def test_a_tiny_limit_is_not_undercut(solve):
    body = Goal(weight=1, overdose=Penalty(9, 1))
    result = solve(two_voxels([[1.0], [0.5]], [0], Goal(min_dose=1e-4), body, 10))
    assert result.status == "optimal" and result.objective == pytest.approx(5e-5, rel=1e-6)


def test_no_dose_is_no_plan_under_a_limit_below_the_tolerance(solve):
    """Zero intensity misses it by only 8e-8 Gy, but would undercut every true plan by far."""
    target = Goal(min_dose=8e-8, squared_underdose=Penalty(1, 1))
    problem = two_voxels([[4e-10], [0.1]], [0], target, Goal(weight=1))
    plans = solve(problem, top=2).plans
    assert [plan.beams for plan in plans] == [(1,)]
    assert plans[0].objective == pytest.approx(21, rel=1e-4)


def test_a_constant_that_dwarfs_the_costs_does_not_end_the_solve(solve):
    target = Goal(weight=0.3, cold_tails=[TailLimit(10, 0)])
    problem = two_voxels([[0.7], [0.2]], [0], target, Goal(overdose=Penalty(30, 1)), constant=-10)
    check_result(problem, solve(problem), -10)


@pytest.mark.parametrize("gap", [2, 9])
@pytest.mark.parametrize("kind", ["squared_deviation", "overdose"])
def test_smoothing_rows_bound_columns_that_give_no_dose(kind, gap, solve):
    dose = np.zeros((2, gap + 2))
    dose[:, 0], dose[:, -1] = (1, 0.3), (0.1, 1)
    steps = np.diff(np.eye(gap + 2), axis=0)
    smooth = LinearRow(np.vstack([steps, -steps]), **{kind: Penalty(0, 0.4)})
    goals = (Goal(squared_deviation=Penalty(level, 1)) for level in (60, 30))
    problem = two_voxels(dose, [0] * (gap + 2), *goals, None, [smooth])
    check_result(problem, solve(problem), Enumeration(problem).best())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_vertex_solver_alone_finds_the_best_plans(seed, monkeypatch):
    monkeypatch.setattr(InteriorPoint, "run", lambda *arguments, **keywords: False)
    result, _ = run(mixed_problem(seed), "lp", top=2)
    check_result(mixed_problem(seed), result, enumerated(seed).best())
    ranking = [value for value, _ in enumerated(seed).ranking(1e-3)[:2]]
    assert [plan.objective for plan in result.plans] == pytest.approx(ranking, rel=2e-4)


def test_the_vertex_solver_alone_proves_that_there_is_no_plan(monkeypatch, solve):
    monkeypatch.setattr(InteriorPoint, "run", lambda *arguments, **keywords: False)
    body = Goal(max_dose=49.999, squared_overdose=Penalty(10, 1))
    problem = two_voxels([[1.0, 1], [1, 1]], [0, 0], Goal(min_dose=50), body)
    check_result(problem, solve(problem), math.inf)


def test_a_very_loose_column_bound_does_not_turn_rounding_into_a_bound(solve):
    """Both columns are in use, and the row lets neither be bounded below M."""
    row = LinearRow([1.0, -1.0], lower=0, upper=0)
    body = Goal(weight=1, overdose=Penalty(5, 1))
    dose, target = [[0.7, 0.6], [0.3, 0.1]], Goal(min_dose=50)
    problem = two_voxels(dose, [0, 0], target, body, 1e9, [row])
    check_result(problem, solve(problem, tighten=False), 2 * 0.4 * 50 / 1.3 - 5)


def test_a_huge_m_on_columns_that_give_no_dose_is_refused(solve):
    row = LinearRow([1.0, 1, -1], lower=0, upper=0)
    problem = two_voxels(
        [[1, 0, 0], [0.2, 0, 0]], [0] * 3, Goal(50, 60), Goal(weight=1), 1e30, [row]
    )
    with pytest.raises(beamtree.InputError, match="give max_intensity a realistic value"):
        solve(problem)


@pytest.mark.parametrize("body", [Goal(weight=1), Goal(max_mean_dose=1e6)])
def test_a_column_that_barely_reaches_the_target_is_bounded_by_any_cost_or_limit(body, solve):
    target = Goal(min_dose=30, squared_overdose=Penalty(20, 1))
    problem = two_voxels([[1, 1e-4], [0.1, 0.5]], [0, 0], target, body)
    check_result(problem, solve(problem), 100 + 3 * body.weight)
