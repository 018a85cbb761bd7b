"""The interior-point method against linprog."""

import numpy as np
import pytest
from scipy.optimize import linprog

from bnb.limits import Clock, Stopped
from models.lp.crossover import interior_point


def random_lp(seed, rows, columns):
    """Matrix, limit, cost and most, with a point strictly inside."""
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0, 1, (rows, columns)) * np.where(np.arange(rows) % 3 == 2, -1, 1)[:, None]
    most = rng.uniform(5, 20, columns)
    limit = matrix @ (most / 2) - rng.uniform(0.5, 3, rows)
    return matrix, limit, rng.uniform(0.1, 1, columns), most


def rough_guess(matrix, most):
    return most / 2, np.zeros(len(matrix))


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)], ids=["tall", "wide"])
@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_optimum_and_its_multipliers(seed, shape):
    matrix, limit, cost, most = random_lp(seed, *shape)
    answer = linprog(cost, -matrix, -limit, bounds=[(0, top) for top in most])
    centre = interior_point(matrix, limit, cost, most, rough_guess(matrix, most), Clock())
    assert centre.primal[: len(cost)] == pytest.approx(answer.x, abs=1e-2)
    assert centre.dual[2 * len(cost) :] == pytest.approx(-answer.ineqlin.marginals, abs=1e-3)


def test_it_gives_up_on_an_infeasible_lp():
    matrix, limit, cost, most = random_lp(0, 6, 4)
    limit[0] = matrix[0] @ most + 1
    assert interior_point(matrix, limit, cost, most, rough_guess(matrix, most), Clock()) is None


def test_it_heeds_the_clock():
    matrix, limit, cost, most = random_lp(0, 6, 4)
    clock = Clock()
    clock.interrupt()
    with pytest.raises(Stopped):
        interior_point(matrix, limit, cost, most, rough_guess(matrix, most), clock)
