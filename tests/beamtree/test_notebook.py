"""What a notebook shows of the objects that users make and get."""

from dataclasses import replace

import numpy as np

from beamtree import Goal, LinearRow, Penalty, Prescription, audit, evaluate
from tests.beamtree.tiny import tiny


def test_a_prescription_shows_what_was_given_and_no_long_array():
    assert repr(Goal(50, weight=2)) == "Goal(min_dose=50.0, weight=2.0)"
    goal = Goal(squared_deviation=Penalty(np.arange(900.0), 1))
    text = repr(Prescription({"PTV": goal}, rows=[LinearRow(np.ones(900), upper=4)]))
    assert "899." in text and "upper=4.0" in text
    assert len(text) < 300


def test_an_evaluation_shows_the_limits_that_it_breaks():
    problem = tiny()
    goals = {**problem.prescription.structures, "Chest wall": Goal(max_dose=0.01)}
    problem = replace(problem, prescription=replace(problem.prescription, structures=goals))
    judged = evaluate(problem, [10])
    for text in repr(judged), judged._repr_html_():
        assert str(judged.violations[0]) in text and len(text) < 900
    assert len(repr(audit(problem.case, problem.prescription, judged.intensity))) < 900
