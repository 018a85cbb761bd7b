"""evaluate_sets, against plain LPs and against evaluate."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest

from beamtree import (
    Goal,
    InputError,
    Penalty,
    Prescription,
    TailLimit,
    evaluate,
    evaluate_sets,
)
from beamtree.analysis import set_evaluation
from beamtree.cases.phantom import liver_prescription
from beamtree.models import beam_sets
from scripts.random_problems import Oracle, draw
from tests.beamtree.tiny import lp_value, tiny, values

SETS = [(1, 5, 9), (2, 3, 8, 11), (1, 4, 7, 10, 12), (9, 10, 11), (6,), (3, 9)]
WALL = "Chest wall"
PRESCRIPTIONS = {
    "squared": liver_prescription(squared=True),
    "hinges": Prescription(
        {"PTV": Goal(max_dose=62, underdose=Penalty(50, 9)), WALL: Goal(overdose=Penalty(9, 1))}
    ),
    "mixed": Prescription(
        {
            "PTV": Goal(45, squared_deviation=Penalty(50, 2), squared_overdose=Penalty(50, 3)),
            WALL: Goal(max_dose_weight=0.2, weight=1, hot_tails=[TailLimit(20, 40)]),
        },
        max_intensity=40,
        constant=-500,
    ),
    "an equality": Prescription(
        {"PTV": Goal(min_mean_dose=50, max_mean_dose=50), WALL: Goal(weight=1)}, 35
    ),
}


@pytest.fixture
def exact_solves(monkeypatch):
    made, solve = [], set_evaluation.best_intensities
    monkeypatch.setattr(
        set_evaluation, "best_intensities", lambda *a, **k: made.append(a) or solve(*a, **k)
    )
    return made


def assert_just_above(found, exact, tolerance):
    exact = np.array(exact)
    has_plan = np.isfinite(exact)
    assert np.array_equal(np.isfinite(found), has_plan)
    excess = (found[has_plan] - exact[has_plan]) / np.abs(exact[has_plan])
    assert -1e-6 < excess.min() <= excess.max() < tolerance + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [0.05, 1e-3])
def test_every_set_of_three_beams_with_few_exact_solves(tolerance, exact_solves):
    exact = list(values().values())
    assert np.isinf(exact).any()
    assert_just_above(evaluate_sets(tiny(), values(), tolerance), exact, tolerance)
    assert len(exact_solves) < 0.1 * len(exact)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-3, 5e-5, 0])
@pytest.mark.parametrize("name", PRESCRIPTIONS)
def test_each_kind_of_term(name, tolerance, exact_solves):
    problem = replace(tiny(), prescription=PRESCRIPTIONS[name])
    found = evaluate_sets(problem, SETS, tolerance)
    if tolerance == 1e-3 and name in ("squared", "hinges"):
        assert not exact_solves
    plans = [evaluate(problem, beams) for beams in SETS]
    assert_just_above(found, [p.objective if p.feasible else np.inf for p in plans], tolerance)


@pytest.mark.slow
def test_random_problems_against_clarabel_with_limits_that_are_exactly_tight():
    for seed in (140, 149, 179, 237, 245, *range(25)):
        problem = draw(seed).problem
        oracle = Oracle(problem, [])
        for beams in [1], range(1, problem.case.beam_count + 1):
            [found], exact = evaluate_sets(problem, [beams]), oracle.value(beams)
            assert np.isnan(exact) or found == pytest.approx(exact, rel=1e-3, abs=1e-6), seed


def test_a_method_that_claims_too_much_is_not_believed(monkeypatch):
    monkeypatch.setattr(beam_sets._ReducedInteriorPoint, "estimates", claiming_to_be_done())
    assert_just_above(evaluate_sets(tiny(), SETS), [lp_value(s, 35) for s in SETS], 1e-3)


def claiming_to_be_done():
    estimates = beam_sets._ReducedInteriorPoint.estimates
    return lambda method: estimates(method) and (1.0, 1.0)


def test_sets_may_be_empty_repeated_or_in_any_order_and_rules_play_no_part():
    found = evaluate_sets(tiny(forbid=[1]), [[], np.array([12, 1, 4, 7, 10, 4]), set(SETS[2])])
    assert found[0] == np.inf
    assert found[1] == found[2] == pytest.approx(lp_value(SETS[2], 35), rel=1e-3)
    squared = replace(tiny(), prescription=PRESCRIPTIONS["squared"])
    assert evaluate_sets(squared, [[]]) == pytest.approx([1000 * 50**2])
    assert len(evaluate_sets(squared, [])) == 0


def test_under_sbrt_it_plans_with_the_apertures():
    problem = tiny(sbrt=1.0)
    plans = [evaluate(problem, beams) for beams in (SETS[2], range(1, 13))]
    exact = [p.objective if p.feasible else np.inf for p in plans]
    assert_just_above(evaluate_sets(problem, [SETS[2], range(1, 13)]), exact, 1e-3)


def test_the_set_up_is_freed_with_its_problem():
    problem = tiny()
    evaluate_sets(problem, SETS[:1])
    kept = weakref.ref(set_evaluation._EVALUATORS[problem])
    del problem
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize(
    ("sets", "tolerance", "message"),
    [
        ([1, 2, 3], 1e-3, "a list of beam sets"),
        ([[1], [0, 1]], 1e-3, "set 2"),
        ([[13]], 1e-3, "the beams are 1 to 12"),
        ([[1]], -1, "tolerance"),
        ([[1]], 1, "under 1"),
    ],
)
def test_bad_input(sets, tolerance, message):
    with pytest.raises(InputError, match=message):
        evaluate_sets(tiny(), sets, tolerance)
