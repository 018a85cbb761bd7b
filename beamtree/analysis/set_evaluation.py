"""The objectives of many beam sets, for judging a heuristic."""

import math
from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np

from beamtree.analysis.evaluation import Columns
from beamtree.bnb.arrays import OFF, ON, Floats
from beamtree.bnb.limits import Clock
from beamtree.bnb.resources import one_blas_thread
from beamtree.cases.audit import audit
from beamtree.cases.beam_list import beams_in, has_angles
from beamtree.cases.checks import real
from beamtree.cases.errors import InputError, naming, shown
from beamtree.models.beam_sets import BeamSets
from beamtree.models.formulation.build import build_model
from beamtree.problem import Problem
from beamtree.running.fixed_beams import best_intensities


def evaluate_sets(
    problem: Problem, sets: Iterable[Iterable[int]], tolerance: float = 1e-3
) -> Floats:
    """The objective of each set of beams, numbered from 1; infinity for one with no plan.

    Each value is the cost of a plan that meets every limit, proved to be at most the relative
    `tolerance` above the set's optimum. As in `evaluate`, the rules on beams play no part.
    """
    if real(tolerance, "tolerance") >= 1:
        raise InputError(f"tolerance is relative, so it must be under 1, not {tolerance}")
    listed = [_beams(problem, each, place) for place, each in enumerate(_listed(sets), 1)]
    with one_blas_thread():
        if problem not in _EVALUATORS:
            _EVALUATORS[problem] = _Evaluator(problem)
        evaluator, objectives = _EVALUATORS[problem], {}
        for beams in dict.fromkeys(listed):
            with naming(f"beams {' '.join(map(str, beams))}"):
                objectives[beams] = evaluator.objective(beams, float(tolerance))
    return np.array([objectives[beams] for beams in listed], dtype=float)


class _Evaluator:
    """It must not hold the problem, or it would keep itself alive."""

    def __init__(self, problem: Problem) -> None:
        searched = Columns(problem, Clock()).problem
        self._case, self._prescription = searched.case, searched.prescription
        self._quick = BeamSets(build_model(self._case, self._prescription, self._case.beam_count))

    def objective(self, beams: tuple[int, ...], tolerance: float) -> float:
        case, prescription = self._case, self._prescription
        fixed = np.full(case.beam_count, OFF, np.int8)
        fixed[[beam - 1 for beam in beams]] = ON
        if (found := self._quick.optimum(fixed, tolerance)) is not None:
            return found
        if not fixed[case.beamlet_beam].any():
            no_dose = audit(case, prescription, np.zeros(case.dose.shape[1]))
            return no_dose.objective if no_dose.feasible else math.inf
        x = best_intensities(case, prescription, beams, or_closest=False)
        return math.inf if x is None else audit(case, prescription, x).objective


# A heuristic asks for a few sets at a time, and the set-up costs as much as ten of them.
_EVALUATORS: WeakKeyDictionary[Problem, _Evaluator] = WeakKeyDictionary()


def _listed(items: object) -> list[object]:
    if isinstance(items, str | bytes) or not isinstance(items, Iterable):
        raise InputError(
            f"give a list of beam sets, such as [[1, 4, 9]]; {shown(items)} is no list"
        )
    return list(items)


def _beams(problem: Problem, typed: object, place: int) -> tuple[int, ...]:
    listed = [typed] if isinstance(typed, str) and has_angles(typed) else _listed(typed)
    return beams_in(problem.case, listed, f"set {place}")
