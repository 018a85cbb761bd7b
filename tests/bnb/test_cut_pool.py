import numpy as np
import pytest

from beamtree.bnb import cut_pool
from beamtree.bnb.cut_pool import CutPool
from beamtree.bnb.rows import TOLERANCE, Cut

Y = np.zeros(2)


def cap(column, most=1.0, valid=True):
    return Cut(x={column: 1}, upper=most, valid=valid)


@pytest.mark.parametrize("valid", [True, False])
def test_an_idle_cut_leaves_and_returns_when_violated(valid):
    pool, idle, priced = CutPool(), cap(0, valid=valid), cap(1, valid=valid)
    assert pool.add(idle) and pool.add(priced) and not pool.add(cap(0, valid=valid))
    for _ in range(20):
        assert not pool.review(Y, np.array([1.0, 1.0]), binding=[priced])
    assert pool.active == (priced,)
    assert pool.review(Y, np.array([2.0, 1.0]), binding=[priced]) == [idle]
    assert pool.active == (idle, priced)


def test_only_valid_cuts_are_forgotten_and_the_rest_are_measured_rightly(monkeypatch):
    monkeypatch.setattr(cut_pool, "_MOST_IDLE_TERMS", 60)
    rng, pool, rules = np.random.default_rng(0), CutPool(), []
    for turn in range(200):
        y, x = (rng.normal(size=size) * (rng.random(size) < 0.6) for size in (2, 6))
        pool.add(cut := Cut(y, x=x, upper=rng.uniform(0, 9), valid=bool(turn % 10)))
        rules += [] if cut.valid else [cut]
        y, x = rng.random(2), rng.random(6)
        violated = [cut for cut in pool.cuts if cut.scaled_violation(y, x) > TOLERANCE]
        assert pool.review(y, x, binding=[]) == violated
    assert set(rules) <= set(pool.cuts) and len(pool.cuts) < 100


def test_a_valid_cut_that_comes_again_as_a_rule_becomes_one():
    pool = CutPool()
    assert pool.add(cap(0)) and pool.add(cap(0, valid=False)) and not pool.add(cap(0))
    assert pool.broken_by(Y, np.array([2.0])) is pool.cuts[0]
