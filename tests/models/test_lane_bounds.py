"""The kernel of the safe bound against its NumPy reference, and both against enumeration."""

import numpy as np
import pytest

from beamtree import Goal, Penalty
from beamtree.bnb.arrays import OFF
from beamtree.bnb.groups import one_group
from beamtree.models.ascent.admm import Iterates, begin_round
from beamtree.models.ascent.lane_bounds import LaneBounds, OtherRows, Scratch, certify, repair
from beamtree.models.ascent.lane_rows import LanePolytopes
from beamtree.models.dual_bound import DualBound, dual_bound
from beamtree.models.numeric.simd import LANES, block
from tests.models.parts import (
    best_below,
    capped_problem,
    free,
    full_operator,
    model_of,
    oracle_of,
    random_groups,
    random_nodes,
    sets_of,
    stored_rows,
)
from tests.solver.mixed_problems import two_beams

PROBLEMS = [("linear", 0), *(("mixed", seed) for seed in range(6))]


class Lanes:
    """The kernel's arguments, with a node in each lane."""

    def __init__(self, model, operator, nodes, groups=None):
        self.operator, layout = operator, operator.layout
        sets, size, beams = LanePolytopes(model, layout), layout.size, len(layout.beams)
        groups = groups or [one_group(model.beams, model.max_beams)] * LANES
        for lane, fixed in enumerate(nodes):
            sets.put(lane, fixed, groups[lane], ())
        state, busy = Iterates.zeros(beams, size, operator.size), block(1) + 1
        begin_round(layout.starts, sets.polytopes, sets.label, sets.most, state, busy)
        self.polytopes, self.live = sets.polytopes, state.live.panels
        self.point, self.rows = block(size), len(operator.row_set)
        constant = np.full((1, LANES), float(model.constant))
        if held := self.operator.row_set.measures:  # with no amounts, a reward counts in full
            constant += held.priced(np.zeros((len(held.rows), LANES)))[2]
        self.others = OtherRows(constant, block(0, float), block(0, float))
        self.scratch = Scratch.zeros(beams, operator.size, size)
        self.out = LaneBounds.empty(model.beams, self.rows)
        self.out.best[:] = -np.inf

    def random_multipliers(self, rng):
        """Of either sign, and of another size in each lane."""
        pi = block(self.operator.size)
        pi[: self.rows] = rng.normal(size=(self.rows, LANES)) * 10 ** rng.uniform(-3, 2, LANES)
        return pi

    def certify(self, pi):
        data, polytopes = self.operator.data, self.polytopes
        certify(data, polytopes, self.others, pi, self.point, self.scratch, self.out)
        return self.out.bounds.copy()

    def margin(self, lane):
        """What the kernel takes off the lane's best bound, for rounding."""
        pi, operator = self.out.multipliers[lane], self.operator
        size = np.abs(operator.row_set.costs.conjugate(pi)).sum()
        size += operator.model.dose_level * np.abs(pi).sum()
        return 1e-12 * (abs(self.others.constant[0, lane]) + size)


@pytest.mark.parametrize("name", PROBLEMS, ids=str)
def test_any_multipliers_give_the_reference_s_bound_which_is_safe(name):
    model, rng = model_of(capped_problem(name)), np.random.default_rng(0)
    operator, nodes = full_operator(model), random_nodes(model, rng, LANES)
    lanes = Lanes(model, operator, nodes)
    pi = lanes.random_multipliers(rng)
    costs = operator.row_set.costs  # a row that only a measure acts on has none, unlike the table's
    pi[np.flatnonzero(~(costs.is_limited | costs.is_hinged))] = 0
    pi[:3, 1] = np.nan, np.inf, -np.inf
    bounds = lanes.certify(pi)
    for lane, fixed in enumerate(nodes):
        expected = dual_bound(model, (operator.row_set.ids, pi[: lanes.rows, lane]))
        constant = lanes.out.constants[lane] + lanes.margin(lane)
        assert constant == pytest.approx(expected.constant, abs=1e-8, rel=1e-11)
        assert lanes.out.per_beam[lane] == pytest.approx(expected.per_beam, rel=1e-11, abs=1e-9)
        assert bounds[lane] == pytest.approx(expected.bound(fixed, model.max_beams), rel=1e-9)
        assert bounds[lane] <= best_below(oracle_of(name), fixed)


@pytest.mark.parametrize("seed", range(4))
def test_each_lane_s_counts_are_taken_exactly(seed):
    model, rng = model_of(capped_problem(("mixed", seed))), np.random.default_rng(seed)
    operator, nodes = full_operator(model), random_nodes(model, rng, LANES)
    groups = [random_groups(model.beams, rng) for _ in nodes]
    lanes = Lanes(model, operator, nodes, groups)
    pi = lanes.random_multipliers(rng)
    for lane, bound in enumerate(lanes.certify(pi)):
        entry = dual_bound(model, (operator.row_set.ids, pi[: lanes.rows, lane]))
        values = entry.constant + sets_of(nodes[lane], groups[lane]) @ entry.per_beam
        assert bound == pytest.approx(values.min(initial=np.inf), rel=1e-9)


