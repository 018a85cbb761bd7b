"""Row costs against their definition, minimised by search."""

import numpy as np
import pytest
from scipy import sparse

from beamtree.models.row_costs import OVER, SQUARED_OVER, SQUARED_UNDER, UNDER, Hinges, RowCosts
from tests.models.parts import NaiveCosts, least_of


@pytest.fixture(params=range(4))
def naive(request):
    return NaiveCosts(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_value_the_slope_and_the_violation(naive, rng):
    costs = naive.costs
    for z in rng.integers(-8, 24, (10, len(costs))) / 2:  # half of them on a knot's grid
        assert costs.value(z) == pytest.approx(naive.penalty(z))
        from_the_right = (naive.penalty(z + 1e-6) - naive.penalty(z)) / 1e-6
        assert costs.slope(z) == pytest.approx(from_the_right, abs=1e-4)
        is_inside = (naive.lower <= z) & (z <= naive.upper)
        assert np.array_equal(costs.violation(z) <= 0, is_inside)


def test_the_prox(naive, rng):
    for v in rng.uniform(-10, 20, (5, len(naive.costs))):
        step = 10 ** rng.uniform(-2, 1, len(v))
        expected, _ = naive.least(lambda z, v=v, step=step: (z - v) ** 2 / (2 * step))
        assert naive.costs.prox(v, step) == pytest.approx(expected, abs=1e-5)


def test_the_conjugate(naive, rng):
    for pi in rng.normal(0, 4, (5, len(naive.costs))):
        pi = naive.costs.usable(pi)  # which puts many at an end of their range
        _, expected = naive.least(lambda z, pi=pi: pi * z)
        assert naive.costs.conjugate(pi) == pytest.approx(expected, abs=1e-7)


def test_the_conjugate_is_finite_just_within_the_range_of_multipliers(naive):
    costs = naive.costs
    for end, outwards in zip(costs.multiplier_range, (-1, 1), strict=True):
        is_bounded = np.isfinite(end)
        assert is_bounded.any() and not is_bounded.all()
        pi = np.where(is_bounded, end, outwards * 50.0)
        assert np.isfinite(costs.conjugate(pi)).all()
        assert np.array_equal(costs.conjugate(pi + outwards * 0.01) == -np.inf, is_bounded)
        beyond = pi + outwards * 0.01
        z, _ = naive.least(lambda z, beyond=beyond: beyond * z)
        assert np.array_equal(np.abs(z) > 999, is_bounded)


def test_moreau_s_identity(naive, rng):
    """v = prox of σ·g at v, plus σ times the prox of g*/σ at v/σ. Here g*(u) = −conjugate(−u)."""
    costs = naive.costs
    v, step = rng.uniform(-10, 20, len(costs)), 10 ** rng.uniform(-1, 1, len(costs))
    low, high = costs.multiplier_range
    u, _ = least_of(lambda u: -costs.conjugate(-u) + step * (u - v / step) ** 2 / 2, -high, -low)
    assert costs.prox(v, step) + step * u == pytest.approx(v, abs=1e-4)


def test_scaling_the_rows_keeps_their_costs(naive, rng):
    factor, z = 10 ** rng.uniform(-2, 2, len(naive.costs)), rng.uniform(-5, 15, len(naive.costs))
    scaled = naive.costs.scaled(factor)
    assert scaled.value(factor * z) == pytest.approx(naive.penalty(z))
    assert scaled.violation(factor * z) == pytest.approx(factor * naive.costs.violation(z))


def test_joining_rows_with_fewer_knots_keeps_their_costs(naive, rng):
    one = RowCosts.of([-np.inf], [np.inf], [Hinges(np.array([0]), OVER, 3.0, 2.0)])
    joined = RowCosts.joined([RowCosts.of([1], [2]), one, naive.costs])
    v = rng.uniform(-5, 15, len(naive.costs))
    assert joined.value(np.r_[9, 9, v]) == pytest.approx([0, 12, *naive.penalty(v)])
    assert joined.prox(np.r_[9, 9, v], 1.0) == pytest.approx([2, 7, *naive.costs.prox(v, 1.0)])


def test_kinds_of_rows():
    def at(rows, kind, knot=5.0):
        return Hinges(np.array(rows), kind, knot, 1.0)

    hinges = [at([0, 1, 4], SQUARED_OVER), at([0, 4], SQUARED_UNDER), at([2], UNDER)]
    costs = RowCosts.of([-np.inf, -np.inf, -np.inf, 1, -np.inf], [*4 * [np.inf], 9], hinges)
    assert costs.is_quadratic.tolist() == [True, False, False, False, False]
    assert costs.is_smooth.tolist() == [True, True, False, False, False]
    assert costs.is_hinged.tolist() == [True, True, True, False, True]
    assert costs.is_limited.tolist() == [False, False, False, True, True]
    assert costs.asks_for_dose.tolist() == [True, False, True, True, True]


def test_an_aggregate_never_costs_more_than_its_rows(naive, rng):
    count = len(naive.costs)
    shares = np.zeros((200, count))
    for own in shares:
        own[rng.choice(count, 2, replace=False)] = rng.dirichlet([2, 2])
    aggregated, felt = naive.costs.aggregated(sparse.csr_array(shares)), 0
    for z in np.clip(rng.uniform(-10, 20, (20, count)), naive.lower, naive.upper):
        cost = aggregated.value(shares @ z)
        assert np.all(cost <= (shares > 0) @ naive.penalty(z) + 1e-9)
        assert np.all(aggregated.violation(shares @ z) <= 1e-12)
        felt += np.count_nonzero(cost)
    assert felt


@pytest.mark.parametrize("kind", [UNDER, OVER, SQUARED_UNDER, SQUARED_OVER])
def test_an_aggregate_hides_nothing_where_its_rows_are_equally_far_from_their_knots(kind):
    knots, weights = np.array([1.0, 4.0, 6.0]), np.array([1.0, 2.0, 5.0])
    costs = RowCosts.of(np.full(3, -np.inf), np.inf, [Hinges(np.arange(3), kind, knots, weights)])
    shares = sparse.csr_array(weights[None] / 8)
    z = knots + (3 if kind in (OVER, SQUARED_OVER) else -3)
    expected = 8 * (3 if kind in (UNDER, OVER) else 9)
    assert costs.aggregated(shares).value(shares @ z) == pytest.approx([expected])
