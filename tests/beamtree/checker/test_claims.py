"""Claims about three or four beams, whose truth can be seen by hand."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import beamtree
from beamtree import Case, Cut, Goal, Limits, LinearRow, Penalty, Prescription, Problem
from beamtree.building.preparation import neighbor_limits
from beamtree.cases.fingerprint import prescription_fingerprint
from beamtree.cases.plan_settings import NeighborSet
from beamtree.cases.prescription_data import prescription_to_dict
from beamtree.checker.column_bounds import Box
from beamtree.checker.proof_file import Unproved
from beamtree.checker.rules import Rules
from beamtree.checker.terms import Terms
from beamtree.commands.verify import verdict
from beamtree.problem import rules_of
from tests.beamtree.checker.doctoring import check_refused, save_plans
from tests.beamtree.checker.runs import (
    assumptions,
    doctored_proof,
    doctored_result,
    proved,
    unpacked,
)

STORED = Path(__file__).parents[1] / "store" / "release_3937fe4"
# Each beam needs an intensity of 125, and they then cost 12.5, 25 and 37.5. Two more beamlets of
# beam 1 give no dose, and the lens gets a trace from beam 1.
DOSE = np.array([[0.4, 0.4, 0.4, 0, 0], [0.1, 0.2, 0.3, 0, 0], [5e-8, 0, 0, 0, 0]])
GOALS = {"PTV": Goal(50, 60), "OAR": Goal(weight=1)}
GANTRY = [0.0, 120.0, 240.0]


def three_beams(max_beams=1, goals=GOALS, unit=1.0, **more):
    parts = {"PTV": [0], "OAR": [1], "Lens": [2]}
    case = Case.from_matrix(unit * DOSE, [0, 1, 2, 0, 0], parts, gantry=GANTRY)
    return Problem(case, Prescription(goals, **more), max_beams)


def claim(folder, *plans, **figures):
    """Put these (beams, cost, intensities) in the run's files, as optimal."""
    x = np.array([np.pad(np.array(each, float), (0, 5 - len(each))) for *_, each in plans])
    save_plans(folder, x)
    with doctored_result(folder) as data:
        data["plans"] = [
            {
                "objective": cost,
                "beams": beams,
                "gantry": [GANTRY[beam - 1] for beam in beams],
                "couch": [0.0] * len(beams),
                "apertures": [],
                "idle_beams": [beam for beam in beams if not own[beam - 1]],
            }
            for (beams, cost, _), own in zip(plans, x, strict=True)
        ]
        beams, cost, _ = plans[0]
        data |= {"beams": beams, "objective": cost, "bound": cost, "gap": 0.0} | figures


def one_leaf(folder, share=1.0, multiplier=0.25, bound=12.5):
    """A proof with one multiplier, on the target's voxel."""
    with doctored_proof(folder) as records:
        records[1:-1] = [
            {"type": "working rows", "name": "w", "lengths": [1], "at": [0], "values": [share]},
            {"type": "bound", "node": 1, "after": 0, "bound": bound, "rows": "w"}
            | {"multipliers": [multiplier]},
            {"type": "node", "node": 1, "fate": "plan", "fixings": []},
        ]


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("is_cut", [False, True])
def test_no_huge_intensity_excuses_a_row_or_a_cut(unit, is_cut, tmp_path):
    rows = [] if is_cut else [LinearRow(np.eye(5)[0], upper=10 / unit)]
    cuts = [Cut(x={0: 1}, upper=10 / unit, valid=False)] if is_cut else []
    assert proved(three_beams(unit=unit, rows=rows), tmp_path, cuts=cuts).beams == (2,)
    claim(tmp_path, ([1], 12.5, [125 / unit, 0, 0, 1e12]))
    one_leaf(tmp_path)
    check_refused(tmp_path, "breaks a cut" if is_cut else "breaks a limit: row")


def test_no_huge_intensities_hide_a_violation_in_the_rounding_of_their_sum(tmp_path):
    rows = [LinearRow(np.array([1, 0, 0, 1, -1.0]), 0, 125)]
    asked = three_beams(rows=rows, max_intensity=1e14).prescription  # which the solver refuses
    proved(three_beams(), tmp_path)
    with doctored_result(tmp_path) as data:
        data["settings"]["prescription"] = prescription_to_dict(asked)
    claim(
        tmp_path,
        ([1], 12.5004, [125.004, 0, 0, 1e14, 1e14]),
        bound=12.5,
        gap=4e-5,
        status="optimal",
    )
    one_leaf(tmp_path)
    with doctored_proof(tmp_path) as records:
        records[0] |= {"upper": [1e14] * 5, "prescription": prescription_fingerprint(asked)}
    check_refused(tmp_path, "rounding hides")


