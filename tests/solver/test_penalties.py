"""Random mixes of every term, against enumeration by Clarabel and linprog."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import beamtree
from beamtree import Case, Cut, Goal, LinearRow, Penalty, Prescription, Problem, TailLimit
from beamtree.models import settings
from scripts.textbook import SIGNS
from tests.oracles import VOXELS, Enumeration, obeys, ring_windows, with_goal, with_prescription
from tests.solver.checks import check_bounds, check_solves, run

SEEDS = range(30)


@cache
def mixed_problem(seed):
    """Each term comes with some chance. Most of these problems have no M and no upper limit."""
    rng = np.random.default_rng([seed, 11])
    owners = np.repeat(np.arange(6), rng.integers(2, 5, 6))
    shape = 26, len(owners)
    dose = rng.uniform(0.3, 1, shape) * (rng.random(shape) < 0.75)
    dose[12:] *= rng.uniform(0.3, 1, len(owners))
    dose[:12, rng.random(len(owners)) < 0.1] = 0
    volumes = {name: rng.uniform(1, 3, len(voxels)) for name, voxels in VOXELS.items()}
    structures = {
        name: beamtree.Structure(np.array(VOXELS[name]), volumes[name]) for name in VOXELS
    }
    case = replace(Case.from_matrix(dose, owners, VOXELS), structures=structures)

    def maybe(chance, value, otherwise=None):
        return value if rng.random() < chance else otherwise

    def penalty(level, count=None):
        reference = level * rng.uniform(0.85, 1.15, maybe(0.3, count))
        return Penalty(
            reference, 10 ** rng.uniform(-1, 2), by_volume=not count or maybe(0.8, True, False)
        )

    def goal(level, count, kinds, **fields):
        for kind in kinds:
            fields.setdefault(
                kind, [penalty(level, count) for _ in range(rng.choice(3, p=[0.6, 0.3, 0.1]))]
            )
            fields["mean_" + kind] = maybe(0.08, penalty(level))
        return Goal(**fields)

    asking = rng.choice(["squared_deviation", "squared_underdose", "underdose"], p=[0.6, 0.2, 0.2])
    over = "overdose", "squared_overdose"
    goals = {
        "Target": goal(
            50, 12, SIGNS,
            **{asking: replace(penalty(50, 12), weight=200)},
            min_dose=maybe(0.25, rng.uniform(25, 45), 0),
            max_dose=maybe(0.2, rng.uniform(60, 90), math.inf),
            min_dose_weight=maybe(0.15, rng.uniform(0, 0.5), 0),
            cold_tails=maybe(0.1, [TailLimit(30, 35)], []),
        ),
        "Organ": goal(
            20, 8, over,
            weight=maybe(0.4, rng.uniform(0, 5), 0),
            max_dose_weight=maybe(0.15, rng.uniform(0, 5), 0),
            max_mean_dose=maybe(0.15, rng.uniform(25, 45), math.inf),
            hot_tails=maybe(0.1, [TailLimit(25, 50)], []),
        ),
        "Body": goal(25, 8, over, squared_overdose=penalty(15, 8)),
    }  # fmt: skip
    steps = np.diff(np.eye(len(owners)), axis=0)[np.diff(owners) == 0]
    rows = [
        maybe(
            0.3, LinearRow(steps, name="smooth", squared_deviation=Penalty(0, rng.uniform(0, 0.1)))
        ),
        maybe(
            0.1, LinearRow(steps, name="steps", overdose=Penalty(2, 1), underdose=Penalty(-2, 1))
        ),
        maybe(0.1, LinearRow(steps, lower=-15, upper=15)),
        maybe(0.1, LinearRow(steps, name="peak", peak=Penalty(5, 0.5))),
    ]
    prescription = Prescription(
        goals,
        max_intensity=maybe(0.25, rng.choice([25, 60, 1e4])),
        rows=[row for row in rows if row],
        cost=maybe(0.15, rng.uniform(-0.2, 1, len(owners))),
        constant=maybe(0.2, rng.uniform(-50, 50), 0),
    )
    return Problem(case, prescription, max_beams=int(rng.integers(2, 4)))


@cache
def enumerated(seed):
    return Enumeration(mixed_problem(seed))


@pytest.fixture
def aggregated(monkeypatch):
    """So few aggregates that they hide much."""
    monkeypatch.setattr(settings, "AGGREGATE_FROM", 0)
    monkeypatch.setattr(settings, "MOST_AGGREGATES", 5)
    monkeypatch.setattr(settings, "MOST_QUADRATIC_ROWS", 6)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_mix_of_terms_has_the_enumerated_optimum(seed, bounding):
    oracle = enumerated(seed)
    _, nodes = check_solves(mixed_problem(seed), bounding, oracle.best())
    check_bounds(nodes, oracle)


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


def two_beams(target, organ=None, **keywords):
    case = Case.from_matrix([[1, 1], [0.2, 0.5]], [0, 1], {"PTV": [0], "Organ": [1]})
    goals = {"PTV": target} | ({"Organ": organ} if organ else {})
    return Problem(case, Prescription(goals, **keywords), max_beams=1)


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
