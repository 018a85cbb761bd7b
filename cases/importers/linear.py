"""The linear translation: hard limits and linear costs in place of a source's squared terms."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from beamtree.cases.case import Case
from beamtree.cases.criteria import read_criterion
from beamtree.cases.importers.terms import Statement, Term, stand_in, state
from beamtree.cases.prescription import Goal, Penalty

# Where a source has no maximum, these multiples of the highest prescribed dose bound the plan.
TARGET_CEILING = 1.25
ORGAN_CEILING = 3.0


def state_linearly(
    term: Term, others: Sequence[Term], on_target: bool, outside: float
) -> Statement:
    """One of a structure's terms. Weights are the source's own, and limits outrank objectives."""
    penalty = term.penalty or 0.0
    dose = float(np.mean(term.parameters[0] - term.offset)) if term.parameters else 0.0
    match term.measure:
        case _ if penalty <= 0:
            pass
        case "squared_deviation" | "squared_underdose" if on_target and dose > 0:
            if any(other.measure == "min" and other.lower > 0 for other in others):
                return Statement()
            limits = (t.upper for t in others if t.measure in ("max", "mean") and not t.is_goal)
            return stand_in(min_dose=min(dose, min(limits, default=math.inf)))
        case "squared_deviation" | "squared_overdose":
            return stand_in(overdose=Penalty(dose, penalty)) if dose else stand_in(weight=penalty)
        case "mean" | "eud_deviation" if term.parameters[1:2] in ((), (1,)):
            same = term.scale == 1 and term.parameters in ((), (0, 1, 1))
            return state(term) if same else stand_in(weight=penalty)
    statement = state(term, outside)
    return Statement() if any("squared" in key for key, _ in statement.parts) else statement


def ceilings(case: Case, goals: Mapping[str, Goal]) -> dict[str, float]:
    """A max_dose for each target without one, and for organs until every column is bounded."""
    lines = [read_criterion(text) for goal in goals.values() for text in goal.limits]
    floors = [max(np.max(goal.min_dose), goal.min_mean_dose) for goal in goals.values()]
    top = max([0.0, *floors, *(line.dose for line in lines if line.asks_for_dose)])
    if not top:
        return {}
    capped = [name for name, goal in goals.items() if np.isfinite(goal.max_dose).all()]
    targets = [name for name, goal in goals.items() if goal.is_target and name not in capped]
    added = dict.fromkeys(targets, float(TARGET_CEILING * top))
    bounded = np.zeros(case.dose.shape[1], dtype=bool)
    for name in dict.fromkeys([*capped, *targets, *goals, *case.structures]):
        inside = np.zeros(case.dose.shape[0])
        inside[case.structures[name].voxels] = 1
        reaches = inside @ case.dose > 0
        if name not in capped and (reaches & ~bounded).any():
            added.setdefault(name, float(ORGAN_CEILING * top))
        bounded |= reaches
    return added
