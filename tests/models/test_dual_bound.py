"""The safe bound against enumeration."""

import math
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linprog

from beamtree.bnb.arrays import FREE, OFF, ON
from beamtree.models.dual_bound import DualBound, DualBoundPool, dual_bound
from beamtree.models.formulation.build import build_model
from tests.models.parts import random_groups, sets_of
from tests.oracles import enumerated, random_problem

BEAMS = 5
NODES = [np.array(fixed, np.int8) for fixed in product((FREE, OFF, ON), repeat=BEAMS)]
SETS = np.array(list(product((0, 1), repeat=BEAMS)))
WITH_TIES = DualBound(3.0, np.array([-2.0, 1.0, -2.0, 0.0, -0.5]))


def least(entry, fixed, max_beams):
    below = np.all((fixed == SETS) | (fixed == FREE), axis=1) & (SETS.sum(axis=1) <= max_beams)
    return (entry.constant + SETS[below] @ entry.per_beam).min(initial=math.inf)


def model_of(seed):
    problem = random_problem(seed)
    return build_model(problem.case, problem.prescription, problem.max_beams)


@pytest.mark.parametrize("max_beams", [1, 2, BEAMS + 1])
def test_a_bound_is_the_least_over_the_sets_of_a_node(max_beams):
    for fixed in NODES:
        assert WITH_TIES.bound(fixed, max_beams) == least(WITH_TIES, fixed, max_beams)
        bounds = WITH_TIES.bound_if(fixed, max_beams)
        for value, beam in product((OFF, ON), np.flatnonzero(fixed == FREE)):
            child = np.where(np.arange(BEAMS) == beam, value, fixed)
            assert bounds[value, beam] == least(WITH_TIES, child, max_beams)


def test_the_duals_of_a_set_prove_its_optimum_and_bound_all_others():
    model, oracle = model_of(0), enumerated(0)
    best = min(oracle.sets, key=oracle.value)
    dose, rows = model.rows.matrix.toarray()[:, : model.columns], np.arange(model.voxels)
    needed = np.flatnonzero(model.rows.costs.lower > 0)
    answer = linprog(
        model.cost,
        np.vstack([dose, -dose[needed]]),
        np.append(model.rows.costs.upper, -model.rows.costs.lower[needed]),
        bounds=[(0, top) for top in model.x_upper * np.isin(model.column_beam, list(best))],
    )
    pi = answer.ineqlin.marginals[rows]
    pi[needed] -= answer.ineqlin.marginals[len(rows) :]
    constant, per_beam = dual_bound(model, (rows, pi))[:2]
    assert constant + per_beam[list(best)].sum() == pytest.approx(oracle.value(best))
    for beams in oracle.sets:
        assert constant + per_beam[list(beams)].sum() <= oracle.value(beams) + 1e-6


def test_multipliers_that_mean_nothing_are_ignored():
    model = model_of(0)
    rows = np.array([0, 1, 2, model.voxels - 1])  # the last has no lower limit to lean on
    constant, per_beam = dual_bound(model, (rows, np.array([np.nan, np.inf, -np.inf, 1.0])))[:2]
    assert constant == 0 and not per_beam.any()


def test_a_pool_prunes_just_when_one_of_its_latest_entries_does():
    model, rng = model_of(0), np.random.default_rng(0)
    entries = [DualBound(rng.normal(), rng.normal(size=model.beams)) for _ in range(7)]
    pool = DualBoundPool(model, capacity=4)
    for entry in entries:
        pool.add(entry)
    for fixed in rng.choice([FREE, OFF, OFF, ON], (50, model.beams)).astype(np.int8):
        best = max(entry.bound(fixed, model.max_beams) for entry in entries[-4:])
        if best < math.inf:
            assert pool.prunes(fixed, best - 1e-9).bound == pytest.approx(best)
            assert pool.prunes(fixed, best + 1e-9) is None


@pytest.mark.parametrize("seed", range(40))
def test_under_counts_the_bound_its_fixings_and_the_pool_agree_with_enumeration(seed):
    rng, beams = np.random.default_rng(seed), 8
    fixed, groups = rng.choice([-1, -1, -1, 0, 1], beams).astype("i1"), random_groups(beams, rng)
    entries = [DualBound(rng.normal(), rng.normal(-0.5, 1, beams)) for _ in range(5)]
    pool, sets = DualBoundPool(SimpleNamespace(beams=beams, max_beams=6)), sets_of(fixed, groups)
    for entry in entries:
        pool.add(entry)
        values, bound_if = entry.constant + sets @ entry.per_beam, entry.bound_if(fixed, groups)
        assert entry.bound(fixed, groups) == pytest.approx(values.min(initial=np.inf))
        for beam, value in product(np.flatnonzero(fixed == -1), (0, 1)):
            least = values[sets[:, beam] == value].min(initial=np.inf)
            assert bound_if[value, beam] == pytest.approx(least)
    if len(sets):
        best = max(entry.bound(fixed, groups) for entry in entries)
        assert pool.prunes(fixed, best - 1e-9, groups).bound == pytest.approx(best)
        assert pool.prunes(fixed, best + 1e-9, groups) is None
