"""Knapsacks for the search's own tests: minimise -value·y subject to weight·y ≤ capacity."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from beamtree.bnb.arrays import FREE, OFF, ON
from beamtree.bnb.bounder import Relaxation, Solution, Space, Work
from beamtree.bnb.limits import Clock
from beamtree.bnb.plugins.api import NodeView, Plugins
from beamtree.bnb.plugins.branching import most_fractional
from beamtree.bnb.rows import Row, inequalities
from beamtree.bnb.search import Search
from beamtree.bnb.state import State


@dataclass
class Knapsack:
    values: np.ndarray
    weights: np.ndarray
    capacity: float

    @classmethod
    def random(cls, seed, size=9):
        rng = np.random.default_rng(seed)
        weights = rng.uniform(2, 10, size)
        return cls(weights + rng.uniform(0, 3, size), weights, 0.45 * weights.sum())

    @property
    def space(self):
        row = Row(dict(enumerate(self.weights)), upper=self.capacity)
        fixed = np.full(len(self.values), FREE, np.int8)
        return Space(fixed, 0, (row,), lowest=-self.values.sum(), ceiling=1.0)

    def objectives(self, allowed=lambda y: True):
        """Of every feasible packing, best first."""
        points = map(np.array, itertools.product((0, 1), repeat=len(self.values)))
        return sorted(
            -self.values @ y for y in points if self.weights @ y <= self.capacity and allowed(y)
        )

    def search(self, *, batch=1, keep=1, gap=0.0, clock=None, state=None, **plugins):
        space = self.space
        return Search(
            space,
            KnapsackBounder(self, batch),
            Plugins(**{"branching": most_fractional, **plugins}),
            NodeView,
            state or State.at_root(space, gap, keep),
            clock or Clock(),
        )


class KnapsackBounder:
    """Answers a batch in reverse order, as a real one may."""

    def __init__(self, knapsack, batch):
        self.cost, self.rows, self.batch = -knapsack.values, knapsack.space.rows, batch
        self.tasks = []

    @property
    def room(self):
        return self.batch - len(self.tasks)

    def submit(self, task):
        self.tasks.append(task)

    def collect(self, cutoff):
        tasks, self.tasks = self.tasks, []
        return [(task, self.relax(task)) for task in reversed(tasks)]

    def probe(self, tasks, cutoff):
        return [self.relax(task) for task in tasks]

    def relax(self, task):
        matrix, limits = inequalities(self.rows + task.rows, len(self.cost))
        box = np.column_stack([task.fixed == ON, task.fixed != OFF]).astype(float)
        lp = linprog(self.cost, matrix, limits, bounds=box)
        if lp.status != 0:
            return Relaxation(np.inf, work=Work(lps=1))
        y, x, solution = lp.x, np.zeros(0), None
        if np.allclose(y, y.round(), atol=1e-9):
            selected = tuple(np.flatnonzero(y.round()).tolist())
            solution = Solution(float(self.cost @ y.round()), selected, selected, x)
        bound_if = lp.fun + np.array([-lp.upper.marginals, lp.lower.marginals])
        return Relaxation(
            lp.fun, y, x, exact=True, solution=solution, bound_if=bound_if, work=Work(lps=1)
        )
