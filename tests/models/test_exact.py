"""The crash basis and both exact solvers, against linprog and Clarabel."""

import math

import numpy as np
import pytest

from beamtree import Case, Goal, InputError, Penalty, Prescription, Problem
from beamtree.bnb.arrays import FREE
from beamtree.bnb.bounder import Task
from beamtree.bnb.groups import Groups
from beamtree.bnb.limits import Clock
from beamtree.models.dual_bound import dual_bound
from beamtree.models.exact import convex
from beamtree.models.exact.crossover import crash
from beamtree.models.exact.highs import BASIC
from beamtree.models.exact.interior import InteriorPoint
from beamtree.models.exact.node_lp import Basis
from beamtree.models.exact.simplex import solve_lp
from beamtree.models.exact.solvers import exact_solver
from beamtree.models.ideal import ideal_plan
from beamtree.models.model import PrimalDual
from beamtree.models.workers import BoundingOptions
from tests.models.parts import capped_problem, free, just, model_of, oracle_of, workers
from tests.oracles import Enumeration, judge, with_prescription
from tests.solver.mixed_problems import mixed_problem

NO_DUALS = np.zeros(0, np.intp), np.zeros(0)


def rough_guess(model, oracle, beams, rng):
    """The optimal intensities, each up to 10% off, or even ones if there are none."""
    fixed, best = just(model, beams), oracle.solve(beams)[1]
    x = model.open_columns(fixed) * 10.0
    if best is not None:
        x[: len(best)] = best * rng.uniform(0.9, 1.1, len(best))
    return PrimalDual(np.minimum(x, model.x_upper), fixed.astype(float), NO_DUALS)


@pytest.mark.parametrize("seed", [0, 4, 6, 15])
def test_a_crash_basis_leaves_the_simplex_method_little_to_do(seed):
    name, rng = ("linear", seed), np.random.default_rng(seed)
    model, oracle = model_of(capped_problem(name)), oracle_of(name)
    pivots = np.zeros(2)
    for beams in sorted(oracle.sets, key=oracle.value)[:5]:
        fixed, optimum = just(model, beams), oracle.value(beams)
        guess = rough_guess(model, oracle, beams, rng)
        guess = guess._replace(duals=(model.limited_rows, np.zeros(len(model.limited_rows))))
        basis, better = crash(model, guess, Clock())
        statuses = np.concatenate([basis.columns, basis.row_statuses])
        assert np.count_nonzero(statuses == BASIC) == len(basis.rows)
        bound = dual_bound(model, better.duals).bound(fixed, model.max_beams)
        assert bound <= optimum + 1e-9
        starts = basis, Basis.of_slacks(model, model.limited_rows)
        solved = [solve_lp(model, Task(fixed, (), 0), start, math.inf, Clock()) for start in starts]
        assert solved[0].solution.objective == pytest.approx(optimum, rel=1e-7)
        pivots += [each.work.pivots for each in solved]
    assert pivots[0] < pivots[1] / 3


