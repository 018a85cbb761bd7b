"""A starting basis for HiGHS from an approximate optimum, by a dense interior-point method."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bnb.arrays import ON, Floats, Ints
from bnb.limits import Clock
from cases.arrays import Mask
from models.lp.highs import AT_LOWER, AT_UPPER, BASIC
from models.lp.node_lp import Basis
from models.model import Model, PrimalDual
from models.row_choice import choose_rows

_MOST_ITERATIONS = 40


class IpmPoint(NamedTuple):
    """Pairs whose products are near 0: x, most − x and slack, and the multiplier of each."""

    primal: Floats
    dual: Floats


def interior_point(
    matrix: Floats,
    limit: Floats,
    cost: Floats,
    most: Floats,
    guess: tuple[Floats, Floats],
    clock: Clock,
) -> IpmPoint | None:
    """From a guess at x and at the rows' multipliers. None if it does not converge."""
    n, (x, pi) = len(cost), guess
    # Move the guess off the boundary: by about 1 Gy, and by 3% of the objective in all.
    margin = np.minimum(1.0, most / 4)
    x = np.clip(x, margin, most - margin)
    reduced = cost - pi @ matrix
    primal = np.concatenate([x, most - x, np.maximum(matrix @ guess[0] - limit, 0.3)])
    dual = np.concatenate([np.maximum(reduced, 0), np.maximum(-reduced, 0), pi])
    scale = np.abs(cost) @ x or 1.0
    dual += 0.03 * scale / len(primal) / primal
    for _ in range(_MOST_ITERATIONS):
        clock.check()
        gap = primal @ dual
        row_error = limit + primal[2 * n :] - matrix @ primal[:n]
        if gap < 1e-7 * scale and np.abs(row_error).max() < 1e-3:
            return IpmPoint(primal, dual)
        cost_error = cost - dual[2 * n :] @ matrix - dual[:n] + dual[n : 2 * n]
        system = _Newton(matrix, primal, dual, row_error, cost_error)
        if not system.is_sound or gap > 1e3 * scale:
            return None
        move, shift = system.direction(-primal * dual)
        reached = (primal + _step(primal, move) * move) @ (dual + _step(dual, shift) * shift)
        aim = (reached / gap) ** 3 * gap / len(primal)
        move, shift = system.direction(aim - primal * dual - move * shift)
        primal = primal + 0.995 * _step(primal, move) * move
        dual = dual + 0.995 * _step(dual, shift) * shift
    return None


class _Newton:
    """The normal equations, over the rows or over the columns, whichever are fewer."""

    def __init__(
        self, matrix: Floats, primal: Floats, dual: Floats, row_error: Floats, cost_error: Floats
    ) -> None:
        self._matrix, self._primal, self._ratio = matrix, primal, dual / primal
        self._row_error, self._cost_error = row_error, cost_error
        m, n = matrix.shape
        self._of_columns = self._ratio[:n] + self._ratio[n : 2 * n]
        self._of_rows = self._ratio[2 * n :]
        if n <= m:
            half, diagonal = matrix * np.sqrt(self._of_rows)[:, None], self._of_columns
        else:
            half, diagonal = (matrix / np.sqrt(self._of_columns)).T, 1 / self._of_rows
        normal = (half.T @ half).T
        normal.flat[:: len(normal) + 1] = (normal.diagonal() + diagonal) * (1 + 1e-13)
        self._factor, failed = lapack.dpotrf(normal, lower=1, overwrite_a=True, clean=False)
        self.is_sound = not failed

    def direction(self, wanted: Floats) -> tuple[Floats, Floats]:
        """The primal and dual moves that change each pair's product by `wanted`."""
        matrix, (m, n) = self._matrix, self._matrix.shape
        push = wanted / self._primal
        columns = push[:n] - push[n : 2 * n] - self._cost_error
        rows = self._row_error + push[2 * n :] / self._of_rows
        if n <= m:
            x = self._solve(columns + (self._of_rows * rows) @ matrix)
        else:
            pi = self._solve(rows - matrix @ (columns / self._of_columns))
            x = (columns + pi @ matrix) / self._of_columns
        move = np.concatenate([x, -x, matrix @ x - self._row_error])
        shift = push - self._ratio * move
        if n > m:
            shift[2 * n :] = pi
        return move, shift

    def _solve(self, right: Floats) -> Floats:
        solution: Floats = lapack.dpotrs(self._factor, right, lower=1)[0]
        return solution


def _step(values: Floats, direction: Floats) -> float:
    """The longest step, up to 1, that keeps the values positive."""
    return 1 / max(float((-direction / values).max()), 1.0)


_ATTEMPTS = 3
# With fewer overlooked rows and columns than this, HiGHS is quicker than another attempt.
_FEW = 60
_NEAR = 0.03  # as a part of the dose level: a row with less slack may turn out to bind
_SPARE_ROWS = 0.6  # as parts of those that the guess uses
_SPARE_COLUMNS = 0.3


def crash(model: Model, guess: PrimalDual, clock: Clock) -> tuple[Basis, PrimalDual]:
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
    model: Model, guess: PrimalDual, activity: Floats, rows: Ints, columns: Ints, clock: Clock
) -> tuple[Basis, PrimalDual] | None:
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
    return basis, PrimalDual(x, guess.y, (rows[is_tight], (sign * centre.dual[2 * n :])[is_tight]))
