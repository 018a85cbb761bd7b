"""Measures and robust structures, on cases small enough to solve by hand."""

from dataclasses import replace

import numpy as np
import pytest

import beamtree
from beamtree import Case, Cut, Goal, InputError, Penalty, Prescription, Problem, Strategy
from beamtree.bnb.limits import Clock
from beamtree.cases.audit import audit
from beamtree.cases.case_file import read_case, write_case
from beamtree.cases.fingerprint import case_fingerprint
from beamtree.cases.measures import EudLimit, EudPenalty, ExcessLimit, TailLimit, TailPenalty
from beamtree.cases.sampling import keep_beams, keep_voxels
from beamtree.models.ascent.batch import Batch
from beamtree.models.dual_bound import dual_bound
from beamtree.models.elastic import closest_plan
from beamtree.models.formulation.build import build_model
from beamtree.models.formulation.export import write_mip
from scripts.random_problems import RICHER, draw
from tests.models.parts import full_operator, workers

DOSE = np.array([[1.0], [2.0], [0.3], [0.4]])
ASKED = Goal(squared_deviation=Penalty(60, 1))


def one_column(*scenarios, **fields):
    """At intensity x the target gets (x, 2x), and the organ (0.3x, 0.4x)."""
    others = [factor * DOSE for factor in scenarios]
    return Case.from_matrix(DOSE, [0], {"T": [0, 1], "O": [2, 3]}, scenarios=others, **fields)


def solved(case, goals, bounding, **options):
    problem = Problem(case, Prescription(goals), 1)
    result = beamtree.solve(problem, Strategy(bounding=bounding, workers=1, **options))
    assert result.status == "optimal"
    return result


@pytest.mark.parametrize(
    ("target", "organ", "intensity"),
    [
        (ASKED, Goal(max_eud=[EudLimit(2, 5)]), 5 / np.sqrt(0.125)),
        (ASKED, Goal(max_excess=[ExcessLimit(7, 0.5)]), 20),
        (ASKED, Goal(tail_overdose=[TailPenalty(50, 0, 25)]), 34),
        (ASKED, Goal(eud_squared_overdose=[EudPenalty(2, 0, 4)]), 30),
        (Goal(min_eud=[EudLimit(-1, 40)]), Goal(weight=1), 30),
        (Goal(max_shortfall=[ExcessLimit(50, 5)]), Goal(weight=1), 40),
        (Goal(eud_underdose=[EudPenalty(-1, 40, 1)]), Goal(weight=1), 30),
    ],
)
def test_each_measure_stops_the_intensity_where_it_should(target, organ, intensity, bounding):
    result = solved(one_column(), {"T": target, "O": organ}, bounding)
    assert result.plan.intensity == pytest.approx([intensity], rel=1e-4)


@pytest.mark.parametrize(
    ("robust", "intensity"), [(None, 36), ("expected", 36 * 1.25 / 1.75), ("worst", 24)]
)
def test_a_scenario_with_twice_the_dose(robust, intensity, bounding):
    case = one_column(2, probabilities=[0.75, 0.25])
    result = solved(case, {"T": replace(ASKED, robust=robust)}, bounding)
    assert result.plan.intensity == pytest.approx([intensity], rel=1e-4)


@pytest.mark.parametrize("robust", ["expected", "worst"])
def test_a_scenario_like_the_nominal_changes_nothing(robust, bounding):
    result = solved(one_column(1), {"T": replace(ASKED, robust=robust)}, bounding)
    assert result.objective == pytest.approx(360)


def test_a_robust_limit_is_judged_and_gives_in_its_worst_scenario():
    case, target = one_column(0.5, 2), Goal(min_dose=50, robust="expected")
    (broken,) = audit(case, Prescription({"T": target}), [60]).violations
    assert str(broken) == "T: min_dose is broken in 1 voxel, by 20 Gy in scenario 1"
    organ = Goal(max_eud=[EudLimit(2, 20)])
    (given,) = closest_plan(case, Prescription({"T": target, "O": organ}), Clock()).concessions
    assert (given.limit, given.change) == ("max_eud (a = 2)", pytest.approx(15.35534))


def test_only_robust_structures_have_rows_in_other_scenarios():
    goals = {"T": replace(ASKED, robust="expected"), "O": Goal(max_dose=30)}
    assert len(build_model(one_column(2, 3), Prescription(goals), 1).rows) == 4 + 2 * 2


def test_a_cut_on_a_tails_threshold_still_holds(bounding):
    goals = {"T": ASKED, "O": Goal(hot_tails=[TailLimit(50, 20)])}
    cut = Cut(x={1: 1, 2: 1, 3: 1}, upper=8, valid=False)  # the threshold and both excesses
    result = solved(one_column(), goals, bounding, cuts=[cut])
    assert result.plan.intensity == pytest.approx([20], rel=1e-4)


@pytest.mark.parametrize("seed", range(RICHER, RICHER + 12))
def test_a_lanes_bound_is_that_of_its_multipliers(seed):
    problem = draw(seed).problem
    model = build_model(problem.case, problem.prescription, problem.max_beams)
    batch, fixed = Batch(full_operator(model), workers()), np.full(model.beams, -1, np.int8)
    batch.put(0, fixed, (), None)
    batch.run(48)
    lane = batch.dual_bound(0)
    true = dual_bound(model, (lane.rows, lane.multipliers)).bound(fixed, model.max_beams)
    assert batch.bounds[0] <= true + 1e-7 * max(abs(true), 1)


def test_scenarios_follow_their_case(tmp_path):
    case = one_column(2, probabilities=[0.75, 0.25])
    write_case(case, tmp_path / "case.npz")
    others = one_column(), one_column(2), one_column(3, probabilities=[0.75, 0.25])
    assert case_fingerprint(read_case(tmp_path / "case.npz")) == case_fingerprint(case)
    assert case_fingerprint(case) not in map(case_fingerprint, others)
    assert keep_voxels(keep_beams(case, [0]), [1, 2]).scenarios[0].toarray().tolist() == [
        [4],
        [0.6],
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(one_column(), scenarios=[DOSE[:3]]), "scenario 1: it has 3 voxels"),
        (lambda: one_column(2, probabilities=[0.5, 0.6]), "sum to 1, not 1.1"),
        (lambda: one_column(2, probabilities=[1.5, -0.5]), "must not be negative"),
        (lambda: one_column(2, probabilities=[1]), "1 values for 2 scenarios"),
        (lambda: one_column(probabilities=[1]), "no scenarios"),
        (lambda: Prescription({"T": Goal(1, robust="worst")}).check(one_column()), "no scenarios"),
        (lambda: Goal(robust=True), "robust must be"),
        (lambda: Goal(max_eud=[EudLimit(0.5, 9)]), "at least 1"),
        (lambda: Goal(min_eud=[EudLimit(2, 9)]), "at most 1"),
        (lambda: EudLimit(0, 9), "exponent must be between"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_worst_case_is_exported_if_it_is_linear(tmp_path):
    import highspy

    def export(goal):
        model = build_model(case := one_column(2), Prescription({"T": goal}, 100), 1)
        write_mip(tmp_path / "model.mps", case, model, np.full(1, -1, np.int8))

    export(Goal(underdose=Penalty(60, 1), overdose=Penalty(60, 1), robust="worst"))
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(24)
    for goal in replace(ASKED, robust="worst"), Goal(min_eud=[EudLimit(-1, 40)]):
        with pytest.raises(InputError, match="cannot be exported"):
            export(goal)
