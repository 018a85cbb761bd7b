"""Derived bounds on the intensities lose no optimum, and no user has to invent a limit."""

import math

import numpy as np
import pytest

import beamtree
from beamtree import Case, Cut, Goal, InputError, Penalty, Prescription, Problem, Row, TailLimit
from beamtree.cases.phantom import liver_phantom
from tests.models.parts import model_of
from tests.oracles import Enumeration, random_problem, with_goal, with_prescription
from tests.solver.checks import check_bounds, check_result, check_solves
from tests.solver.mixed_problems import mixed_problem


def within_bounds(problem, model):
    """The problem's enumeration, with the model's bounds in place of M."""
    x_upper = model.x_upper[: problem.case.dose.shape[1]]
    return Enumeration(problem, [Row(x={j: 1}, upper=top) for j, top in enumerate(x_upper)])


@pytest.mark.parametrize("seed", range(16))
def test_every_beam_set_keeps_its_optimum(seed):
    problem = mixed_problem(seed)
    model = model_of(problem)
    assert np.isfinite(model.x_upper).all()
    true, bounded = Enumeration(problem), within_bounds(problem, model)
    for beams in true.sets[1::4]:
        if true.value(beams) < model.ceiling:
            assert bounded.value(beams) == pytest.approx(true.value(beams), rel=1e-5)
            assert model.min_objective <= true.value(beams)
        else:
            assert model.assumes_ceiling or true.value(beams) == math.inf


def by_hand(target, organ, **keywords):
    """Column 2 misses the target."""
    dose = [[1, 2, 0], [0.2, 0.5, 1]]
    case = Case.from_matrix(dose, [0, 1, 1], {"PTV": [0], "Organ": [1]})
    return Problem(case, Prescription({"PTV": target, "Organ": organ}, **keywords), max_beams=1)


def test_a_bound_by_limits_is_where_a_column_alone_breaks_one():
    problem = by_hand(Goal(50, 60), Goal(max_dose=10, weight=1), max_intensity=45)
    assert model_of(problem).x_upper == pytest.approx([45, 20, 0])
    assert model_of(problem, may_cut=True).x_upper == pytest.approx([45, 20, 10])
    assert model_of(problem, tighten=False).x_upper == pytest.approx([45, 45, 45])


def test_a_bound_by_dominance_is_where_a_column_alone_is_best():
    """(a·x − 60)² + (b·x)² is least at x = 60·a / (a² + b²)."""
    problem = by_hand(Goal(squared_deviation=Penalty(60, 1)), Goal(squared_overdose=Penalty(0, 1)))
    best, x_upper = np.array([60 / 1.04, 120 / 4.25, 0]), model_of(problem).x_upper
    assert np.all((best <= x_upper) & (x_upper <= 1.01 * best))


def test_a_bound_by_cost_keeps_every_plan_under_the_ceiling():
    problem = by_hand(Goal(squared_deviation=Penalty(60, 1)), Goal(squared_overdose=Penalty(0, 1)))
    model = model_of(problem, may_cut=True)
    target, organ = problem.case.dose.toarray() * model.x_upper
    assert model.assumes_ceiling
    assert np.all((target - 60) ** 2 + organ**2 >= model.ceiling)


@pytest.mark.slow
@pytest.mark.parametrize("bounding", ["ascent", "lp"])
@pytest.mark.parametrize("seed", [0, 4])
def test_a_linear_problem_needs_no_upper_limit(seed, bounding):
    problem = with_prescription(random_problem(seed), max_intensity=None)
    for name in problem.prescription.structures:
        problem = with_goal(problem, name, max_dose=math.inf)
    oracle = Enumeration(problem)
    assert oracle.best() < math.inf
    result, nodes = check_solves(problem, bounding, oracle.best())
    check_bounds(nodes, oracle)
    assert not result.restrictions


def test_a_column_that_nothing_bounds_or_needs_is_closed_until_a_cut_needs_it():
    problem = by_hand(Goal(50, 60, weight=1), Goal())
    model = model_of(problem, may_cut=True)
    assert model.x_upper[2] == 0 and not model.open_columns(np.ones(2, np.int8))[2]
    assert len(model.with_rows([Cut(x={2: 1}, upper=5, valid=False)]).cuts) == 1
    with pytest.raises(InputError, match=r"needy may need x\[2\] \(beam 2\).*give max_intensity"):
        model.with_rows([Cut(x={2: 1}, lower=5, valid=False, name="needy")])
    capped = model_of(with_prescription(problem, max_intensity=70), may_cut=True)
    assert capped.with_rows([Cut(x={2: 1}, lower=5, valid=False)]).x_upper[2] == 70


@pytest.mark.parametrize("bounding", ["ascent", "lp"])
@pytest.mark.parametrize(
    "cut",
    [Cut({0: 1, 1: 1}, upper=1, valid=False), Cut(x={0: 1, 1: 1}, lower=80, valid=False)],
    ids=["on y", "on x"],
)
def test_a_cut_needs_no_limit_where_some_columns_cost_little(cut, bounding, tmp_path):
    """The columns at a field's edge hardly reach the target, whose square sets the ceiling."""
    case = liver_phantom(voxels=60, beamlet_size=20, gantry=range(0, 360, 90))
    goals = {
        "PTV": Goal(squared_deviation=Penalty(50, 1000)),
        "Liver": Goal(weight=1),
        "Body": Goal(overdose=Penalty(30, 10)),
    }
    problem = Problem(case, Prescription(goals), max_beams=2)
    strategy = beamtree.Strategy(bounding=bounding, cuts=[cut], workers=1)
    result = beamtree.solve(problem, strategy, out=tmp_path, proof=True)
    check_result(problem, result, Enumeration(problem, [cut]).best())
    check = beamtree.verify(tmp_path, case)
    assert check.verified, check.failure
    assert "cost ceiling" not in {*result.restrictions, *(each.kind for each in check.assumptions)}


@pytest.mark.parametrize("gray", [1, 100], ids=["Gy", "cGy"])
def test_the_unit_of_dose_does_not_decide_what_is_unbounded(gray):
    """The second voxel is so faint that the first gets 200 times its dose."""
    dose = gray * np.array([[1], [0.005], [0.01]])
    case = Case.from_matrix(dose, [0], {"PTV": [0, 1], "Organ": [2]})
    goals = {"PTV": Goal(min_dose=50 * gray), "Organ": Goal(overdose=Penalty(0, 10 / gray))}
    problem = Problem(case, Prescription(goals), max_beams=1)
    check_solves(problem, "lp", 1000)
    assert beamtree.ideal(problem).objective == pytest.approx(1000)


def test_the_ideal_plan_may_cost_more_than_the_assumed_ceiling():
    """The target needs x = 5000, and its cold tail leaves only the cost to bound x."""
    case = Case.from_matrix([[0.01], [1]], [0], {"PTV": [0], "Organ": [1]})
    goals = {
        "PTV": Goal(cold_tails=[TailLimit(100, 50)]),
        "Organ": Goal(squared_overdose=Penalty(0, 1)),
    }
    problem = Problem(case, Prescription(goals), max_beams=1)
    assert model_of(problem).assumes_ceiling and model_of(problem).ceiling < 5000**2
    assert beamtree.ideal(problem).objective == pytest.approx(5000**2)
