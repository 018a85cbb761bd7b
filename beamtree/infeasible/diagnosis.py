"""Why a problem has no plan. Each message claims only what was proved."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from beamtree.bnb.limits import Clock, Stopped
from beamtree.cases.case import Case
from beamtree.cases.criteria import Line
from beamtree.cases.errors import InputError, shown
from beamtree.cases.prescription import Prescription
from beamtree.cases.protocol import (
    EXEMPT_VOXELS,
    convex_part,
    dose_volume_limits,
    relaxation,
    without_lines,
)
from beamtree.infeasible.remedy import remedy
from beamtree.infeasible.voxel_causes import (
    UNITS,
    clashing_limits,
    unreached_target,
    weak_intensity,
)
from beamtree.log.terminal import counted
from beamtree.models.formulation.build import build_model
from beamtree.models.ideal import ideal_plan, solve_with_all_beams
from beamtree.models.model import COST_CEILING
from beamtree.problem import Problem
from beamtree.result import DoseVolumeSetUp
from beamtree.sbrt import choose_pool

_PLAIN = "No plan meets the limits."


def explain_infeasibility(
    problem: Problem, searched_case: Case, restrictions: Sequence[str], clock: Clock
) -> str:
    """The cause, once a search of `searched_case` under `restrictions` has found no plan.

    `searched_case` is the problem's own case, or that of its aperture pool. Without max_beams,
    it was the ideal plan that had no solution.
    """
    given, case = problem, problem.case
    prescription = convex_part(case, given.prescription)
    problem = replace(given, prescription=prescription)
    try:
        if cause := clashing_limits(case, prescription) or unreached_target(case, prescription):
            return cause
        if cause := _in_the_dose_volume_limits(given, restrictions, clock):
            return cause
        prescription = _prescription_for(problem, searched_case, clock)
        if problem.max_beams is None:
            without_m = replace(prescription, max_intensity=None)
            return _in_the_limits(problem, searched_case, without_m, clock)
        return _beyond_the_ceiling(problem, searched_case, prescription, restrictions, clock) or (
            weak_intensity(searched_case, prescription, problem.max_beams)
            or _in_the_rules(problem, searched_case, prescription, restrictions, clock)
            or _in_the_limits(problem, searched_case, prescription, clock)
        )
    except Stopped:
        return f"{_PLAIN} The run was stopped before the cause was found."
    except InputError:  # an LP was beyond solving, which must not cost the run its result
        return _PLAIN


def explain_no_plan_found(settled: DoseVolumeSetUp, restrictions: Sequence[str]) -> str:
    """Why the restriction has no plan, where the relaxation has one."""
    opening = "No plan was found that meets the dose-volume limits, but one may exist."
    beams = _beams(settled.beams)
    if settled.unmet:
        return (
            f"{opening} In the closest plan, on {beams}, {'; '.join(settled.unmet)}. "
            "Loosen a limit or make it a goal, or allow more beams."
        )
    if others := [name for name in restrictions if name != EXEMPT_VOXELS]:
        return f"{opening} They are met on {beams}, but not under {', '.join(others)}."
    return f"{opening} On {beams} they are met only just, or against a rule on beams."


def _in_the_dose_volume_limits(
    problem: Problem, restrictions: Sequence[str], clock: Clock
) -> str | None:
    """Their relaxation has no plan. None if there are none, or the other limits are the cause."""
    case, given = problem.case, problem.prescription
    if not (lines := dose_volume_limits(case, given)):
        return None

    def has_plan(prescription: Prescription) -> bool:
        if problem.max_beams is None:
            return ideal_plan(case, prescription, clock) is not None
        return _has_plan(case, prescription, problem.forbid, clock)

    if not has_plan(convex_part(case, given)):
        return None
    if has_plan(relaxation(case, given)):
        rules = [*restrictions, *(key for key in ("require", "sbrt") if getattr(problem, key))]
        under = f" under {', '.join(rules)}" if rules else ""
        most = counted(problem.max_beams or case.beam_count, "beam")
        return (
            f"No plan of at most {most} meets the limits{under}: the relaxation of the dose-volume "
            f"limits has none, though it has with all beams. Raise max_beams, or loosen one of "
            f"{'; '.join(map(str, lines))}."
        )
    needless: list[Line] = []
    for line in lines:
        if not has_plan(relaxation(case, without_lines(given, [*needless, line]))):
            needless.append(line)
    named = " and ".join(str(line) for line in lines if line not in needless)
    return (
        f"The limits conflict, even with all {'allowed ' * bool(problem.forbid)}beams: no plan "
        f"that keeps the other limits meets {named}."
    )


def _beyond_the_ceiling(
    problem: Problem,
    case: Case,
    prescription: Prescription,
    restrictions: Sequence[str],
    clock: Clock,
) -> str | None:
    """With no bound on intensities, the search looked only for plans under some very high cost."""
    if COST_CEILING not in restrictions or not _has_plan(case, prescription, problem.forbid, clock):
        return None
    return (
        f"No plan of at most {counted(problem.max_beams or 0, 'beam')} meets the limits at a cost "
        "below that of several times the prescribed dose in every voxel, though all beams together "
        "can. Raise max_beams; or give max_intensity, to search all plans within it."
    )


def _in_the_rules(
    problem: Problem,
    case: Case,
    prescription: Prescription,
    restrictions: Sequence[str],
    clock: Clock,
) -> str | None:
    """Lift the rules on beams and intensities one at a time, until an LP has a plan."""
    # A third of the beams often has a plan too, and its LP is several times quicker.
    most_beams = [*problem.forbid, *(beam for beam in range(1, case.beam_count + 1) if beam % 3)]
    if any(_has_plan(case, prescription, off, clock) for off in (most_beams, problem.forbid)):
        return _choice_of_beams(problem, case, restrictions)
    if problem.forbid and _has_plan(case, prescription, (), clock):
        return (
            f"Forbidding {_beams(problem.forbid)} leaves no plan: all the other beams together "
            "cannot meet the limits, but all beams can."
        )
    if prescription.max_intensity is not None and (ideal := ideal_plan(case, prescription, clock)):
        return (
            "max_intensity is too small: even all beams cannot meet the limits under it. Without "
            f"it they can, with intensities up to {ideal.intensity.max():.3g}. {UNITS}"
        )
    return None


def _in_the_limits(problem: Problem, case: Case, prescription: Prescription, clock: Clock) -> str:
    """Even all beams, at any intensity, have no plan on `case`."""
    if case is not problem.case and ideal_plan(problem.case, problem.prescription, clock):
        advice = "" if problem.sbrt == "auto" else ' Try another value of sbrt, or "auto".'
        return (
            "The pool of apertures cannot meet the limits even with all beams, though free "
            f"beamlets of any intensity can.{advice}" + remedy(case, prescription, clock)
        )
    return _conflict(case, prescription, clock)


def _prescription_for(problem: Problem, case: Case, clock: Clock) -> Prescription:
    """Own rows and costs are per column, so for apertures they come from the pool."""
    prescription = problem.prescription
    if case is problem.case or (not prescription.rows and prescription.cost is None):
        return prescription
    return choose_pool(problem, clock).prescription


def _has_plan(case: Case, prescription: Prescription, off: Sequence[int], clock: Clock) -> bool:
    """Whether all beams but those numbered in `off` can meet the limits."""
    clock.check()
    model = build_model(case, prescription, case.beam_count, clock=clock)
    model = replace(
        model, x_upper=np.where(np.isin(model.column_beam + 1, off), 0.0, model.x_upper)
    )
    solved = solve_with_all_beams(model, clock)
    if solved.solution is None and solved.bound < model.ceiling:
        raise InputError("the LP with all beams could not be solved")
    return solved.solution is not None


def _choice_of_beams(problem: Problem, case: Case, restrictions: Sequence[str]) -> str:
    """All allowed beams together have a plan, so the rules on choosing them are the cause."""
    allowed = case.beam_count - len(problem.forbid)
    most = min(problem.max_beams or allowed, allowed)
    everyone = f"all {allowed} {'allowed ' if problem.forbid else ''}beams together can"
    under = f"the heuristic restriction ({', '.join(restrictions)})"
    if most == allowed:
        if not restrictions:
            return _PLAIN
        return f"No plan meets the limits under {under}, but {everyone}. Solve without it."
    plans = f"plan of at most {counted(most, 'beam')}"
    if problem.require:
        plans += f" that includes {_beams(problem.require)}"
    if restrictions:
        return (
            f"No {plans} meets the limits under {under}, though {everyone}. The restriction may "
            "be the cause, or the beams may be too few: solve without it to tell."
        )
    if problem.require or problem.forbid:
        rules = " and ".join(key for key in ("require", "forbid") if getattr(problem, key))
        return (
            f"No {plans} meets the limits, though {everyone}. The cause may be {rules}, or the "
            f"beams may be too few: raise max_beams, or solve without {rules}."
        )
    return f"Too few beams: no {plans} meets the limits, though {everyone}. Raise max_beams."


def _conflict(case: Case, prescription: Prescription, clock: Clock) -> str:
    if prescription.rows and ideal_plan(case, replace(prescription, rows=(), cost=None), clock):
        names = ", ".join(shown(row.name) for row in prescription.rows)
        cause = f"The prescription's own rows ({names}) leave no plan, even with all beams."
    else:
        cause = "The limits conflict, even with all beams."
    return cause + remedy(case, prescription, clock)


def _beams(numbers: Iterable[int]) -> str:
    listed = [str(number) for number in numbers]
    return f"beam{'s' * (len(listed) > 1)} {', '.join(listed)}"
