"""Judging a result, or a planner's beams, on a case that may be larger than the one solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.bnb.resources import one_blas_thread
from beamtree.cases.audit import TOLERANCE, Violation, audit, judged_departures
from beamtree.cases.beam_list import beams_in
from beamtree.cases.case import Case
from beamtree.cases.checks import check_length, numeric, reals
from beamtree.cases.departures import Verdict
from beamtree.cases.errors import InputError, naming
from beamtree.cases.matching import matching_columns
from beamtree.cases.prescription import Prescription
from beamtree.cases.protocol import dose_volume_limits, relaxation
from beamtree.cases.scorecard import Score, scorecard
from beamtree.cases.tolerances import intensity_tolerance
from beamtree.notebook import html_table
from beamtree.problem import Problem
from beamtree.result import Plan, Result
from beamtree.running.exemption import Exemption
from beamtree.running.fixed_beams import best_intensities
from beamtree.running.plans import target_shares
from beamtree.sbrt import choose_pool


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation(Plan):
    """A plan on all voxels of a case. The limits are those on dose and intensity, not on beams."""

    violations: tuple[Violation, ...]
    costs: Mapping[str, float]  # by term; they sum to the objective
    departures: tuple[Verdict, ...]  # under a source's terms that were replaced or left out
    closest: bool = False  # its beams cannot meet the limits; it breaks them least
    scorecard: tuple[Score, ...] = ()
    # If beams were optimised under dose-volume limits: no plan on them costs less.
    relaxation_bound: float | None = None

    def __repr__(self) -> str:
        broken = [str(each) for each in self.violations]
        return f"Evaluation(objective={self.objective!r}, beams={self.beams}, violations={broken})"

    def _repr_html_(self) -> str:
        rows = [("objective", f"{self.objective:.7g}"), ("beams", " ".join(map(str, self.beams)))]
        rows += [("violation", str(each)) for each in self.violations]
        rows += [("scorecard", str(each)) for each in self.scorecard]
        rows += [("departure", str(each)) for each in self.departures]
        verdict = "meets every limit" if self.feasible else "breaks limits"
        return html_table(rows, caption=f"The plan {verdict}")

    @property
    def feasible(self) -> bool:
        return not self.violations

    @property
    def broken_voxels(self) -> Ints:
        """The rows of the case whose min_dose or max_dose is broken."""
        rows = [violation.voxels for violation in self.violations]
        return np.unique(np.concatenate([np.empty(0, np.intp), *rows]))


def evaluate(
    problem: Problem,
    plan: Result | Sequence[int] | ArrayLike | None = None,
    *,
    intensity: ArrayLike | None = None,
) -> Evaluation:
    """Judge a result or intensities as they are, or the best ones for beams numbered from 1.

    The result may come from a sample, or a subset of the beams, of the same source. If the beams
    cannot meet the limits, the plan is the one that breaks them least, whatever its objective.
    Intensities, one for each column, need their keyword only if they could be beam numbers.
    """
    if (plan is None) == (intensity is None):
        raise InputError("give one thing to evaluate: a result, beams or intensities")
    if isinstance(plan, Result):
        return _of_result(problem, plan)
    if intensity is not None or _are_intensities(problem.case, plan):
        return _of_intensities(problem, plan if intensity is None else intensity)
    if not (beams := beams_in(problem.case, cast(Sequence[int], plan), "beams")):
        raise InputError("there are no beams to evaluate")
    with one_blas_thread():
        return _best_plan(Columns(problem, Clock()), beams)


class Columns:
    """What a plan is optimised over: `problem` has the case's own columns, or its apertures."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._pool = None if problem.sbrt is None else choose_pool(problem, clock)
        self.problem = self._given = problem
        if pool := self._pool:
            self.problem = replace(
                problem, case=pool.case, prescription=pool.prescription, sbrt=None
            )

    def evaluation(self, x: Floats, beams: tuple[int, ...]) -> Evaluation:
        plan = _judged(self.problem.case, self.problem.prescription, x, beams)
        if self._pool is None:
            return plan
        intensity, given = self._pool.expand(x), self._given
        departures = judged_departures(given.case, given.prescription, intensity)
        apertures = tuple(self._pool.used(x))
        return replace(plan, intensity=intensity, apertures=apertures, departures=departures)


