"""The projection against a quadratic program solved by SciPy."""

import numba
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize

from beamtree.models.ascent.projection import (
    NO_LIMIT,
    Columns,
    Live,
    Polytopes,
    PricedRows,
    list_counts,
    project,
)
from beamtree.models.numeric.simd import LANES, block

pytestmark = pytest.mark.slow

STARTS = np.array([0, 3, 6, 6, 10, 12])  # four beams, one of them empty, then two helpers
BEAMS, FIRST_Y = 4, 12
CALLS = 30  # each call refines the last one's y and prices
TOLERANCE = 0.02  # most lanes come within 0.002, but a few Newton steps leave some short


@numba.njit
def project_often(columns, polytopes, label, most, live, trial, out, scratch):
    list_counts(polytopes, label, most)
    for _ in range(CALLS):
        project(columns, polytopes, live, trial, out, scratch)


def projected(columns, polytopes, label, most, wanted):
    trial, out = block(len(wanted)), block(len(wanted))
    trial[:] = wanted
    live = Live(STARTS, np.arange(len(wanted), dtype=np.uint32), np.ones(4, bool))
    project_often(columns, polytopes, label, most, live, trial, out, block(2 * BEAMS))
    return out


def random_polytopes(rng):
    """Some lanes have beam 0 on, some have beam 3 off, and half lack the row. Each has two groups.

    Gives them, and each lane's rows and limits as matrices.
    """
    low, high, label, most, limit = block(BEAMS), block(BEAMS), block(BEAMS), block(2), block(1)
    high[:], label[:], most[:] = 1, rng.integers(2, size=label.shape), 1
    low[0], high[3] = rng.random(LANES) < 0.3, rng.random(LANES) < 0.7
    limit[:] = np.tile([1.0, NO_LIMIT], LANES // 2)
    row = PricedRows(np.array([0, 2]), np.arange(2), block(2) + 1, limit, block(1))
    counts = PricedRows(np.zeros(3, int), np.zeros(9, int), block(9), block(2), block(2))
    rows = [np.array([own == 0, own == 1, [1, 1, 0, 0]]) for own in label.T]
    limits = np.minimum(np.vstack([most, limit]), BEAMS).T
    return Polytopes(low, high, counts, row), label, most, rows, limits


def nearest(columns, polytopes, lane, on_y, limits, wanted):
    most, step = columns.bounds[:FIRST_Y, 0].astype(float), columns.step.astype(float)
    owners = np.repeat(np.arange(BEAMS), np.diff(STARTS[:-1]))
    links = np.eye(len(owners), len(wanted))
    links[np.arange(len(owners)), FIRST_Y + owners] = -most[: len(owners)]
    rows = np.vstack([links, np.pad(on_y, ((0, 0), (FIRST_Y, 0)))])
    limits = np.append(np.zeros(len(links)), limits)
    low = np.append(np.zeros(FIRST_Y), polytopes.low[:, lane])
    answer = minimize(
        lambda point: (point - wanted) ** 2 @ (0.5 / step),
        low,
        jac=lambda point: (point - wanted) / step,
        method="SLSQP",
        bounds=Bounds(low, np.append(most, polytopes.high[:, lane])),
        constraints=LinearConstraint(rows, ub=limits),
        tol=1e-9,
    )
    assert answer.success, answer.message
    return answer.x


@pytest.mark.parametrize("seed", range(3))
def test_repeated_calls_come_close_to_the_nearest_point(seed):
    rng, size = np.random.default_rng(seed), FIRST_Y + BEAMS
    most, step = rng.uniform(0.5, 2, (2, size))
    columns = Columns.of(STARTS, np.zeros_like(most), most, step)
    polytopes, label, counts, rows, limits = random_polytopes(rng)
    wanted = rng.normal(0.7, 1, (size, LANES))
    out = projected(columns, polytopes, label, counts, wanted)
    for lane in range(LANES):
        expected = nearest(columns, polytopes, lane, rows[lane], limits[lane], wanted[:, lane])
        assert out[:, lane] == pytest.approx(expected, abs=TOLERANCE), f"lane {lane}"
