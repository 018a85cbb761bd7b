"""Ascent on one node alone, until its rows and its step size have settled."""

from typing import NamedTuple

import numpy as np

from bnb.arrays import Fixings
from models.ascent.batch import Batch, Start
from models.ascent.lanes import LANES
from models.ascent.working_rows import WorkingRows
from models.guess import Guess

_PACES = 2.0 ** np.linspace(-2, 2, LANES)
_ITERATIONS = 24
_MOST_STAGES = 30
# Rows have settled when those broken are at most this part of those with a multiplier.
_SETTLED = 0.15


class Solo(NamedTuple):
    guess: Guess
    pace: float
    iterations: int


def has_settled(rows: WorkingRows, guess: Guess, tolerance: float = _SETTLED) -> bool:
    rows.see_duals(guess.duals)
    if rows.see_point(guess) <= tolerance * len(guess.duals[0]) + 5:
        return True
    rows.renew(growth=0.6, least=250)
    return False


def settle(
    rows: WorkingRows, fixed: Fixings, guess: Guess | None, pace: float, cutoff: float
) -> Solo:
    """The spare lanes try other step sizes, and each stage goes on from the best of them."""
    stages = 0
    while True:
        rows.crew.clock.check()
        batch, start = Batch(rows), Start.at(guess) if guess else None
        for lane, factor in enumerate(_PACES):
            batch.put(lane, fixed, (), start, pace * factor)
        batch.run(_ITERATIONS)
        stages += 1
        bounds = [batch.bound(lane) for lane in range(LANES)]
        best = int(np.argmax(bounds))
        is_far_off = best in (0, LANES - 1) and stages <= _MOST_STAGES / 5
        pace *= float(_PACES[best] ** (1 if is_far_off and stages > 1 else 0.5))
        guess, was_cold = batch.guess(best), guess is None
        is_done = has_settled(rows, guess) and not was_cold
        if is_done or bounds[best] >= cutoff or stages == _MOST_STAGES:
            return Solo(guess, pace, stages * _ITERATIONS)
