"""A source's objectives and constraints, and their nearest linear form."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cases.case import Case
from cases.errors import InputError
from cases.prescription import Goal, Penalty

AimKind = Literal[
    "min_dose", "max_dose", "min_mean_dose", "max_mean_dose",  # constraints
    "prescribed", "overdose", "mean", "highest",  # objectives
    "other",
]  # fmt: skip

# The solver needs a bound on every intensity, and derives it from a max_dose. Where a source has
# none, these multiples of the highest prescribed dose stand in.
TARGET_CEILING = 1.25
ORGAN_CEILING = 3.0


@dataclass(frozen=True)
class Aim:
    """One objective or constraint, with its dose in Gy over the whole course."""

    kind: AimKind
    label: str  # what the source calls it
    dose: float = 0.0
    weight: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.dose < math.inf and 0 <= self.weight < math.inf):
            raise InputError(f"{self.label} has a dose or weight that is negative or not finite")

    def __str__(self) -> str:
        dose = f", {self.dose:g} Gy" if self.dose else ""
        weight = f", weight {self.weight:g}" if self.weight else ""
        return self.label + dose + weight + (" (left out)" if self.kind == "other" else "")


def squared_aim(shape: str, label: str, dose: float, weight: float, on_target: bool) -> Aim:
    """The stand-in for a squared "deviation", "underdosing" or "overdosing", or a "mean"."""
    if shape in ("deviation", "underdosing") and on_target and dose > 0:
        return Aim("prescribed", label, dose, weight)
    if shape == "underdosing":
        return Aim("other", label, dose, weight)
    return Aim("overdose" if dose > 0 and shape != "mean" else "mean", label, dose, weight)


def linear_goal(aims: Sequence[Aim]) -> Goal | None:
    """One structure's goal; None if nothing carries over. Constraints outrank objectives."""

    def dose(kind: AimKind, pick: Callable[[list[float]], float], default: float) -> float:
        return pick([aim.dose for aim in aims if aim.kind == kind] or [default])

    def weight(kind: AimKind) -> float:
        return sum(aim.weight for aim in aims if aim.kind == kind)

    if all(aim.kind == "other" for aim in aims):
        return None
    highest, highest_mean = dose("max_dose", min, math.inf), dose("max_mean_dose", min, math.inf)
    prescribed = min(dose("prescribed", max, 0.0), highest, highest_mean)
    overdose_weight = weight("overdose")
    return Goal(
        min_dose=dose("min_dose", max, prescribed),
        max_dose=highest,
        min_mean_dose=dose("min_mean_dose", max, 0.0),
        max_mean_dose=highest_mean,
        weight=weight("mean"),
        max_dose_weight=weight("highest"),
        overdose=Penalty(dose("overdose", min, 0.0), overdose_weight) if overdose_weight else None,
    )


def ceilings(case: Case, goals: Mapping[str, Goal]) -> dict[str, float]:
    """A max_dose for each target without one, and for organs until every column is bounded."""
    top = max((max(np.max(g.min_dose), g.min_mean_dose) for g in goals.values()), default=0.0)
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
