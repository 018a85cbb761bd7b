"""The interior-point method against linprog."""

import numpy as np
import pytest
from scipy.optimize import linprog

from beamtree.bnb.limits import Clock, Stopped
from beamtree.models.exact import constants
from beamtree.models.exact.interior import InteriorPoint, Program, Sides, _gram


def random_lp(seed, rows, columns):
    """Matrix, limit, cost and x_upper, with a point strictly inside."""
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0, 1, (rows, columns)) * np.where(np.arange(rows) % 3 == 2, -1, 1)[:, None]
    x_upper = rng.uniform(5, 20, columns)
    limit = matrix @ (x_upper / 2) - rng.uniform(0.5, 3, rows)
    return matrix, limit, rng.uniform(0.1, 1, columns), x_upper


def solved(matrix, limit, cost, x_upper, clock):
    """From a rough guess. None if it does not converge."""
    sides = Sides.hard(np.ones(len(limit)), limit)
    program = Program(matrix, sides, cost, x_upper, np.full(len(cost), -1))
    point = InteriorPoint(program, x_upper / 2, np.zeros(len(matrix)))
    return point if point.run(1e-7, 1e-3, clock) else None


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)], ids=["tall", "wide"])
@pytest.mark.parametrize("seed", range(4))
def test_it_finds_the_optimum_and_its_multipliers(seed, shape):
    matrix, limit, cost, x_upper = random_lp(seed, *shape)
    answer = linprog(cost, -matrix, -limit, bounds=[(0, top) for top in x_upper])
    centre = solved(matrix, limit, cost, x_upper, Clock())
    assert centre.v == pytest.approx(answer.x, abs=1e-2)
    assert centre.multipliers == pytest.approx(-answer.ineqlin.marginals, abs=1e-3)


def test_it_gives_up_on_an_infeasible_lp():
    matrix, limit, cost, x_upper = random_lp(0, 6, 4)
    limit[0] = matrix[0] @ x_upper + 1
    assert solved(matrix, limit, cost, x_upper, Clock()) is None


def test_it_heeds_the_clock():
    matrix, limit, cost, x_upper = random_lp(0, 6, 4)
    clock = Clock()
    clock.interrupt()
    with pytest.raises(Stopped):
        solved(matrix, limit, cost, x_upper, clock)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_normal_matrix_is_formed_in_parts_that_heed_the_clock(order, monkeypatch):
    monkeypatch.setattr(constants, "PRODUCTS_AT_ONCE", 1)
    rng, clock, looks = np.random.default_rng(0), Clock(), []
    matrix, weights = np.asarray(rng.random((200, 5)), order=order), rng.random(200)
    monkeypatch.setattr(clock, "check", lambda: looks.append(1))
    expected = np.tril(matrix.T @ (weights[:, None] * matrix))
    assert np.tril(_gram(matrix, weights, clock)) == pytest.approx(expected)
    assert len(looks) == 4
