"""What the boundings need as a whole: all their kernels at start-up, and room for many beams."""

from dataclasses import replace

import numpy as np
import pytest

import beamtree
from beamtree import Case, Cut, Goal, Penalty, Prescription, Problem
from beamtree.cases.phantom import liver_prescription
from beamtree.models.kernels import needs_of
from beamtree.models.numeric import jit
from tests.oracles import random_problem
from tests.solver.checks import check_solves
from tests.solver.mixed_problems import mixed_problem


def varied_solves():
    small = beamtree.phantom_problem(2, voxels=500, beamlet_size=30, gantry=range(0, 360, 90))
    on_x = Cut({0: -20}, x={0: 1, 1: 1}, upper=1, valid=False)
    for bounding in "ascent", "lp":
        yield random_problem(0), {"bounding": bounding, "top": 2}
        yield mixed_problem(0), {"bounding": bounding}
    yield replace(random_problem(4), neighbor=(2, 1)), {"separators": [lambda node: [on_x]]}
    yield mixed_problem(1), {"cuts": [on_x], "bounding": "ascent"}
    yield replace(small, prescription=liver_prescription(squared=True)), {}
    yield replace(small, max_beams=4), {"separators": ["beam-dose"]}
    yield replace(small, max_beams=4, sbrt=1), {}


@pytest.mark.slow
def test_solves_call_each_kernel_with_the_types_of_its_annotations():
    """Any other would be compiled late, and on one core."""
    declared = set(jit.variants(set(jit.Need)))
    for problem, options in varied_solves():
        strategy = beamtree.Strategy(workers=1, **options)
        assert beamtree.solve(problem, strategy, beamtree.Limits(nodes=8)).error is None
    compiled = {(kernel, types) for kernel, _ in declared for types in kernel.signatures}
    assert len(declared) > 20
    assert not [(kernel.__name__, types) for kernel, types in compiled - declared]


def test_a_protocol_asks_for_the_kernels_of_its_models_without_measures_too():
    """Its relaxation has a measure, but its restriction only limits on voxels."""
    goals = {"PTV": beamtree.Goal(50, 60, limits=["D90% >= 53 Gy"])}
    asked = jit.variants(needs_of(beamtree.Prescription(goals)))
    assert set(jit.variants(needs_of(liver_prescription()))) < set(asked)


def test_a_linear_solve_asks_for_no_kernel_of_penalties_or_cuts():
    def names(*arguments):
        return {each.dispatcher.__name__ for each in jit.variants(needs_of(*arguments))}

    linear, squared = liver_prescription(), liver_prescription(squared=True)
    assert "iterate_rows" in names(linear) - names(linear, True)
    assert "repair" in names(squared) - names(linear)
    assert "start" in names(linear, False, True) - names(linear)


@pytest.mark.slow
@pytest.mark.parametrize("bounding", ["ascent", "lp"])
@pytest.mark.parametrize("squared", [False, True], ids=["limits", "squared"])
def test_thousands_of_beams(squared, bounding):
    """Each beam reaches one of two targets, so the best plan has the gentlest beam of each."""
    beams, rng = 2000, np.random.default_rng(0)
    side, harm = np.arange(beams) % 2, rng.uniform(0.2, 1, beams)
    dose = np.array([side == 0, side == 1, harm], float)
    case = Case.from_matrix(dose, np.arange(beams), {"PTV": [0, 1], "Organ": [2]})
    target = Goal(squared_deviation=Penalty(50, 2)) if squared else Goal(50, 60)
    problem = Problem(case, Prescription({"PTV": target, "Organ": Goal(weight=1)}), max_beams=2)
    least = np.array([harm[side == 0].min(), harm[side == 1].min()])
    optimum = float(np.sum(50 * least - squared * least**2 / 4))
    check_solves(problem, bounding, optimum)
