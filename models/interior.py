"""A dense interior-point method, good enough to tell which columns and rows are basic.

Mehrotra's predictor-corrector on: minimise cost·x, matrix·x − slack = limit, 0 ≤ x ≤ most.
Nothing is proved with its answer.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bnb.arrays import Floats
from bnb.limits import Clock

_MOST_ITERATIONS = 40


class Centre(NamedTuple):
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
) -> Centre | None:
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
            return Centre(primal, dual)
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