def test_m_is_not_forgiven_more_where_intensities_are_small(tmp_path):
    proved(three_beams(2, unit=1e8, max_intensity=1e-6), tmp_path)
    claim(tmp_path, ([1], 12.5, [1.25e-6]))
    one_leaf(tmp_path)
    check_refused(tmp_path, "max_intensity")


@pytest.mark.parametrize(("share", "multiplier"), [(1e-162, 5e-162), (1.0, 5e-324)])
def test_underflow_proves_nothing(share, multiplier, tmp_path):
    proved(three_beams(goals={"PTV": GOALS["PTV"]}), tmp_path)
    with doctored_result(tmp_path) as data:
        data.update(status="infeasible", plans=[], beams=[], objective=None, bound=None, gap=None)
    one_leaf(tmp_path, share, multiplier, bound=0.0)
    check_refused(tmp_path, "short of infeasibility")


@pytest.mark.parametrize(
    ("status", "bound", "gap"), [("optimal", 6250018.5, 1e-7), ("node_limit", 6250018.7, 2e-8)]
)
def test_the_tolerance_is_taken_once(status, bound, gap, tmp_path):
    proved(three_beams(constant=6.25e6), tmp_path, Limits(gap=1e-7))
    claim(tmp_path, ([2], 6250025.0, [0, 125]), status=status, bound=bound, gap=gap)
    check_refused(tmp_path, "bounded only by 6250012.5")


def test_a_gap_that_any_plan_meets_is_refused_and_a_wide_one_is_stated(tmp_path):
    proved(three_beams(), tmp_path)
    claim(tmp_path, ([3], 37.5, [0, 0, 125]), bound=12.5, gap=0.67)
    with doctored_result(tmp_path) as data:
        data["settings"]["limits"]["gap"] = 0.7
    said = verdict(beamtree.verify(tmp_path))
    assert "no plan costs less than 12.5" in said and "to a gap of 0.7." in said
    with doctored_result(tmp_path) as data:
        data["settings"]["limits"]["gap"] = 1.0
    check_refused(tmp_path, "any plan would meet")


@pytest.mark.parametrize("place", [0, 1])
def test_a_plan_that_owes_its_cost_to_the_tolerance_is_refused(place, tmp_path):
    problem = three_beams(
        goals=GOALS | {"Lens": Goal(max_dose=0)}, cost=[20 * place / 125] + [0] * 4
    )
    proved(problem, tmp_path, top=1 + place)
    claim(tmp_path, *[([2], 25.0, [0, 125])] * place, ([1], 12.5 + 20 * place, [125]))
    check_refused(tmp_path, f"plan {place + 1} costs .* keeps the limits exactly")


def test_the_worst_violation_is_stated(tmp_path):
    proved(three_beams(), tmp_path)
    claim(tmp_path, ([1], 12.499999, [124.99999]))
    found = beamtree.verify(tmp_path)
    assert found.worst_violation == pytest.approx(4e-6) and found.proved_bound <= found.objective
    assert "The worst violation of a limit is 4e-06 Gy." in verdict(found)


def test_a_list_of_plans_cannot_be_padded(tmp_path):
    def plan(*beams, dose=0.0):
        x = [125 - dose, *(dose * (beam in beams) for beam in (2, 3))]
        return [1, *beams], float(DOSE[1, :3] @ x), x

    proved(three_beams(2), tmp_path, top=2)
    assert assumptions(tmp_path) == {}
    for plans in (plan(), plan(2)), (plan(2), plan(3)):
        claim(tmp_path, *plans)
        check_refused(tmp_path, "only in beams that give no dose")
    for plans in (plan(), plan(2, dose=1)), (plan(2, dose=1e-9), plan(3, dose=1e-9)):
        claim(tmp_path, *plans)
        assert assumptions(tmp_path) == {("tie", "plan 2"): 1}


