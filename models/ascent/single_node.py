"""Ascent on one node alone, and from its rough answer to an exact one."""

import math
from typing import NamedTuple

import numpy as np

from bnb.arrays import FREE, Fixings
from bnb.bounder import Relaxation, Task, Work
from models.ascent.batch import Batch, Start
from models.ascent.working_set import WorkingRows
from models.dual_bound import certificate_of
from models.lp.bounder import Answer, solve_lp
from models.lp.crossover import crash
from models.lp.node_lp import Basis
from models.model import Model, PrimalDual
from models.workers import BoundingOptions, Workers

_ITERATIONS = 24
_MOST_STAGES = 20
_PRUNING_STAGES = 5  # rows that are dropped later tend to come back
_SETTLED = 0.15
_CLOSE = 0.03  # of the bound to the estimate
_SOARING = 1.3  # the growth of the estimate in one stage
_BALANCE = 1.8  # within a factor of two, the work hardly changes


class SingleNodeResult(NamedTuple):
    guess: PrimalDual
    pace: float
    iterations: int


def has_settled(rows: WorkingRows, guess: PrimalDual, tolerance: float, prune: bool = True) -> bool:
    """Whether few rows are missing, as a part of those in use. If not, the rows are renewed."""
    rows.see_duals(guess.duals)
    if rows.see_point(guess) <= tolerance * len(guess.duals[0]) + 5:
        return True
    rows.renew(growth=0.6, least=250, prune=prune)
    return False


def settle(
    rows: WorkingRows, fixed: Fixings, guess: PrimalDual | None, pace: float, cutoff: float
) -> SingleNodeResult:
    """From a guess, or from nothing. Stops early once the bound reaches the cutoff."""
    estimate = math.inf
    for stage in range(1, _MOST_STAGES + 1):
        rows.crew.clock.check()
        batch = Batch(rows)
        batch.put(0, fixed, (), Start.at(guess) if guess else None, pace)
        batch.run(_ITERATIONS)
        last_pace, last_estimate = pace, estimate
        guess, bound, estimate = batch.guess(0), batch.bound(0), batch.estimate(0)
        pace = _balanced_pace(rows, batch, guess) or pace
        if estimate <= 0 <= rows.model.min_objective or estimate > _SOARING * abs(last_estimate):
            pace = min(pace, last_pace / 2)  # the duals are still far too small to judge by
        if bound >= cutoff:
            break
        is_steady = 0.5 < pace / last_pace < 2 and estimate - bound <= _CLOSE * abs(estimate)
        is_settled = has_settled(rows, guess, _SETTLED, prune=stage <= _PRUNING_STAGES)
        if is_settled and is_steady and estimate < cutoff:
            break
    assert guess
    return SingleNodeResult(guess, pace, stage * _ITERATIONS)


def _balanced_pace(rows: WorkingRows, batch: Batch, guess: PrimalDual) -> float | None:
    """The factor on the steps at which x and Aᵀπ are equally far from 0, each in its own norm."""
    count = rows.layout.columns.starts[-1]
    columns, step = rows.layout.source[:count], rows.layout.columns.step[:count]
    x, pull = guess.x[columns], rows.model.pull(*guess.duals)[columns]
    primal, dual = float(x**2 @ (1 / step)), float(pull**2 @ (step * (x > 0)))
    # Where columns cost nothing, Aᵀπ vanishes on those in use, and only π itself has a size.
    operator, (ids, pi) = batch.operator, guess.duals
    dual = max(dual, float(pi**2 @ operator.rows.step[operator.place[ids]]) / 4)
    ratio = _BALANCE * math.sqrt(primal / dual) if dual > 0 else 0.0
    return ratio if 0 < ratio < math.inf else None


def solve_exactly(
    model: Model,
    task: Task,
    guess: PrimalDual,
    pace: float,
    cutoff: float,
    options: BoundingOptions,
    crew: Workers,
) -> Answer:
    """Each stage costs more than the one before, and any may already reach the cutoff."""
    beams = np.where(task.fixed == FREE, guess.y > 0, task.fixed).astype(np.int8)
    basis, work = Basis.of_slacks(model, guess.duals[0]), Work()
    if beams.sum() <= model.max_beams:
        guess = guess._replace(y=beams.astype(float))
        rows = WorkingRows(model, beams, crew, options.lazy_rows, guess.duals[0])
        if not has_settled(rows, guess, tolerance=0.3):
            solo = settle(rows, beams, guess, pace, cutoff)
            guess, work = solo.guess._replace(y=guess.y), Work(iterations=solo.iterations)
            if answer := _cut_off(model, task, guess, cutoff, work):
                return answer
        with crew.timing("crash basis"):
            basis, guess = crash(model, guess, crew.clock)
        if answer := _cut_off(model, task, guess, cutoff, work):
            return answer
    if not options.lazy_rows:
        basis = basis.with_rows(model.limited_rows)
    with crew.timing("LP"):
        answer = solve_lp(model, task, basis, cutoff, crew.clock)
    answer.relaxation.work = answer.relaxation.work.plus(work)
    return answer


def _cut_off(
    model: Model, task: Task, guess: PrimalDual, cutoff: float, work: Work
) -> Answer | None:
    certificate = certificate_of(model, guess.duals)
    bound = certificate.bound(task.fixed, model.max_beams)
    if bound < cutoff:
        return None
    return Answer(Relaxation(bound, guess.y, duals=guess.duals, work=work), certificate)
