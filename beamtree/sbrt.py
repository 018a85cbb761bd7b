"""The pool of apertures that stands in for a case's beamlets in SBRT."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from beamtree.bnb.arrays import Floats
from beamtree.bnb.limits import Clock
from beamtree.cases.case import Case
from beamtree.cases.dose_figures import dose_figures
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Prescription
from beamtree.models.formulation.apertures import (
    Aperture,
    make_apertures,
    on_apertures,
    opening_matrix,
)
from beamtree.models.ideal import ideal_plan
from beamtree.problem import Problem

PENALTIES = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
_TIE = 1e-7  # relative: ideal objectives this close differ by the LP's rounding alone


@dataclass(frozen=True)
class Trial:
    """The ideal plan of the pool at one λ̄. `dataclasses.asdict` makes it fit for JSON."""

    penalty: float
    apertures: int
    objective: float | None  # None: the pool cannot meet the limits
    figures: dict[str, dict[str, float]]  # by structure, in Gy


@dataclass(frozen=True, eq=False)
class AperturePool:
    """`case` and `prescription` have a column for each aperture: search and audit with them."""

    case: Case
    prescription: Prescription
    apertures: list[Aperture]
    beamlets: int
    penalty: float  # λ̄
    trials: tuple[Trial, ...] = ()  # the sweep, if λ̄ was chosen by one

    def expand(self, x: Floats) -> Floats:
        """Each beamlet's intensity, summed over the apertures that open it. It may exceed M."""
        return np.asarray(opening_matrix(self.apertures, self.beamlets) @ x[: len(self.apertures)])

    def used(self, x: Floats) -> list[dict[str, Any]]:
        """The apertures with intensity, fit for JSON. Beams count from 1; lengths are in mm."""
        return [
            _described(self.apertures[column], float(x[column]))
            for column in np.flatnonzero(x[: len(self.apertures)] > 0)
        ]


def choose_pool(problem: Problem, clock: Clock) -> AperturePool:
    """The pool at the problem's λ̄, or for "auto" the one with the best ideal plan.

    Ties go to the smallest λ̄, as does a sweep in which no pool is feasible. May raise Stopped.
    """
    if problem.sbrt is None:
        raise InputError("a pool of apertures needs sbrt: a number, or auto")
    if problem.sbrt != "auto":
        return _pool(problem, problem.sbrt)
    trials = tuple(_trial(_pool(problem, penalty), clock) for penalty in PENALTIES)
    objectives = np.array([math.inf if t.objective is None else t.objective for t in trials])
    best = int(np.isclose(objectives, objectives.min(), rtol=_TIE, atol=0).argmax())
    return replace(_pool(problem, PENALTIES[best]), trials=trials)


def _pool(problem: Problem, penalty: float) -> AperturePool:
    apertures = make_apertures(problem.case, problem.prescription, penalty)
    case, prescription = on_apertures(problem.case, problem.prescription, apertures)
    return AperturePool(case, prescription, apertures, problem.case.dose.shape[1], penalty)


def _trial(pool: AperturePool, clock: Clock) -> Trial:
    clock.check()
    if (ideal := ideal_plan(pool.case, pool.prescription, clock)) is None:
        return Trial(pool.penalty, len(pool.apertures), None, {})
    dose = np.asarray(pool.case.dose @ ideal.intensity)
    figures = dose_figures(pool.case, pool.prescription, dose)
    return Trial(pool.penalty, len(pool.apertures), ideal.objective, figures)


def _described(aperture: Aperture, intensity: float) -> dict[str, Any]:
    leaves = [
        {"row": row, "left": left, "right": right} for row, left, right in aperture.leaves.tolist()
    ]
    beam = aperture.beam + 1
    return {"beam": beam, "kind": aperture.kind, "intensity": intensity, "leaves": leaves}