@pytest.mark.parametrize(
    ("name", "part", "change", "pattern"),
    [
        ("linear", "problem", {"neighbor": [2, 1]}, "neighbor sets"),
        ("linear", "problem", {"neighbor_degrees": [50, 1]}, "neighbor sets"),
        ("linear", "problem", {"neighbor_sets": [{"beams": [3, 5], "limit": 1}]}, "neighbor sets"),
        ("neighbor", "problem", {"neighbor": None}, "neighbor sets"),
        ("neighbor", "set_up", {"neighbor_sets": []}, "neighbor sets"),
        ("linear", "problem", {"sbrt": 1.0}, "SBRT"),
        ("sbrt", "problem", {"sbrt": None}, "SBRT"),
        ("sbrt", "set_up", {"sbrt": 3.0}, "SBRT"),
        ("linear", "problem", {"keep_top": 4}, "keeps a beam that its settings eliminate"),
        ("linear", "set_up", {"eliminated": [1]}, "eliminates beams"),
        ("neighbor", "strategy", {"cuts": [{"cut": {"y": {"1": 1}, "upper": 0, "valid": False}}]},
         "breaks a cut"),
        ("top", "strategy", {"top": 2}, "more plans than"),
        ("linear", "plan", {"idle_beams": [3]}, "misstates which"),
        ("linear", "plan", {"apertures": [{"beam": 3}]}, "lists apertures"),
        ("sbrt", "aperture", {"intensity": 1.0}, "other apertures"),
        ("sbrt", "aperture", {"leaves": [{"row": 0, "left": -5, "right": 15}]}, "other apertures"),
    ],
)  # fmt: skip
def test_the_parts_of_a_result_are_held_against_each_other(name, part, change, pattern, tmp_path):
    shutil.copy(STORED / "small.npz", tmp_path)
    with doctored_result(shutil.copytree(STORED / name, tmp_path / "run")) as data:
        parts = data | data["settings"] | {"plan": data["plans"][0]}
        (parts | {"aperture": next(iter(parts["plan"]["apertures"]), None)})[part].update(change)
    check_refused(tmp_path / "run", pattern)


@pytest.mark.parametrize("seed", range(40))
def test_the_checker_derives_the_neighbor_sets_that_the_solver_does(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 12)
    gantry, couch = 30.0 * rng.choice(12, count, replace=seed % 5 == 0), np.zeros(count)
    rules = {"neighbor": (int(rng.integers(2, 6)), 1), "close_cycle": seed % 3 == 0}
    if seed % 4 == 0:
        couch = rng.choice([0.0, 30.0], count)
        rules = {"neighbor_degrees": (30.0 * rng.integers(7), 1)}
    case = Case.from_matrix(
        np.ones((1, count)), range(count), {"A": [0]}, gantry=gantry, couch=couch
    )
    problem = Problem(case, Prescription({"A": Goal(1)}), 2, **rules)
    sets = [
        {"beams": [beam + 1 for beam in beams], "limit": limit}
        for beams, limit in neighbor_limits(problem)
        if limit < len(beams)
    ]
    set_up = {"neighbor_sets": sets, "eliminated": [], "sbrt": None, "ideal_shares": []}
    result = {
        "set_up": set_up,
        "settings": {"problem": rules_of(problem), "strategy": {"cuts": []}},
    }
    Rules(result, case).check(has_apertures=False, has_plans=False)
    sets.append({"beams": [1], "limit": 0})
    with pytest.raises(Unproved, match="neighbor sets"):
        Rules(result, case).check(has_apertures=False, has_plans=False)


@pytest.mark.parametrize(
    ("line", "rules", "said"),
    [
        ("max_beams = 1", {}, None),
        ("neighbor_mode = 'lazy'", {}, None),
        ("max_beams = 2", {}, "max_beams = 1 in place of the plan file's 2"),
        ("neighbor = [2, 1]", {}, "neighbor = none in place of the plan file's [2, 1]"),
        ("sbrt = 1", {}, "sbrt = none in place of the plan file's 1.0"),
        ("", {"forbid": [1]}, "forbid = [1], which is not in the plan file"),
        (
            "neighbor_sets = [{ beams = [1, 2], limit = 1 }]",
            {"neighbor_sets": [NeighborSet((1, 2), 2)]},
            "neighbor_sets = [2 of [1, 2]] in place of the plan file's [1 of [1, 2]]",
        ),
    ],
)
def test_a_rule_that_differs_from_the_plan_files_is_an_assumption(line, rules, said, tmp_path):
    problem, plan = replace(three_beams(), **rules), tmp_path / "plan.toml"
    beamtree.write_case(problem.case, tmp_path / "case.npz")
    goals = "structures.PTV = { min_dose = 50, max_dose = 60 }\nstructures.OAR = { weight = 1 }"
    plan.write_text(f'case = "case.npz"\n{line}\n{goals}')
    proved(problem, tmp_path / "run")
    found = beamtree.verify(tmp_path / "run", plan)
    assert found and list(map(str, found.assumptions)) == ([said] if said else [])
    assert beamtree.verify(tmp_path / "run", plan, strict=True).verified is (said is None)


