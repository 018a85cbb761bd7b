from dataclasses import replace

import numpy as np
import pytest

from beamtree.bnb.limits import Clock, Status, Stopped
from beamtree.cases.case import Case
from beamtree.cases.prescription import Goal, LinearRow, Prescription
from beamtree.infeasible.diagnosis import explain_infeasibility
from beamtree.models.elastic import closest_plan
from beamtree.models.ideal import ideal_plan
from beamtree.problem import Problem, phantom_problem
from beamtree.sbrt import choose_pool

# Each target voxel has a beam of its own. The third beam reaches the organ alone.
DOSE = np.array([[1, 0, 0], [0, 1, 0], [0.25, 0.25, 1]])


def explain(dose=DOSE, organ=(2,), limit=60, most=100, rows=(), under=(), max_beams=3, **rules):
    case = Case.from_matrix(dose, [0, 1, 2], {"PTV": [0, 1], "Cord": organ})
    prescription = Prescription({"PTV": Goal(50, 60), "Cord": Goal(max_dose=limit)}, most, rows)
    problem = Problem(case, prescription, max_beams, **rules)
    return explain_infeasibility(problem, case, under, Clock())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"organ": (1, 2), "limit": 45}, ["'PTV' and 'Cord' overlap in 1 voxel", "50 Gy", "45 Gy"]),
        ({"dose": DOSE * [[1], [0], [1]]}, ["No beam reaches 1 voxel of 'PTV'", "row 2"]),
        ({"most": 2}, ["max_intensity is too small", "at most 2 Gy of the 50 Gy"]),
        ({"limit": 20}, ["The limits conflict", "raise max_dose of 'Cord' by 5 Gy"]),
        ({"limit": 20, "under": ("elimination",)}, ["The limits conflict"]),
        ({"limit": 20, "most": 2, "max_beams": None}, ["them: raise max_dose of 'Cord' by 5"]),
        ({"dose": DOSE + 1, "most": 15, "max_beams": 2}, ["Too few beams", "at most 45 Gy"]),
        ({"max_beams": 1}, ["Too few beams", "at most 1 beam meets", "all 3 beams"]),
        ({"max_beams": 2, "under": ("neighbor",)}, ["(neighbor)", "may be the cause"]),
        ({"under": ("neighbor",)}, ["(neighbor)", "Solve without it."]),
        ({"forbid": [2]}, ["Forbidding beam 2 leaves no plan"]),
        ({"max_beams": 2, "require": [3]}, ["includes beam 3", "may be require"]),
        ({"rows": [LinearRow([1, 1, 0], upper=90, name="MU")]}, ["own rows ('MU')", "by 5 Gy"]),
    ],
)
def test_each_cause_has_its_message(changes, words):
    message = explain(**changes)
    assert all(word in message for word in words), message


def test_a_small_max_intensity_that_no_single_voxel_shows():
    dose = np.array([[1, 1, 0], [1, 1, 0], [0, 1, 0]])  # the cord lets beam 2 give 10 Gy at most
    assert "max_intensity is too small: even all beams" in explain(dose, limit=10, most=30)


@pytest.mark.parametrize("cost", [None, [1, 1]])
def test_a_pool_that_cannot_do_what_its_beamlets_can(cost):
    positions = [(0, 0), (10, 0)]
    case = Case.from_matrix([[1, 0], [0, 2]], [0, 0], {"PTV": [0, 1]}, beamlet_position=positions)
    problem = Problem(case, Prescription({"PTV": Goal(50, 60)}, 100, cost=cost), 1, sbrt=1)
    message = explain_infeasibility(problem, choose_pool(problem, Clock()).case, (), Clock())
    assert message.startswith("The pool of apertures cannot")
    assert "lower min_dose of 'PTV' by 20 Gy" in message


def test_the_printed_change_is_just_enough():
    phantom = phantom_problem(voxels=300, beamlet_size=25, gantry=np.arange(8) * 45)

    def limited(dose):
        goals = phantom.prescription.structures | {"Liver": Goal(max_dose=dose)}
        return replace(phantom.prescription, structures=goals, max_intensity=None)

    problem = replace(phantom, prescription=limited(5))
    message = explain_infeasibility(problem, problem.case, (), Clock())
    assert message.count(" by ") == 1, message
    change = float(message.split("raise max_dose of 'Liver' by ")[1].split()[0])
    assert ideal_plan(problem.case, limited(5 + change), Clock())
    assert not ideal_plan(problem.case, limited(5 + change - 0.02), Clock())


@pytest.mark.parametrize(
    ("most_voxels", "words"),
    [
        (3002, "meet them: raise max_dose of 'Cord' by 10 Gy."),
        (302, "all voxels need at least as much in sum: raise max_dose of 'Cord' by 5 Gy."),
    ],
)
def test_the_sample_grows_while_time_allows(most_voxels, words, monkeypatch):
    def in_time(case, prescription, clock):
        if case.dose.shape[0] > most_voxels:
            raise Stopped(Status.TIME_LIMIT)
        return closest_plan(case, prescription, clock)

    monkeypatch.setattr("beamtree.infeasible.remedy.closest_plan", in_time)
    monkeypatch.setattr(
        "beamtree.infeasible.remedy.sample_voxels", lambda case, size: np.arange(302)
    )
    dose = DOSE[[0, 1] + [2] * 3000]
    dose[-1] *= 1.2  # the hottest voxel lies outside the first sample
    assert explain(dose, organ=range(2, 3002), limit=20).endswith(words)


def test_a_stopped_clock_gives_a_plain_message():
    problem, clock = phantom_problem(5, voxels=300), Clock()
    clock.interrupt()
    assert "stopped before the cause" in explain_infeasibility(problem, problem.case, (), clock)