@pytest.mark.parametrize("guessed", [False, True], ids=["cold", "from a guess"])
@pytest.mark.parametrize("name", [("linear", 0), *(("mixed", seed) for seed in range(3))], ids=str)
def test_a_complete_set_is_solved_or_proved_infeasible(name, guessed):
    problem, oracle, rng = capped_problem(name), oracle_of(name), np.random.default_rng(0)
    model = model_of(problem)
    solve = exact_solver(model, BoundingOptions(), workers())
    for beams in oracle.sets[:: len(oracle.sets) // 10]:
        task, optimum = Task(just(model, beams), (), model.min_objective), oracle.value(beams)
        guess = rough_guess(model, oracle, beams, rng) if guessed else None
        solved = solve(task, guess, model.ceiling)
        if optimum == math.inf:
            assert solved.bound >= model.ceiling and solved.solution is None
            continue
        x = solved.solution.x[: problem.case.dose.shape[1]]
        objective, excess = judge(problem.case, problem.prescription, x)
        assert excess < 1e-6
        assert [objective, solved.bound] == pytest.approx([optimum, optimum], rel=1e-6)
        cutoff = optimum - 0.1 * abs(optimum)
        assert cutoff <= solve(task, guess, cutoff).bound <= optimum + 1e-6 * abs(optimum)


def assert_solves_its_best_sets(problem, oracle, rel=1e-6):
    model = model_of(problem, tighten=False)
    solve = exact_solver(model, BoundingOptions(), workers())
    for beams in sorted(oracle.sets, key=oracle.value)[:6]:
        solved = solve(Task(just(model, beams), (), model.min_objective), None, model.ceiling)
        found = [solved.bound, solved.solution.objective]
        assert found == pytest.approx(2 * [oracle.value(beams)], rel=rel)


@pytest.mark.parametrize("seed", range(4, 8))
def test_hinges_with_an_equality(seed):
    dose = np.random.default_rng(seed).uniform(0.2, 1, (8, 8))
    case = Case.from_matrix(dose, np.arange(8) // 2, {"PTV": [0], "Organ": range(1, 8)})
    goals = {
        "PTV": Goal(50, 50, squared_deviation=Penalty(50, 100)),
        "Organ": Goal(weight=1, squared_overdose=Penalty(20, 10)),
    }
    problem = Problem(case, Prescription(goals), max_beams=2)
    assert_solves_its_best_sets(problem, Enumeration(problem))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_hinges_under_an_m_that_is_far_too_large(seed):
    unlimited = with_prescription(mixed_problem(seed), max_intensity=None)
    problem = with_prescription(unlimited, max_intensity=1e8)
    assert_solves_its_best_sets(problem, Enumeration(unlimited), rel=1e-3)  # M magnifies rounding


def test_a_last_stage_that_diverges_is_settled_at_a_vertex(monkeypatch):
    run = InteriorPoint.run

    def diverging(point, gap, *arguments, **keywords):
        if gap > 1e-6:
            return run(point, gap, *arguments, **keywords)
        point.v[:] *= 0.5
        return False

    problem, oracle = capped_problem(("mixed", 0)), oracle_of(("mixed", 0))
    model, beams = model_of(problem), min(oracle.sets, key=oracle.value)
    solve, task = exact_solver(model, BoundingOptions(), workers()), Task(just(model, beams), (), 0)
    assert solve(task, None, model.ceiling).exact
    monkeypatch.setattr(InteriorPoint, "run", diverging)
    solved = solve(task, None, model.ceiling)
    assert solved.exact and solved.solution.objective == pytest.approx(oracle.best(), rel=1e-6)
    monkeypatch.setattr(convex, "solve_at_vertex", lambda *arguments: None)
    solved = solve(task, None, model.ceiling)
    assert not solved.exact
    assert solved.bound < oracle.best() < solved.solution.objective < 1.01 * oracle.best()
    # The search would take a plan for the best of its whole node.
    unproved = solve(
        Task(np.where(task.fixed, FREE, 0).astype(np.int8), (), 0), None, model.ceiling
    )
    assert unproved.solution is None and unproved.bound < oracle.best()
    with pytest.raises(InputError, match="could not be solved"):
        ideal_plan(problem.case, problem.prescription, Clock())


@pytest.mark.parametrize("key", [("mixed", 0), ("linear", 0)])
def test_counts_bound_a_node_as_their_rows_do_and_leave_no_multiplier(key):
    model = model_of(capped_problem(key))
    solve, fixed = exact_solver(model, BoundingOptions(), workers()), free(model)
    label = (np.arange(model.beams) >= 2).astype(np.int32)
    groups = Groups(label, np.array([model.max_beams - 1, 1], np.int32))
    by_rows = solve(Task(fixed, groups.rows(fixed), -np.inf), None, model.ceiling)
    by_counts = solve(Task(fixed, (), -np.inf, groups=groups), None, model.ceiling)
    assert by_counts.bound > solve(Task(fixed, (), -np.inf), None, model.ceiling).bound
    assert by_counts.bound == pytest.approx(by_counts.proof.bound(fixed, groups))
    assert by_counts.bound >= by_rows.bound and not by_counts.proof.cuts
    assert by_rows.bound >= model.ceiling or by_counts.bound == pytest.approx(by_rows.bound)
