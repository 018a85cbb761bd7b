"""The ideal plan, with every beam and no limit on intensity, and beam elimination by it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from beamtree.bnb.arrays import ON, Floats
from beamtree.bnb.bounder import Relaxation, Task
from beamtree.bnb.limits import Clock, proves
from beamtree.bnb.statistics import Statistics
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Prescription
from beamtree.models.bounders import best_bounding, make_bounder
from beamtree.models.dual_bound import DualBoundPool
from beamtree.models.formulation.build import build_ideal_model
from beamtree.models.formulation.terms import Terms
from beamtree.models.model import Model
from beamtree.models.workers import BoundingOptions, Workers


@dataclass(frozen=True, eq=False)
class IdealPlan:
    objective: float
    intensity: Floats  # for each column of the case
    shares: Floats  # each beam's part of the summed dose to the target, in percent


def ideal_plan(case: Case, prescription: Prescription, clock: Clock) -> IdealPlan | None:
    """None if even all beams cannot meet the limits. May raise Stopped."""
    model = build_ideal_model(case, prescription, clock)
    relaxation = solve_with_all_beams(model, clock)
    if relaxation.bound >= model.ceiling and model.assumes_ceiling:  # a dearer plan may exist
        model = build_ideal_model(case, prescription, clock, every_plan=True)
        relaxation = solve_with_all_beams(model, clock)
    if relaxation.bound >= model.ceiling:
        return None
    if (solution := relaxation.solution) is None:
        raise InputError("the ideal plan could not be solved: check the scale of the doses")
    intensity = solution.x[: case.dose.shape[1]]
    boundless = Terms(case, prescription).boundless_dose
    if np.any(intensity * model.rows.peak[: len(intensity)] > boundless / 2):
        raise InputError("the ideal plan's intensities have no bound: give the target a max_dose")
    return IdealPlan(solution.objective, intensity, 100 * model.shares(solution.x))


def solve_with_all_beams(model: Model, clock: Clock) -> Relaxation:
    """The exact relaxation of a model whose `max_beams` allows every beam.

    It has a solution only if that is the optimum.
    """
    if model.has_clash:
        return Relaxation(model.ceiling)
    if not model.is_linear:
        from beamtree.models.exact import smooth  # whose parts of SciPy are slow to import

        if smooth.suits(model) and (solved := smooth.solve_smooth(model, clock)):
            return solved
    fixed = np.full(model.beams, ON, np.int8)
    workers = Workers(clock, Statistics())
    bounder = make_bounder(
        best_bounding(model), model, fixed, DualBoundPool(model), BoundingOptions(), workers
    )
    bounder.submit(Task(fixed, (), model.min_objective))
    while not (decided := bounder.collect(model.ceiling)):
        clock.check()
    relaxation = decided[0][1]
    if (found := relaxation.solution) and not (
        relaxation.exact or proves(relaxation.bound, found.objective)
    ):
        relaxation.solution = None
    return relaxation


UNUSED_SHARE = 1e-6  # percent


def kept_beams(
    shares: Floats, least: float | Literal["unused"] | None, top: int | None
) -> list[int]:
    """Those with a share of at least `least` percent, and among the `top` largest."""
    threshold = UNUSED_SHARE if least == "unused" else float(least or 0)
    ranked = np.argsort(-shares, kind="stable")[:top]
    kept: list[int] = sorted(ranked[shares[ranked] >= threshold].tolist())
    if not kept:
        raise InputError(
            f"eliminating below {threshold:g}% keeps no beam: the largest share in the ideal "
            f"plan is {shares.max():.2f}%"
        )
    return kept
