"""A prescription's `limits`, as the convex terms that solvers and the checker read.

A line on the mean, the maximum, the minimum or a gEUD is such a term. A dose-volume limit is not
convex, but lies between two prescriptions that are: its restriction, in which the voxels that may
be beyond its dose are named, and its relaxation, which every plan that meets it keeps.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from beamtree.cases import tolerances
from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.case import Case, Structure
from beamtree.cases.criteria import Line
from beamtree.cases.dvh import ROUNDING
from beamtree.cases.errors import InputError, naming
from beamtree.cases.measures import HOT, EudLimit, ExcessLimit
from beamtree.cases.prescription import Goal, Penalty, Prescription

EXEMPT_VOXELS = "exempt voxels"  # the restriction's name
# The rules that are part of the problem. All others are heuristics, which a relaxation drops.
HARD_RULES = "max_beams", "require", "forbid", "sbrt"

Exempt: TypeAlias = Mapping[
    str, Ints | Sequence[int]
]  # rows of the case, by the `str` of a dose-volume limit


def dose_volume_limits(case: Case, prescription: Prescription) -> list[Line]:
    """The limits that leave a choice of the voxels that may be beyond their dose."""
    return [
        line
        for line in prescription.lines(case)
        if line.is_limit
        and _leaves_a_choice(line, case.structures[line.structure], prescription.structures)
    ]


def convex_form(case: Case, prescription: Prescription) -> Prescription:
    """The same problem, with no `limits` as text. Raises InputError if it is not convex."""
    if not any(goal.limits for goal in prescription.structures.values()):
        return prescription
    for line in dose_volume_limits(case, prescription):
        raise InputError(
            f"{line} is a dose-volume limit, which is not convex, so this cannot be done with it: "
            "make it a goal, or use solve, evaluate or ideal"
        )
    return convex_part(case, prescription)


def convex_part(case: Case, prescription: Prescription) -> Prescription:
    """As `convex_form`, but without the dose-volume limits."""
    return _with_goals(prescription, _convex_goals(case, prescription))


def restriction(case: Case, prescription: Prescription, exempt: Exempt) -> Prescription:
    """Every voxel but the `exempt` ones keeps each dose-volume limit's dose, so plans meet them.

    They keep it with the dose tolerance to spare. Many end up at that dose, and a DVH would else
    count them on either side by chance. Raises InputError if too much is exempt.
    """
    goals = _convex_goals(case, prescription)
    lower, upper = voxel_limits(case, goals)
    for line in dose_volume_limits(case, prescription):
        part, goal = case.structures[line.structure], goals[line.structure]
        is_exempt = np.isin(part.voxels, exempt[str(line)])
        if 100 * float(part.fractions @ is_exempt) > room_of(line, part) + ROUNDING / 4:
            raise InputError(f"{line}: more of the structure is exempt than the line allows")
        opposite, free = (lower, math.inf) if line.side == HOT else (upper, 0.0)
        spare = np.clip(line.side * (line.dose - opposite[part.voxels]), 0, tolerances.DOSE)
        doses = np.where(is_exempt, free, line.dose - line.side * spare)
        with naming(line):
            goals[line.structure] = _capped(goal, line, doses)
    return _with_goals(prescription, goals)


def relaxation(case: Case, prescription: Prescription) -> Prescription:
    """A convex problem that has every plan which meets the dose-volume limits.

    If at most a part p of a structure is above r, and none of it above U, then
    mean (d − r)⁺ ≤ p·(U − r). Where U differs by voxel, the part with the highest U counts. A limit
    from below is the mirror image. A limit from above says nothing if there is no U.
    """
    convex = _convex_goals(case, prescription)
    goals = dict(convex)
    for line in dose_volume_limits(case, prescription):
        part, goal = case.structures[line.structure], goals[line.structure]
        lower, upper = voxel_limits(case, convex, only_robust=bool(goal.robust))
        reach = line.side * ((upper if line.side == HOT else lower)[part.voxels] - line.dose)
        if np.isinf(reach).any():
            continue
        order = np.argsort(-reach)
        parts = part.fractions[order]
        counted = np.clip(room_of(line, part) / 100 - (np.cumsum(parts) - parts), 0, parts)
        mean = float(counted @ reach[order].clip(0))
        if line.side == HOT:
            goal = replace(goal, max_excess=(*goal.max_excess, ExcessLimit(line.dose, mean)))
        else:
            limit = ExcessLimit(line.dose, mean + part.outside * line.dose)
            goal = replace(goal, max_shortfall=(*goal.max_shortfall, limit))
        goals[line.structure] = goal
    return _with_goals(prescription, goals)


def room_of(line: Line, part: Structure) -> float:
    """The percent of the structure that may be exempt. Its part without dose is short already."""
    return line.allowance - (0.0 if line.side == HOT else 100 * part.outside)


def voxel_limits(
    case: Case, goals: Mapping[str, Goal], only_robust: bool = False
) -> tuple[Floats, Floats]:
    """The strictest `min_dose` and `max_dose` of each row of the case."""
    lower, upper = np.zeros(case.dose.shape[0]), np.full(case.dose.shape[0], math.inf)
    for name, goal in goals.items():
        if goal.robust or not only_robust:
            voxels = case.structures[name].voxels
            lower[voxels] = np.maximum(lower[voxels], goal.min_dose)
            upper[voxels] = np.minimum(upper[voxels], goal.max_dose)
    return lower, upper


def without_lines(prescription: Prescription, lines: Iterable[Line]) -> Prescription:
    """With these limits made goals."""
    goals = dict(prescription.structures)
    for line in lines:
        goal, text = goals[line.structure], str(line.criterion)
        limits = tuple(each for each in goal.limits if each != text)
        goals[line.structure] = replace(goal, limits=limits, goals=(*goal.goals, text))
    return _with_goals(prescription, goals)


def _with_goals(prescription: Prescription, goals: Mapping[str, Goal]) -> Prescription:
    """A structure that only a dose-volume limit makes a target stays one, at no cost."""
    goals = dict(goals)
    for name, goal in goals.items():
        if prescription.structures[name].is_target and not goal.is_target:
            goals[name] = replace(goal, underdose=Penalty(1.0, 0.0))
    return replace(prescription, structures=goals)


def _always_holds(line: Line, part: Structure, goal: Goal) -> bool:
    if line.side == HOT:
        top = float(np.max(goal.max_dose))  # and a voxel at exactly r counts toward V_r
        is_under = top < line.dose or (top == line.dose and line.criterion.kind == "D")
        return is_under or room_of(line, part) >= 100
    is_all_exempt = room_of(line, part) >= 100 * (1 - part.outside)
    return is_all_exempt or bool(np.all(goal.min_dose >= line.dose))


def _leaves_a_choice(line: Line, part: Structure, goals: Mapping[str, Goal]) -> bool:
    if not line.is_dose_volume or _always_holds(line, part, goals[line.structure]):
        return False
    return room_of(line, part) >= 100 * float(part.fractions.min())


def _convex_goals(case: Case, prescription: Prescription) -> dict[str, Goal]:
    """Without the limits that leave a choice."""
    given = prescription.structures
    goals = {name: replace(goal, limits=()) for name, goal in given.items()}
    for line in prescription.lines(case):
        name, part = line.structure, case.structures[line.structure]
        is_idle = line.is_dose_volume and _always_holds(line, part, given[name])
        if line.is_limit and not is_idle and not _leaves_a_choice(line, part, given):
            with naming(line):
                goals[name] = _with_line(goals[name], line)
    return goals


def _with_line(goal: Goal, line: Line) -> Goal:
    kind, exponent, dose = line.criterion.kind, line.criterion.exponent, line.dose
    if kind == "mean" or (kind == "eud" and exponent == 1):
        if line.side == HOT:
            return replace(goal, max_mean_dose=min(goal.max_mean_dose, dose))
        return replace(goal, min_mean_dose=max(goal.min_mean_dose, dose))
    if kind != "eud":
        return _capped(goal, line, dose)
    if line.side == HOT:
        return replace(goal, max_eud=(*goal.max_eud, EudLimit(exponent, dose)))
    return replace(goal, min_eud=(*goal.min_eud, EudLimit(exponent, dose)))


def _capped(goal: Goal, line: Line, dose: float | Floats) -> Goal:
    if line.side == HOT:
        return replace(goal, max_dose=np.minimum(goal.max_dose, dose))
    return replace(goal, min_dose=np.maximum(goal.min_dose, dose))
