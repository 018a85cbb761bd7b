"""Solving a large case on a sample of its voxels, which grows until no limit is broken."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from beamtree.analysis.evaluation import Columns, Evaluation
from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock, Limits, Status
from beamtree.building.catalog import Catalog
from beamtree.cases.audit import audit
from beamtree.cases.checks import indices
from beamtree.cases.sampling import sample_voxels
from beamtree.infeasible.diagnosis import explain_infeasibility
from beamtree.models.formulation.sample import sampled_relaxation
from beamtree.problem import Problem
from beamtree.running.dose_volume import searched_problem
from beamtree.running.interrupts import catching_interrupts
from beamtree.running.run import Inheritance
from beamtree.running.solve import carry_out, with_checked_start
from beamtree.store.origin import RunSpec
from beamtree.strategy import Strategy

SAMPLE = 300  # voxels of each structure


@dataclass(frozen=True)
class Round:
    """One search. `broken` counts the voxels of the full case whose limits its plan breaks."""

    voxels: int
    objective: float | None
    beams: tuple[int, ...]
    broken: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Refinement:
    """Each sample relaxes the full case and has its objective, so all here holds for that case."""

    status: Status  # optimal only if the plan also meets every limit of the full case
    evaluation: Evaluation | None  # the last plan found, on the full case
    bound: float | None
    restrictions: tuple[str, ...]  # the status and the bound hold under these
    rounds: tuple[Round, ...]
    explanation: str | None = None  # why there is no plan, or the error that ended the search


def refine(
    problem: Problem,
    strategy: Strategy | None = None,
    limits: Limits | None = None,
    *,
    sample: int = SAMPLE,
    voxels: ArrayLike = (),
    on_round: Callable[[Round], object] | None = None,
) -> Refinement:
    """Solve on `sample` voxels of each structure and the rows `voxels`, adding broken ones.

    The time limit covers all rounds; the node limit applies to each.
    """
    strategy, limits = strategy or Strategy(), limits or Limits()
    strategy = with_checked_start(RunSpec(problem, strategy, limits)).strategy
    catalog, rules = Catalog(strategy), Inheritance()  # all rounds have the same plug-ins and rules
    catalog.check()
    clock = Clock(limits.seconds)
    columns = Columns(problem, Clock())
    full = searched_problem(columns.problem, None)
    rows = indices(voxels, "voxels", full.case.dose.shape[0])
    rows = np.union1d(rows, sample_voxels(full.case, sample, strategy.seed))
    rounds: list[Round] = []
    evaluation, proved = None, []
    # One handler for all rounds, so that a signal between two of them stops the next.
    with catching_interrupts() as interrupts, interrupts.calling(clock.interrupt):
        while True:
            case, prescription = sampled_relaxation(full.case, full.prescription, rows)
            sampled = replace(full, case=case, prescription=prescription)
            spec = RunSpec(sampled, strategy, _remaining(limits, clock))
            result = carry_out(spec, catalog, inheritance=rules)
            broken = np.empty(0, np.intp)
            if result.plan is not None:
                evaluation = columns.evaluation(result.plan.intensity, result.beams)
                broken = _broken_voxels(full, result.plan.intensity)
            size = case.dose.shape[0]
            rounds.append(Round(size, result.objective, result.beams, len(broken), result.seconds))
            if on_round:
                on_round(rounds[-1])
            if result.status != Status.OPTIMAL or np.isin(broken, rows).all():
                break
            # Restrictions such as elimination differ from sample to sample; their bounds lapse.
            proved += [] if result.restricted else [result.bound]
            rows, strategy = np.union1d(rows, broken), replace(strategy, start=result.beams)
        if result.status == Status.INFEASIBLE:
            why = explain_infeasibility(problem, full.case, result.restrictions, clock)
            return Refinement(result.status, None, None, result.restrictions, tuple(rounds), why)
    if result.status == Status.OPTIMAL and evaluation and not evaluation.feasible:
        raise RuntimeError(f"a plan failed its check: {evaluation.violations[0]}")
    bound = max((each for each in (*proved, result.bound) if each is not None), default=None)
    return Refinement(
        result.status, evaluation, bound, result.restrictions, tuple(rounds), result.error
    )


def _broken_voxels(problem: Problem, x: Floats) -> Ints:
    violations = audit(problem.case, problem.prescription, x).violations
    return np.unique(np.concatenate([np.empty(0, np.intp), *(each.voxels for each in violations)]))


def _remaining(limits: Limits, clock: Clock) -> Limits:
    """Always above 0, so that the search itself reports a time that has run out."""
    if limits.seconds is None:
        return limits
    return replace(limits, seconds=max(limits.seconds - clock.elapsed, math.ulp(1.0)))
