"""Beams by angle, opposed beams, smoothing and scenarios, as a plan file states them."""

from dataclasses import replace

import numpy as np
import pytest

from beamtree import Case, InputError, Structure, audit, load_problem, write_case
from beamtree.cases.beam_list import beams_in, opposed_pairs
from tests.cases.small import DOSE, small_case

RING = Case.from_matrix(np.ones((1, 12)), range(12), {"PTV": [0]})


@pytest.mark.parametrize(
    ("typed", "numbers"),
    [
        ("150°-210°", (6, 7, 8)),
        ("150deg - 210 deg", (6, 7, 8)),
        ("140\u2013215º", (6, 7, 8)),
        ("330° to 30°", (1, 2, 12)),
        ("-30°-30°", (1, 2, 12)),
        ("0°-360°", tuple(range(1, 13))),
        ("90°, 360 Degrees, 5", (1, 4, 5)),
        ("1,3-4,180°-200°", (1, 3, 4, 7)),
        ([2, "3", "270.2°"], (2, 3, 10)),
        ("none", ()),
    ],
)
def test_beams_by_angle(typed, numbers):
    assert beams_in(RING, typed, "forbid") == numbers


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("100°", "no beam at 100°; the nearest is beam 4, at 90°"),
        ("100°-110°", "no beam at"),
        ("3,6,90°", "ambiguous"),
        ("400°", "at most 360°"),
        ("150", "the beams are 1 to 12"),
        ("left", "takes numbers from 1"),
    ],
)
def test_an_angle_that_names_no_one_beam_is_refused(typed, cause):
    with pytest.raises(InputError, match=cause):
        beams_in(RING, typed, "forbid")


def test_the_couch_tells_beams_apart():
    case = small_case(beam_gantry=[90, 90], beam_couch=[0, 330])
    assert beams_in(case, "90°/-30°", "start") == (2,)
    assert beams_in(case, "80°-100°", "start") == (1, 2)
    with pytest.raises(InputError, match="90°/0° or 90°/330°"):
        beams_in(case, "90°", "start")


def test_opposed_pairs():
    assert opposed_pairs(RING, 10) == [(beam, beam + 6) for beam in range(6)]
    assert len(opposed_pairs(RING, 30)) == 18


@pytest.fixture
def plan(tmp_path):
    def load(keys, case=None, goal="min_dose = 1", **others):
        for name, each in {"case": case or small_case(), **others}.items():
            write_case(each, tmp_path / f"{name}.npz")
        text = f'case = "case.npz"\n{keys}\n[structures]\nPTV = {{ {goal} }}\n'
        (tmp_path / "plan.toml").write_text(text, encoding="utf-8")
        return load_problem(tmp_path / "plan.toml")

    return load


def test_rules_on_beams(plan):
    keys = """require = ["30°", 1]\nforbid = "150°-210°"\nno_opposed = true
        neighbor_sets = [{ beams = "270°-330°", limit = 1 }]"""
    problem = plan(keys, RING)
    assert (problem.require, problem.forbid, problem.no_opposed) == ((1, 2), (6, 7, 8), 10)
    assert problem.neighbor_sets[0].beams == (10, 11, 12)


def test_smoothing_costs_the_differences_of_adjacent_beamlets(plan):
    places = [[0, 0], [5, 0], [10, 0], [25, 0], [0, 5], [0, 0]]  # the fourth is past a hole
    case = Case.from_matrix(np.ones((1, 6)), [0] * 5 + [1], {"PTV": [0]}, beamlet_position=places)
    x = [1, 3, 2, 50, 5, 90]
    for keys, cost in ("0.5", (4 + 1 + 16) / 2), ("{ absolute = 2 }", 2 * (2 + 1 + 4)):
        problem = plan(f"smoothing = {keys}", case)
        assert audit(case, problem.prescription, x).objective == pytest.approx(cost)
    with pytest.raises(InputError, match="smoothing: the case has no beamlet positions"):
        plan("smoothing = 1")


def parts(target):
    return {**small_case().structures, "PTV": Structure(target)}


def test_scenarios(plan):
    keys = 'scenarios = ["s.npz"]\nprobabilities = [0.75, "25%"]'
    problem = plan(keys, goal='min_dose = 1, robust = "Worst"', s=small_case(dose=2 * DOSE))
    assert problem.case.scenarios[0].toarray() == pytest.approx(2 * DOSE)
    assert list(problem.case.probabilities) == [0.75, 0.25]
    assert problem.case_path is None and problem.plan_path


@pytest.mark.parametrize(
    ("keys", "changes", "cause"),
    [
        ("", {"structures": parts([0])}, "s.npz: it has 3 voxels, but the case has 4"),
        ("", {"dose": DOSE[:, :2], "beamlet_beam": [0, 1]}, "it has 2 columns"),
        ("", {"beamlet_beam": [0, 0, 1]}, "other beams"),
        ("", {"structures": {"PTV": Structure([0, 1])}}, "lacks the structure 'Rückenmark'"),
        ("", {"structures": parts([0, 1, 2])}, "other voxels"),
        ("probabilities = [0.5, 0.6]", {}, "must sum to 1"),
        ("probabilities = [1.5, -0.5]", {}, "negative"),
        ("probabilities = [1]", {}, "probabilities"),
    ],
)
def test_a_scenario_that_does_not_fit_is_refused(plan, keys, changes, cause):
    with pytest.raises(InputError, match=cause):
        plan(f'scenarios = ["s.npz"]\n{keys}', s=replace(small_case(), **changes))


def test_scenarios_that_are_missing(plan):
    with pytest.raises(InputError, match=r"gone\.npz"):
        plan('scenarios = ["gone.npz"]')
    with pytest.raises(InputError, match="there are no scenarios"):
        plan("", goal='min_dose = 1, robust = "worst"')