@pytest.mark.parametrize("name", ["beam-dose", "families"])
@pytest.mark.parametrize("change", ["x", "y", "limit"])
def test_a_stronger_cut_is_assumed_whatever_its_source_is_called(name, change, tmp_path):
    shutil.copy(STORED / "small.npz", tmp_path)
    factor = 1.001 if name == "beam-dose" else 0.999
    with doctored_proof(shutil.copytree(STORED / name, tmp_path / "run")) as records:
        row = next(r for r in records if r["type"] == "row" and "x" in r and r["y"]["at"])
        row = json.loads(json.dumps(row)) | {"name": "stronger"}
        if change == "x":
            row["x"]["values"] = (factor * unpacked(row["x"]["values"])).tolist()
        elif change == "y":
            row["y"]["values"] = [0.999 * value for value in row["y"]["values"]]
        else:
            row |= {"upper": -1e-6} if "upper" in row else {"lower": row["lower"] + 1e-6}
        records[1:1] = row, {"type": "cut", "row": "stronger", "source": "beam_dose"}
    assert assumptions(tmp_path / "run") == {("cut", "beam_dose"): 1}


@pytest.mark.parametrize("bounding", ["ascent", "lp"])
@pytest.mark.parametrize("weight", [1e-3, 1e3, 1e6])
@pytest.mark.parametrize("left", [0, 1e-8, -1e-5])
def test_a_true_optimum_verifies_where_a_constant_cancels_it(left, weight, bounding, tmp_path):
    goals = GOALS | {"OAR": Goal(weight=weight)}
    problem = three_beams(2, goals, max_intensity=100, constant=-15 * weight * (1 - left))
    assert proved(problem, tmp_path, bounding=bounding).status == "optimal"
    assert assumptions(tmp_path) == {}


@pytest.mark.parametrize("gain", [0.0, 2.0**-54])
def test_a_column_whose_terms_cancel_earns_nothing(gain):
    """Nothing bounds column 2. Its cost is exactly 0, or else one bit less."""
    case = Case.from_matrix([[1, 0], [0.5, 0.25]], [0, 1], {"PTV": [0], "OAR": [1]})
    goals = {"PTV": Goal(underdose=Penalty(50, 2)), "OAR": Goal(weight=1)}
    terms = Terms(case, Prescription(goals, cost=[0, -0.25 - gain]))
    if gain:
        with pytest.raises(Unproved, match="nothing shows"):
            Box(terms, np.array([40.0, 0]), 10.0, [])
    else:
        assert Box(terms, np.array([40.0, 0]), 10.0, []).ceiling == 10


def test_a_run_that_stopped_in_its_set_up_claims_nothing(tmp_path):
    stop, strategy = Limits(seconds=1e-9), beamtree.Strategy(workers=1)
    proved(three_beams(), tmp_path / "with", stop)
    found = beamtree.verify(tmp_path / "with")
    assert found and "it claims no plan and no bound" in verdict(found)
    with doctored_result(tmp_path / "with") as data:
        data["bound"] = 5.0
    beamtree.solve(three_beams(), strategy, stop, out=tmp_path / "without")
    for name in "with", "without":
        with pytest.raises(beamtree.InputError, match="no proof"):
            beamtree.verify(tmp_path / name)


def test_a_cut_may_be_what_switches_on_a_listed_plans_beam(tmp_path):
    def needs_the_first(node):
        yield Cut({0: 1}, lower=1, valid=False)

    assert len(proved(three_beams(), tmp_path, top=2, separators=[needs_the_first]).plans) == 1
    assert assumptions(tmp_path) == {("heuristic cut", "needs_the_first"): 1}
    one_leaf(tmp_path)
    with doctored_proof(tmp_path) as records:
        row = {"type": "row", "name": "r", "y": {"at": [0], "values": [1]}, "lower": 1}
        records[1:1] = row, {"type": "cut", "row": "r", "source": "s"}
    assert assumptions(tmp_path) == {("cut", "s"): 1}


@pytest.mark.parametrize("pull", [1.0, 1 + 2.0**-52])
def test_a_slope_that_is_level_between_two_rows_is_judged_exactly(pull):
    """Column 2 gives no dose and has no limit. One row pulls it up, and one down."""
    case = Case.from_matrix([[1, 0]], [0, 0], {"PTV": [0]})
    rows = [
        LinearRow(np.array([0, 1.0]), overdose=Penalty(0, 1)),
        LinearRow(np.array([1, -1.0]), overdose=Penalty(0, pull)),
    ]
    terms = Terms(case, Prescription({"PTV": Goal(50, 60)}, rows=rows))
    if pull > 1:
        with pytest.raises(Unproved, match="column 2"):
            Box(terms, np.array([60.0, 1]), np.inf, [])
    else:
        assert Box(terms, np.array([60.0, 1]), np.inf, []).loss < 1e-50
