"""What the boundings need as a whole: all their kernels at start-up, and room for many beams."""

import sys
from dataclasses import replace

import numba
import numpy as np
import pytest

import beamtree
from beamtree import Case, Cut, Goal, Penalty, Prescription, Problem
from beamtree.cases.phantom import liver_prescription
from beamtree.models import bounders
from beamtree.models.numeric import jit
from tests.oracles import random_problem
from tests.solver.checks import check_solves
from tests.solver.mixed_problems import mixed_problem


@pytest.fixture
def calls(monkeypatch):
    """Gathers each kernel that Python calls, with its types. A cache would hide a missing one."""
    seen = set()

    def recording(kernel):
        def call(*arguments):
            seen.add((kernel, tuple(map(numba.typeof, arguments))))
            return original(kernel, arguments)

        return call

    def original(kernel, arguments):
        """A kernel that is compiled now must find the kernels that it calls."""
        if tuple(map(numba.typeof, arguments)) in kernel.signatures:
            return kernel(*arguments)
        with monkeypatch.context() as plain:
            for module, name, each in places:
                plain.setattr(module, name, each)
            return kernel(*arguments)

    modules = [each for name, each in sys.modules.items() if name.startswith("beamtree.models.")]
    places = [
        (module, name, value)
        for module in modules
        for name, value in vars(module).items()
        if any(value is kernel for kernel in jit._KERNELS)
    ]
    for module, name, kernel in places:
        monkeypatch.setattr(module, name, recording(kernel))
    return seen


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


def test_the_start_up_compiles_every_kernel_that_a_solve_needs(calls, monkeypatch):
    with monkeypatch.context() as first_run:
        first_run.setattr(bounders, "is_cached", lambda: False)
        bounders.load_kernels.__wrapped__()
    loaded = set(calls)
    # One that the start-up never calls would make every run look like the first.
    called = {kernel for kernel, _ in loaded}
    assert not [kernel.__name__ for kernel in jit._KERNELS if kernel not in called]
    calls.clear()
    for problem, options in varied_solves():
        strategy = beamtree.Strategy(workers=1, **options)
        assert beamtree.solve(problem, strategy, beamtree.Limits(nodes=8)).error is None
    assert len(calls) > 20
    assert not [(kernel.__name__, types) for kernel, types in calls - loaded]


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