def _judged(
    case: Case, prescription: Prescription, x: Floats, beams: tuple[int, ...]
) -> Evaluation:
    checked = audit(case, prescription, x)
    shares = target_shares(case, prescription, x)
    return Evaluation(
        checked.objective,
        beams,
        x,
        checked.dose,
        shares,
        violations=checked.violations,
        costs=checked.costs,
        departures=checked.departures,
        scorecard=scorecard(case, prescription, x),
    )


def _best_plan(columns: Columns, beams: tuple[int, ...]) -> Evaluation:
    case, prescription = columns.problem.case, columns.problem.prescription
    relaxed = relaxation(case, prescription)
    if not dose_volume_limits(case, prescription):
        x = best_intensities(case, prescription, beams, or_closest=True)
    elif (x := best_intensities(case, relaxed, beams, or_closest=False)) is not None:
        optimise = partial(best_intensities, case, beams=beams, or_closest=False)
        best = columns.evaluation(
            Exemption(case, prescription).choose(x, optimise).intensity, beams
        )
        return replace(best, relaxation_bound=audit(case, relaxed, x).objective)
    else:
        x = best_intensities(case, relaxed, beams, or_closest=True)
    if x is None:
        raise InputError("these beams cannot meet the prescription's own rows")
    best = columns.evaluation(x, beams)
    return replace(best, closest=not best.feasible)


def _are_intensities(case: Case, given: object) -> bool:
    """One number for each column, or a long list with fractions, but never beam numbers."""
    if not isinstance(given, np.ndarray | list | tuple):
        return False
    if isinstance(given, list | tuple) and any(isinstance(each, str) for each in given):
        return False
    values = numeric(given, "the beams or intensities")
    has_fractions = bool(np.any(np.isfinite(values) & (values != np.round(values))))
    if values.size == case.dose.shape[1]:
        return not np.isin(values, np.arange(1, case.beam_count + 1)).all()
    return has_fractions and values.size > case.beam_count


def _of_intensities(problem: Problem, given: object) -> Evaluation:
    if problem.sbrt is not None:
        raise InputError("intensities of beamlets do not say which apertures give them: drop sbrt")
    case, x = problem.case, reals(given, "intensity", lowest=-TOLERANCE).clip(min=0)
    check_length(x, "intensity", case.dose.shape[1], "columns")
    beams = tuple((np.unique(case.beamlet_beam[x > 0]) + 1).tolist())
    return _judged(case, problem.prescription, x, beams)


def _of_result(problem: Problem, result: Result) -> Evaluation:
    case, prescription, solved = problem.case, problem.prescription, result.problem.case
    if (plan := result.plan) is None:
        raise InputError(f"the result has no plan: its status is {result.status}")
    with naming("the result does not fit this case"):
        columns = matching_columns(solved, case)
    intensity = np.zeros(case.dose.shape[1])
    intensity[columns] = plan.intensity
    old, new = solved.beamlet_beam + 1, case.beamlet_beam[columns] + 1
    number = dict(zip(old.tolist(), new.tolist(), strict=True))
    beams = tuple(sorted({number[beam] for beam in plan.beams if beam in number}))
    apertures = tuple(each | {"beam": number[each["beam"]]} for each in plan.apertures)
    # M bounds each aperture, and not their sum in a beamlet.
    on_beamlets = replace(prescription, max_intensity=None) if apertures else prescription
    judged = _judged(case, on_beamlets, intensity, beams)
    violations = (*judged.violations, *_too_intense(problem, apertures))
    return replace(judged, violations=violations, apertures=apertures)


def _too_intense(problem: Problem, apertures: Sequence[dict[str, Any]]) -> list[Violation]:
    if (given := problem.prescription.max_intensity) is None:
        return []
    most = np.broadcast_to(given, problem.case.beam_count)
    limits = most[[each["beam"] - 1 for each in apertures]]
    excess = np.array([each["intensity"] for each in apertures]) - limits
    broken = excess[excess > intensity_tolerance(limits)]
    return [Violation(None, "max_intensity", float(broken.max()), unit="")] if len(broken) else []