def test_a_lane_keeps_its_best_round():
    model, rng = model_of(capped_problem(("mixed", 0))), np.random.default_rng(0)
    operator, nodes = full_operator(model), random_nodes(model, rng, LANES)
    lanes = Lanes(model, operator, nodes)
    best = np.max([lanes.certify(lanes.random_multipliers(rng)) for _ in range(4)], axis=0)
    assert np.array_equal(lanes.out.best, best)
    for lane, fixed in enumerate(nodes):
        kept = dual_bound(model, (operator.row_set.ids, lanes.out.multipliers[lane]))
        bound = kept.bound(fixed, model.max_beams) - lanes.margin(lane)
        assert bound == pytest.approx(best[lane], rel=1e-11)


def test_the_estimate_is_the_lagrangian_at_the_point():
    model, rng = model_of(capped_problem(("mixed", 1))), np.random.default_rng(0)
    operator = full_operator(model)
    lanes, source = Lanes(model, operator, [free(model)] * LANES), operator.layout.source
    lanes.point[: len(source)] = rng.uniform(0, 1, (len(source), LANES))
    lanes.certify(lanes.random_multipliers(rng))
    matrix, costs = stored_rows(model, operator.row_set.ids)
    for lane, pi in enumerate(lanes.out.multipliers):
        point = np.bincount(source, lanes.point[: len(source), lane], matrix.shape[1])
        expected = model.constant + model.cost @ point[: model.columns]
        expected += costs.conjugate(pi).sum() - pi @ matrix @ point
        assert lanes.out.estimates[lane] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("size", [1, 1e34], ids=["usual", "of a node with no plan"])
def test_a_bound_promises_nothing_on_a_beam_that_its_layout_leaves_out(size):
    name, rng = ("linear", 0), np.random.default_rng(0)
    model = model_of(capped_problem(name))
    fixed = np.where(np.arange(model.beams) < 4, free(model), OFF).astype(np.int8)
    lanes = Lanes(model, full_operator(model, fixed), [fixed] * LANES)
    pi = lanes.random_multipliers(rng)
    pi[:] = np.abs(pi) * size
    bounds = lanes.certify(pi)
    for lane in range(LANES):
        entry = DualBound(lanes.out.constants[lane], lanes.out.per_beam[lane])
        assert entry.bound(fixed, model.max_beams) == pytest.approx(bounds[lane])
        assert entry.bound(free(model), model.max_beams) < -1e20
        assert entry.bound((fixed == OFF).astype(np.int8), model.beams) < -1e20


def test_huge_multipliers_that_cancel_prove_nothing_by_their_rounding():
    """The voxel's least dose is its largest mean, so the two rows' terms are equal and opposite."""
    goals = Goal(min_dose=50 / 3, max_mean_dose=50 / 3), Goal(weight=1)
    model, rng = model_of(two_beams(*goals, max_intensity=100)), np.random.default_rng(0)
    lanes = Lanes(model, operator := full_operator(model), [free(model)] * LANES)
    pi, costs = block(operator.size), operator.row_set.costs
    pi[: lanes.rows] = np.where(costs.lower > 0, 1, -1)[:, None] * rng.uniform(1e20, 1e21, LANES)
    assert lanes.rows == 2 and (lanes.certify(pi) < 0).all()


def test_repair_mends_a_bound_that_asks_for_too_much_dose():
    """One voxel costs (x − 60)², another (0.2·x)². At the optimum π is 4.6 and −23.1."""
    goals = Goal(squared_deviation=Penalty(60, 1)), Goal(squared_overdose=Penalty(0, 1))
    model = model_of(two_beams(*goals, max_intensity=1e4), tighten=False)
    operator, optimum = full_operator(model), 3600 * 0.04 / 1.04
    lanes, x = Lanes(model, operator, [free(model)] * LANES), 60 / 1.04
    pi, repaired = block(operator.size), block(operator.size)
    too_much = np.array([[2 * (60 - x)], [-0.4 * x]]) * [np.linspace(1, 1.2, LANES), [1] * LANES]
    pi[:2] = too_much[operator.row_set.ids]
    scratch = block(operator.layout.size), block(operator.layout.size)
    shared = operator.data, operator.matrix, operator.columns, lanes.polytopes, lanes.others
    repair(*shared, lanes.live, pi, repaired, lanes.scratch, *scratch)
    assert np.all(lanes.certify(pi)[1:] < 0)
    assert np.all((0.7 * optimum < lanes.certify(repaired)) & (lanes.out.bounds <= optimum + 1e-9))
