"""The quick solver of ideal plans under squared hinges, against Clarabel."""

import numpy as np
import pytest

from beamtree import Case, Goal, Penalty, Prescription, Problem
from beamtree.bnb.limits import Clock, Stopped
from beamtree.models.exact import constants, smooth
from beamtree.models.formulation.build import build_ideal_model
from beamtree.models.ideal import ideal_plan
from tests.oracles import Enumeration, with_goal


def squared_problem(seed):
    rng = np.random.default_rng(seed)
    dose = rng.random((60, 24)) * (rng.random((60, 24)) < 0.5) * 10 ** rng.uniform(-4, 4)
    parts = {"PTV": range(20), "Body": range(15, 60)}
    goals = {
        "PTV": Goal(squared_deviation=Penalty(50, 100)),
        "Body": Goal(squared_overdose=Penalty(40, 30), weight=seed % 2),
    }
    return Problem(Case.from_matrix(dose, np.arange(24) // 6, parts), Prescription(goals), 1)


def model_of(problem):
    return build_ideal_model(problem.case, problem.prescription)


@pytest.mark.parametrize("steps", [2, 150])
@pytest.mark.parametrize("seed", range(6))
def test_it_proves_the_optimum_and_leaves_unused_columns_at_zero(seed, steps, monkeypatch):
    monkeypatch.setattr(constants, "QUASI_NEWTON_STEPS", steps)
    problem = squared_problem(seed)
    optimum, x = Enumeration(problem).solve(frozenset(range(4)), capped=False)
    solved = smooth.solve_smooth(model_of(problem), Clock())
    assert (solved.bound, solved.solution.objective) == pytest.approx((optimum, optimum), rel=1e-6)
    assert np.array_equal(solved.x > 0, x > 1e-4 * x.max())


def test_the_general_solver_takes_over_where_it_fails(monkeypatch):
    problem = squared_problem(0)
    expected = ideal_plan(problem.case, problem.prescription, Clock()).objective
    monkeypatch.setattr(smooth._Newton, "of", lambda *arguments: None)
    assert smooth.solve_smooth(model_of(problem), Clock()) is None
    found = ideal_plan(problem.case, problem.prescription, Clock())
    assert found.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "term", [{"max_dose": 90}, {"overdose": Penalty(9, 1)}, {"max_dose_weight": 1}]
)
def test_it_suits_no_limit_kink_or_helper(term):
    assert smooth.suits(model_of(squared_problem(0)))
    assert not smooth.suits(model_of(with_goal(squared_problem(0), "Body", **term)))


def test_it_heeds_the_clock():
    (clock := Clock()).interrupt()
    with pytest.raises(Stopped):
        smooth.solve_smooth(model_of(squared_problem(0)), clock)
