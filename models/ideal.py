"""The ideal plan: every beam, and no limit on intensity."""

from dataclasses import dataclass

import numpy as np

from bnb.arrays import ON, Floats
from bnb.bounder import Relaxation, Task
from bnb.limits import Clock
from bnb.statistics import Statistics
from cases.case import Case
from cases.errors import InputError
from cases.prescription import Prescription
from models.bounders import best_bounding, make_bounder
from models.bounding import BoundingOptions, Crew
from models.certificate import Pool
from models.formulation import BOUNDLESS, build_ideal_model
from models.model import Model


@dataclass(frozen=True, eq=False)
class IdealPlan:
    objective: float
    intensity: Floats  # for each column of the case
    shares: Floats  # each beam's part of the summed dose to the target, in percent


def ideal_plan(case: Case, prescription: Prescription, clock: Clock) -> IdealPlan | None:
    """None if even all beams cannot meet the limits. May raise Stopped."""
    model = build_ideal_model(case, prescription)
    relaxation = solve_with_all_beams(model, clock)
    if relaxation.bound >= model.ceiling:
        return None
    if (solution := relaxation.solution) is None:
        raise InputError("the ideal plan's LP could not be solved: check the scale of the doses")
    intensity = solution.x[: case.dose.shape[1]]
    if np.any(intensity * model.peak[: len(intensity)] > BOUNDLESS / 2):
        raise InputError("the ideal plan's intensities have no bound: give the target a max_dose")
    return IdealPlan(solution.objective, intensity, 100 * model.shares(solution.x))


def solve_with_all_beams(model: Model, clock: Clock) -> Relaxation:
    """The exact LP of a model whose `max_beams` allows every beam."""
    if model.has_clash:
        return Relaxation(model.ceiling)
    fixed = np.full(model.beams, ON, np.int8)
    crew = Crew(clock, Statistics())
    bounder = make_bounder(best_bounding(model), model, fixed, Pool(model), BoundingOptions(), crew)
    bounder.submit(Task(fixed, (), model.cheapest))
    while not (decided := bounder.collect(model.ceiling)):
        clock.check()
    return decided[0][1]
