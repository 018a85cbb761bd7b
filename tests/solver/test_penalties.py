"""Random mixes of every term, against enumeration by Clarabel and linprog."""

import math
from dataclasses import replace

import pytest

import beamtree
from beamtree import Cut, Goal, Penalty, Prescription, Problem
from beamtree.models import settings
from tests.oracles import Enumeration, obeys, ring_windows, with_goal, with_prescription
from tests.solver.checks import check_bounds, check_solves, run
from tests.solver.mixed_problems import SEEDS, enumerated, mixed_problem, two_beams


@pytest.fixture
def aggregated(monkeypatch):
    """So few aggregates that they hide much."""
    monkeypatch.setattr(settings, "AGGREGATE_FROM", 0)
    monkeypatch.setattr(settings, "MOST_AGGREGATES", 5)
    monkeypatch.setattr(settings, "MOST_QUADRATIC_ROWS", 6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_every_mix_of_terms_has_the_enumerated_optimum(seed, bounding):
    oracle = enumerated(seed)
    _, nodes = check_solves(mixed_problem(seed), bounding, oracle.best())
    check_bounds(nodes, oracle)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_aggregates_never_bound_a_node_above_its_best_set(seed, aggregated, monkeypatch):
    monkeypatch.setattr(settings, "COLUMN_FORM_COST", [0, math.inf][seed % 2])
    oracle = enumerated(seed)
    _, nodes = check_solves(mixed_problem(seed), "ascent", oracle.best(), heuristics=[])
    check_bounds(nodes, oracle)


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_lp_gives_the_exact_relaxation(seed):
    """With an M that the optimum of the relaxation feels, and nothing to tighten it."""
    problem = with_prescription(mixed_problem(seed), max_intensity=25)
    _, nodes = run(problem, "lp", tighten=False, heuristics=[])
    expected = Enumeration(problem).relaxation()
    root = next(node for node in nodes if node.depth == 0)
    assert expected == math.inf or (root.exact and root.bound == pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("mode", ["rows", "prune", "lazy"])
@pytest.mark.parametrize("seed", SEEDS[:3])
def test_neighbor_cuts(seed, mode, bounding):
    problem = replace(mixed_problem(seed), neighbor=(2, 1), neighbor_mode=mode)
    check_solves(problem, bounding, enumerated(seed).best(obeys(ring_windows(6, 2, 1))))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[:4])
def test_the_runners_up(seed, bounding):
    problem, oracle = mixed_problem(seed), enumerated(seed)
    result, _ = run(problem, bounding, top=4)
    values = [plan.objective for plan in result.plans]
    assert values == pytest.approx([value for value, _ in oracle.ranking(1e-3)[:4]], rel=2e-4)


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_the_ideal_plan(seed):
    result = beamtree.ideal(mixed_problem(seed))
    assert result.objective == pytest.approx(enumerated(seed).ideal()[0], rel=1e-6)


@pytest.mark.parametrize("separated", [False, True], ids=["up front", "separated"])
@pytest.mark.parametrize("seed", SEEDS[:4])
def test_a_cut_may_force_more_intensity_than_any_free_plan_would_use(seed, separated, bounding):
    problem = with_prescription(mixed_problem(seed), max_intensity=None, rows=())
    problem = with_goal(problem, "Target", max_dose=math.inf)
    problem = with_goal(problem, "Organ", max_mean_dose=math.inf, hot_tails=())
    cut = Cut(x={0: 1, 1: 1}, lower=400, valid=False)
    options = {"separators": [lambda node: [cut]]} if separated else {"cuts": [cut]}
    check_solves(problem, bounding, Enumeration(problem, [cut]).best(), **options)


def test_by_hand(bounding):
    """(x − 60)² + (0.2·x)² is least at x = 60 / 1.04."""
    problem = two_beams(
        Goal(squared_deviation=Penalty(60, 1)), Goal(squared_overdose=Penalty(0, 1))
    )
    result, _ = check_solves(problem, bounding, 3600 * 0.04 / 1.04)
    assert result.plan.intensity == pytest.approx([60 / 1.04, 0])


def test_an_objective_of_zero_is_proved(bounding):
    check_solves(two_beams(Goal(squared_deviation=Penalty(60, 1000))), bounding, 0.0)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (two_beams(Goal(squared_underdose=Penalty(60, 1))), "squared_underdose of 'PTV' asks for"),
        (two_beams(Goal(min_dose_weight=2, overdose=Penalty(60, 1))), "min_dose_weight of 'PTV'"),
        (
            two_beams(Goal(squared_deviation=Penalty(1, 0.01)), Goal(weight=10)),
            "nothing asks for dose",
        ),
    ],
)
def test_a_problem_with_no_answer_worth_having_names_its_cause(problem, message):
    with pytest.raises(beamtree.InputError, match=message):
        beamtree.solve(problem)


@pytest.mark.parametrize("weight", [1e-20, 1e-12, 1e20])
@pytest.mark.filterwarnings("error")
def test_the_unit_of_cost_changes_nothing(weight, bounding):
    def weighted(weight):
        goals = {
            "Target": Goal(squared_deviation=Penalty(50, weight)),
            "Organ": Goal(squared_overdose=Penalty(10, weight / 10), weight=weight),
        }
        return Problem(mixed_problem(0).case, Prescription(goals), max_beams=2)

    result, _ = run(weighted(weight), bounding)
    assert result.status == "optimal"
    assert result.objective / weight == pytest.approx(Enumeration(weighted(1)).best(), rel=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda weight: Penalty(50, weight),
        lambda weight: Goal(weight=weight),
        lambda weight: Goal(max_dose_weight=weight),
        lambda weight: Goal(min_dose_weight=weight),
    ],
)
def test_an_absurd_weight_is_refused(make):
    with pytest.raises(beamtree.InputError, match=r"weight must be at most 1e\+20, but is 1e\+30"):
        make(1e30)
