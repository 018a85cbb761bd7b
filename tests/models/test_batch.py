"""A batch, run to convergence, against the textbook relaxation and enumeration."""

import math

import numpy as np
import pytest

from beamtree.bnb.rows import Cut
from beamtree.models import settings
from beamtree.models.ascent.batch import Batch
from beamtree.models.ascent.root import converge
from beamtree.models.dual_bound import DualBoundPool, dual_bound
from beamtree.models.numeric.simd import LANES
from tests.models.parts import (
    best_below,
    capped_problem,
    free,
    just,
    model_of,
    operators_of,
    oracle_of,
    random_nodes,
    workers,
)

LINEAR, MIXED = ("linear", 0), ("mixed", 0)
PROBLEMS = [LINEAR, MIXED, ("mixed", 1)]


def new_batch(name):
    """With all rows, and the steps that a search would find. Its x ≤ M·y is the textbook's."""
    model = model_of(capped_problem(name), tighten=False)
    operators = operators_of(model, lazy=False)
    converge(operators, free(model))
    return model, Batch(operators.shared, workers())


def run_long(batch):
    for _ in range(60):
        batch.run(48)


def best_set(name):
    return min(oracle_of(name).sets, key=oracle_of(name).value)


def proved(model, batch, lane, fixed):
    """The lane's bound, once its multipliers have given the same through the reference."""
    entry = batch.dual_bound(lane)
    bound = entry.bound(fixed, model.max_beams)
    again = dual_bound(model, (entry.rows, entry.multipliers), entry.cuts)
    assert again.bound(fixed, model.max_beams) == pytest.approx(bound, rel=1e-9)
    return bound


def assert_just_below(bound, optimum):
    assert optimum - 0.01 * abs(optimum) <= bound <= optimum + 1e-6 * abs(optimum)


@pytest.mark.parametrize("name", PROBLEMS, ids=str)
def test_lanes_reach_their_relaxations_and_stay_below_their_sets(name, form):
    (model, batch), oracle = new_batch(name), oracle_of(name)
    nodes = [*random_nodes(model, np.random.default_rng(0), LANES - 1), just(model, best_set(name))]
    for lane, fixed in enumerate(nodes):
        batch.put(lane, fixed, (), None)
    run_long(batch)
    bounds = [proved(model, batch, lane, fixed) for lane, fixed in enumerate(nodes)]
    assert_just_below(bounds[0], oracle.relaxation())
    assert_just_below(bounds[-1], oracle.best())
    for lane, fixed in enumerate(nodes):
        assert bounds[lane] <= best_below(oracle, fixed) * (1 + 1e-6)
        point, _ = batch.read(lane)
        assert np.array_equal(point.y[fixed >= 0], fixed[fixed >= 0])
        assert not point.x[~model.open_columns(fixed)].any()


def test_an_infeasible_set_s_bound_passes_the_ceiling(form):
    (model, batch), oracle = new_batch(LINEAR), oracle_of(LINEAR)
    fixed = just(model, next(beams for beams in oracle.sets[1:] if oracle.value(beams) == math.inf))
    batch.put(0, fixed, (), None)
    run_long(batch)
    assert proved(model, batch, 0, fixed) >= model.ceiling


def halving_cuts(name):
    """Each holds one of the best plan's three most intense columns to half of that."""
    x = oracle_of(name).solve(best_set(name))[1]
    return tuple(Cut(x={int(j): 1}, upper=x[j] / 2, valid=False) for j in np.argsort(-x)[:3])


@pytest.mark.parametrize("name", [LINEAR, MIXED], ids=str)
def test_cuts_on_x_bind_only_the_lanes_that_have_them(name, form):
    (model, batch), beams, cuts = new_batch(name), best_set(name), halving_cuts(name)
    idle = [Cut(x={0: 1, 1: k}, upper=1e4, valid=False) for k in range(2 * settings.CUTS_IN_A_LANE)]
    fixed, binding = just(model, beams), [(), cuts[:1], cuts[:2]]
    for lane, own in enumerate(binding):
        batch.put(lane, fixed, [*idle, *own], None)
    run_long(batch)
    optima = [oracle_of(name, own).value(beams) for own in binding]
    assert optima[0] * 1.001 < optima[1] < math.inf
    for lane, own in enumerate(binding):
        assert_just_below(proved(model, batch, lane, fixed), optima[lane])
        assert {cut for cut, _ in batch.dual_bound(lane).cuts} <= set(own)
        assert len(batch.read(lane)[1].cut_ids) <= len(own)
    assert batch.dual_bound(1).multipliers_of(cuts[:1]) < 0


def test_a_lane_forgets_the_cuts_of_its_last_node(form):
    (model, batch), beams = new_batch(MIXED), best_set(MIXED)
    fixed, cuts = just(model, beams), halving_cuts(MIXED)
    for number in range(40):  # so many that their slots are used again
        others = [Cut(x={k: 1}, upper=1 + number, valid=False) for k in range(3)]
        batch.put(0, fixed, [*others, Cut({min(beams): 1}, upper=0.5, valid=False)], None)
        batch.run(settings.ROUND)
        batch.release(0)
    batch.put(0, fixed, (), None)
    batch.put(1, fixed, cuts[:1], None)
    run_long(batch)
    assert_just_below(proved(model, batch, 0, fixed), oracle_of(MIXED).best())
    assert_just_below(proved(model, batch, 1, fixed), oracle_of(MIXED, cuts[:1]).value(beams))


@pytest.mark.parametrize("name", [LINEAR, MIXED], ids=str)
def test_a_local_row_on_y_lifts_its_own_lane_and_not_the_pool(name, form):
    (model, batch), oracle = new_batch(name), oracle_of(name)
    row = Cut(dict.fromkeys(best_set(name), 4.0), upper=0, valid=False)
    batch.put(0, free(model), [row], None)
    batch.put(1, free(model), (), None)
    batch.put(2, np.where(just(model, best_set(name)), 0, free(model)).astype(np.int8), (), None)
    run_long(batch)
    lifted = proved(model, batch, 0, free(model))
    assert lifted > 1.01 * oracle.relaxation() > proved(model, batch, 1, free(model))
    assert lifted == pytest.approx(batch.bounds[2], rel=0.02)
    assert lifted <= oracle.best(best_set(name).isdisjoint) * (1 + 1e-6)

    pool = DualBoundPool(model)
    pool.add(batch.dual_bound(0), local=[row])
    bounds = pool.bounds_of_sets(np.array([just(model, beams) for beams in oracle.sets], float))
    assert np.all(bounds <= [oracle.value(beams) * (1 + 1e-6) for beams in oracle.sets])


def test_a_warm_start_resumes_in_another_lane_with_its_cuts(form):
    (model, batch), beams, cuts = new_batch(MIXED), best_set(MIXED), halving_cuts(MIXED)[:1]
    fixed = just(model, beams)
    batch.put(0, fixed, cuts, None)
    run_long(batch)
    other = Batch(batch.operator, workers())
    other.put(5, fixed, cuts, batch.read(0)[1])
    other.put(6, fixed, cuts, None)
    other.run(settings.ROUND)
    assert_just_below(other.bounds[5], oracle_of(MIXED, cuts).value(beams))
    assert other.bounds[6] < other.bounds[5]
