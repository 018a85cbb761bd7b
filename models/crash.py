"""A starting basis for HiGHS from an approximate optimum.

Simplex pivots on dense rows are slow, and a rough guess still leaves thousands of them. So the
guess picks a small dense LP, and an interior-point method finds that LP's basis.
"""

import numpy as np

from bnb.arrays import ON, Floats, Ints
from bnb.limits import Clock
from cases.arrays import Mask
from models.basis import Basis
from models.guess import Guess
from models.highs import AT_LOWER, AT_UPPER, BASIC
from models.interior import interior_point
from models.model import Model
from models.row_choice import choose_rows

_ATTEMPTS = 3
# With fewer overlooked rows and columns than this, HiGHS is quicker than another attempt.
_FEW = 60
_NEAR = 0.03  # as a part of the dose level: a row with less slack may turn out to bind
_SPARE_ROWS = 0.6  # as parts of those that the guess uses
_SPARE_COLUMNS = 0.3


def crash(model: Model, guess: Guess, clock: Clock) -> tuple[Basis, Guess]:
    """A basis, and a better guess, for the LP of the beams whose y is 1."""
    is_open = (model.for_columns(guess.y.astype(np.int8), helpers=ON) == ON) & (model.most > 0)
    basis = Basis.of_slacks(model, guess.duals[0])
    columns = np.zeros(0, np.intp)
    for attempt in range(_ATTEMPTS):
        activity = model.activity(guess.x, guess.y)
        violation = model.violation(activity)
        reduced = (model.cost - model.pull(*guess.duals)[: model.columns]) / model.peak
        if attempt:
            overlooked = np.setdiff1d(np.flatnonzero(is_open & (reduced < 0)), columns)
            if np.count_nonzero(violation > 1e-3) + 3 * len(overlooked) < _FEW:
                break
        rows = _likely_rows(model, basis.rows, violation)
        columns = _likely_columns(is_open, guess.x, reduced)
        solved = _solve(model, guess, activity, rows, columns, clock)
        if solved is None:
            return basis.with_rows(rows), guess
        basis, guess = solved
    return basis.without_loose_rows(model, model.violation(model.activity(guess.x, guess.y))), guess


def _likely_rows(model: Model, known: Ints, violation: Floats) -> Ints:
    is_near = violation > -_NEAR * model.dose_level
    is_near[known] = False
    near = np.flatnonzero(is_near)
    room = max(80, int(_SPARE_ROWS * len(known)))
    return np.concatenate([known, choose_rows(model, near, violation[near], room, parallel=0.97)])


def _likely_columns(is_open: Mask, x: Floats, reduced: Floats) -> Ints:
    candidates = np.flatnonzero(is_open)
    order = np.argsort(np.where(x > 0, -np.inf, reduced)[candidates], kind="stable")
    return np.sort(candidates[order[: int((1 + _SPARE_COLUMNS) * np.count_nonzero(x)) + 60]])


def _solve(
    model: Model, guess: Guess, activity: Floats, rows: Ints, columns: Ints, clock: Clock
) -> tuple[Basis, Guess] | None:
    """The LP on these columns and on one side of each of these rows."""
    if not len(rows) or not len(columns):
        return None
    pi = np.bincount(*guess.duals, minlength=len(activity))[rows]
    is_lower = np.where(pi != 0, pi > 0, (activity - model.lower < model.upper - activity)[rows])
    sign, peak, part = np.where(is_lower, 1.0, -1.0), model.peak[columns], model.by_row[rows]
    limit = np.where(is_lower, model.lower[rows], model.upper[rows])
    dense = part.toarray()
    centre = interior_point(
        dense[:, columns] * sign[:, None] / peak,
        sign * (limit - dense[:, model.columns :] @ guess.y),
        model.cost[columns] / peak,
        model.most[columns] * peak,
        (guess.x[columns] * peak, np.abs(pi)),
        clock,
    )
    if centre is None:
        return None

    n = len(columns)
    above, below, slack = np.split(centre.primal / centre.dual, [n, 2 * n])
    ranked = np.argsort(-np.concatenate([np.minimum(above, below), slack]), kind="stable")
    statuses = np.where(np.concatenate([above < below, is_lower]), AT_LOWER, AT_UPPER)
    statuses[ranked[: len(rows)]] = BASIC
    basis = Basis.of_slacks(model, rows)
    basis.columns[columns], basis.row_statuses[:] = statuses[:n], statuses[n:]
    basis.columns[model.columns : -1] = AT_UPPER * guess.y

    x = np.zeros(model.columns)
    x[columns] = np.where(statuses[:n] == AT_LOWER, 0, centre.primal[:n] / peak)
    is_tight = statuses[n:] != BASIC
    return basis, Guess(x, guess.y, (rows[is_tight], (sign * centre.dual[2 * n :])[is_tight]))
