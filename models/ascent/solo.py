"""Ascent on one node alone, until its rows and its step size have settled."""

import math
from typing import NamedTuple

from bnb.arrays import Fixings
from models.ascent.batch import Batch, Start
from models.ascent.working_rows import WorkingRows
from models.guess import Guess

_ITERATIONS = 24
_MOST_STAGES = 20
_PRUNING_STAGES = 5  # rows that are dropped later tend to come back
_SETTLED = 0.15
_CLOSE = 0.03  # of the bound to the estimate
_SOARING = 1.3  # the growth of the estimate in one stage
_BALANCE = 1.8  # within a factor of two, the work hardly changes


class Solo(NamedTuple):
    guess: Guess
    pace: float
    iterations: int


def has_settled(rows: WorkingRows, guess: Guess, tolerance: float, prune: bool = True) -> bool:
    """Whether few rows are missing, as a part of those in use. If not, the rows are renewed."""
    rows.see_duals(guess.duals)
    if rows.see_point(guess) <= tolerance * len(guess.duals[0]) + 5:
        return True
    rows.renew(growth=0.6, least=250, prune=prune)
    return False


def settle(
    rows: WorkingRows, fixed: Fixings, guess: Guess | None, pace: float, cutoff: float
) -> Solo:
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
        if estimate <= 0 <= rows.model.cheapest or estimate > _SOARING * abs(last_estimate):
            pace = min(pace, last_pace / 2)  # the duals are still far too small to judge by
        if bound >= cutoff:
            break
        is_steady = 0.5 < pace / last_pace < 2 and estimate - bound <= _CLOSE * abs(estimate)
        is_settled = has_settled(rows, guess, _SETTLED, prune=stage <= _PRUNING_STAGES)
        if is_settled and is_steady and estimate < cutoff:
            break
    assert guess
    return Solo(guess, pace, stage * _ITERATIONS)


def _balanced_pace(rows: WorkingRows, batch: Batch, guess: Guess) -> float | None:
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
