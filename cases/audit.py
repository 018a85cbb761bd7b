"""Judging a plan from its intensities alone, without any solver."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from cases.arrays import Floats, Ints
from cases.case import Case, Structure
from cases.checks import check_length, reals
from cases.dvh import Dvh
from cases.prescription import Goal, Prescription

TOLERANCE = 1e-5  # Gy


@dataclass(frozen=True, eq=False)
class Violation:
    """A limit that a plan breaks."""

    structure: str | None  # None for max_intensity and for a user's row
    limit: str  # as a plan file names it, such as "max_dose", or "row NAME"
    excess: float  # the most that it is broken by: Gy for a structure, else the limit's own unit
    voxels: Ints = field(default_factory=lambda: np.empty(0, np.intp))  # rows of the case
    unit: Literal["Gy", ""] = "Gy"

    def __str__(self) -> str:
        place = "" if self.structure is None else f"{self.structure}: "
        amount = f"{self.excess:.3g} {self.unit}".strip()
        count = len(self.voxels)
        if count > 1:
            return f"{place}{self.limit} is broken in {count:,} voxels, by up to {amount}"
        return f"{place}{self.limit} is broken{' in 1 voxel,' if count else ''} by {amount}"


@dataclass(frozen=True, eq=False)
class Audit:
    """A plan's objective and broken limits, with the dose that they were computed from."""

    objective: float
    violations: tuple[Violation, ...]
    dose: Floats  # Gy in each row of the case

    @property
    def feasible(self) -> bool:
        return not self.violations


def audit(
    case: Case, prescription: Prescription, intensity: ArrayLike, tolerance: float = TOLERANCE
) -> Audit:
    """Recompute the objective, and list every limit broken by more than `tolerance`.

    A limit on single voxels lists the voxels that break it; a limit on a mean lists none.
    """
    prescription.check(case)
    x = reals(intensity, "intensity", lowest=-tolerance)
    check_length(x, "intensity", case.dose.shape[1], "columns")
    dose = np.asarray(case.dose @ x)
    objective = 0.0 if prescription.cost is None else float(prescription.cost @ x)
    limits: list[Violation] = []
    for name, goal in prescription.structures.items():
        structure = case.structures[name]
        dvh = Dvh.of(structure, dose)
        objective += _cost(goal, dvh)
        limits += _voxel_limits(name, goal, structure, dose, tolerance)
        limits += _mean_limits(name, goal, dvh)
    limits += _intensity_limits(case, prescription, x)
    return Audit(objective, tuple(limit for limit in limits if limit.excess > tolerance), dose)


def _cost(goal: Goal, dvh: Dvh) -> float:
    cost = goal.weight * dvh.mean + goal.max_dose_weight * dvh.max
    for penalty, sign in (goal.overdose, 1), (goal.underdose, -1):
        if penalty is not None:
            beyond = np.maximum(sign * (dvh.doses - penalty.dose), 0)
            cost += penalty.weight * float(np.average(beyond, weights=dvh.volumes))
    return cost


def _voxel_limits(
    name: str, goal: Goal, structure: Structure, dose: Floats, tolerance: float
) -> Iterator[Violation]:
    own = dose[structure.voxels]
    for limit, excess in ("min_dose", goal.min_dose - own), ("max_dose", own - goal.max_dose):
        yield Violation(name, limit, float(excess.max()), structure.voxels[excess > tolerance])


def _mean_limits(name: str, goal: Goal, dvh: Dvh) -> Iterator[Violation]:
    yield Violation(name, "min_mean_dose", goal.min_mean_dose - dvh.mean)
    yield Violation(name, "max_mean_dose", dvh.mean - goal.max_mean_dose)
    for tail in goal.hot_tails:
        excess = dvh.hot_tail_mean(tail.percent) - tail.dose
        yield Violation(name, f"hot_tails ({tail.percent:g}%)", excess)
    for tail in goal.cold_tails:
        excess = tail.dose - dvh.cold_tail_mean(tail.percent)
        yield Violation(name, f"cold_tails ({tail.percent:g}%)", excess)


def _intensity_limits(case: Case, prescription: Prescription, x: Floats) -> Iterator[Violation]:
    if prescription.max_intensity is not None:
        bound = np.broadcast_to(prescription.max_intensity, case.beam_count)[case.beamlet_beam]
        yield Violation(None, "max_intensity", float((x - bound).max()), unit="")
    for row in prescription.rows:
        value = float(row.coefficients @ x)
        excess = max(row.lower - value, value - row.upper)
        # A row has no unit of its own, so with large coefficients the tolerance is relative.
        if excess > 1e-7 * np.abs(row.coefficients).max() * x.max():
            yield Violation(None, f"row {row.name}", excess, unit="")
