"""Small models with their parts, and the row cost written out naively."""

import math
from functools import cache
from itertools import product

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import FREE, OFF, ON
from beamtree.bnb.groups import Groups
from beamtree.bnb.limits import Clock
from beamtree.bnb.statistics import Statistics
from beamtree.models.ascent.operator import Operator, Operators
from beamtree.models.ascent.profile import profile_of
from beamtree.models.ascent.steps import column_steps
from beamtree.models.ascent.working_set import Layout, WorkingSet
from beamtree.models.formulation.build import build_model
from beamtree.models.row_costs import OVER, SQUARED_OVER, SQUARED_UNDER, UNDER, Hinges, RowCosts
from beamtree.models.workers import Workers
from tests.oracles import Enumeration, roomy_problem, with_prescription
from tests.solver.mixed_problems import mixed_problem


def model_of(problem, **options):
    return build_model(problem.case, problem.prescription, problem.max_beams, **options)


def workers():
    return Workers(Clock(), Statistics())


@cache
def capped_problem(name):
    """With an M, so that the textbook model has the same relaxation. `name` is (kind, seed)."""
    kind, seed = name
    if kind == "linear":
        return roomy_problem(seed)
    return with_prescription(mixed_problem(seed), max_intensity=60)


@cache
def oracle_of(name, cuts=()):
    return Enumeration(capped_problem(name), cuts)


def stored_rows(model, ids):
    """The matrix and the costs of rows of the table and of aggregates, as the store has them."""
    store = model.rows
    shares = sparse.csr_array(
        [np.bincount(*store.on_table(np.array([k]), np.ones(1)), len(store)) for k in ids]
    )
    return shares @ store.by_row, store.costs.aggregated(shares)


def free(model):
    return np.full(model.beams, FREE, np.int8)


def just(model, beams):
    return np.isin(range(model.beams), list(beams)).astype(np.int8)


def random_nodes(model, rng, count):
    """The root, then nodes with a few beams off and fewer than Nmax on."""
    nodes = [free(model) for _ in range(count)]
    for fixed in nodes[1:]:
        order, on = rng.permutation(model.beams), rng.integers(model.max_beams)
        fixed[order[:on]], fixed[order[on : on + rng.integers(3)]] = ON, OFF
    return nodes


def random_groups(beams, rng):
    count = rng.integers(1, 4)
    return Groups(rng.integers(count, size=beams, dtype="i4"), rng.integers(1, 3, count, "i4"))


def sets_of(fixed, groups):
    """Every beam set of a node, as rows of 0 and 1."""
    sets = np.array(list(product(*([value] if value != FREE else [0, 1] for value in fixed))))
    sizes = sets @ (groups.label[:, None] == np.arange(len(groups.counts)))
    return sets[(sizes <= groups.counts).all(axis=1)].astype(float)


def best_below(oracle, fixed):
    on, off = (set(np.flatnonzero(fixed == value).tolist()) for value in (ON, OFF))
    return oracle.best(lambda beams: on <= beams and not off & beams)


def full_operator(model, fixed=None, groups=()):
    """On every row that has a cost. The rows of each group are held as one aggregate."""
    fixed, costs = free(model) if fixed is None else fixed, model.rows.costs
    singles = np.flatnonzero(costs.is_limited | costs.is_hinged)
    singles, profile = np.setdiff1d(singles, [k for g in groups for k in g]), profile_of(model)
    working = WorkingSet(model, Layout(model, fixed), singles, groups)
    return Operator(working, profile, column_steps(model, fixed, profile), 1.0, Clock())


def operators_of(model, fixed=None, lazy=True):
    fixed = free(model) if fixed is None else fixed
    return Operators(model, fixed, profile_of(model, lazy), workers())


class NaiveCosts:
    """Random limits and hinges, some on one knot. `costs` is what the product makes of them."""

    def __init__(self, seed, rows=40):
        rng = np.random.default_rng(seed)
        self.lower = np.where(rng.random(rows) < 0.3, rng.integers(-2, 5, rows), -math.inf)
        self.upper = np.where(rng.random(rows) < 0.3, rng.integers(4, 10, rows), math.inf)
        self.hinges = []
        for kind in 2 * [UNDER, OVER, SQUARED_UNDER, SQUARED_OVER]:
            own = np.flatnonzero(rng.random(rows) < 0.25)
            knots, weights = rng.integers(-2, 10, len(own)), rng.choice([0, 0.5, 1, 3], len(own))
            self.hinges.append(Hinges(own, kind, knots.astype(float), weights))
        self.costs = RowCosts.of(self.lower, self.upper, self.hinges)

    def penalty(self, z):
        """For z of the shape (..., rows)."""
        total = np.zeros(z.shape)
        for rows, kind, knots, weights in self.hinges:
            sign = 1 if kind in (OVER, SQUARED_OVER) else -1
            excess = np.maximum(sign * (z[..., rows] - knots), 0)
            total[..., rows] += weights * excess ** (1 if kind in (UNDER, OVER) else 2)
        return total

    def least(self, more):
        """Where the cost plus the convex `more(z)` is least, and that sum, by ternary search."""
        return least_of(lambda z: self.penalty(z) + more(z), self.lower, self.upper)


def least_of(convex, lower, upper):
    low, high = np.maximum(lower, -1e3), np.minimum(upper, 1e3)
    for _ in range(80):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        falls = convex(left) > convex(right)
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    return low, convex(low)
