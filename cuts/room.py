"""How many beams fit under neighbor cuts: a packing problem, which the search itself solves."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, ON, Fixings, Floats
from beamtree.bnb.bounder import Relaxation, Solution, Space, Task
from beamtree.bnb.limits import Clock
from beamtree.bnb.plugins.api import NodeView, Plugins
from beamtree.bnb.plugins.branching import most_fractional
from beamtree.bnb.plugins.propagation import tightened
from beamtree.bnb.plugins.selection import depth_first
from beamtree.bnb.rows import TOLERANCE, Row, inequalities
from beamtree.bnb.search import Search
from beamtree.bnb.state import State

# Sets by order need a handful. Only dense non-coplanar rules can need more than this.
_MOST_NODES = 500


class PackingBounds(NamedTuple):
    """The two are equal unless the count was too hard to finish."""

    least: int
    most: int


def room(rows: tuple[Row, ...], fixed: Fixings, wanted: int, clock: Clock) -> PackingBounds | None:
    """The most beams, up to `wanted`, that these packing rows let be on together.

    None if the beams that are fixed on break a row already. May raise Stopped.
    """
    if (root := tightened(rows, fixed)) is None:
        return None
    packer = _Packer(*inequalities(rows, len(fixed)), wanted)
    first = packer.greedy(root, -packer.matrix.sum(axis=0))
    if first.objective == -wanted:
        return PackingBounds(wanted, wanted)
    space = Space(root, 0, rows, lowest=-wanted, ceiling=1.0)
    state = State.at_root(space, gap=0.0)
    search = Search(space, packer, Plugins(most_fractional, depth_first), NodeView, state, clock)
    search.adopt(first, "greedy")
    packer.offer = lambda solution: search.adopt(solution, "greedy")
    search.run(_MOST_NODES)
    clock.check()
    return PackingBounds(round(-(state.incumbents.best or first).objective), round(-state.bound))


class _Packer:
    """A Bounder that minimises minus the number of beams, counted up to `wanted`."""

    def __init__(self, matrix: Floats, limits: Floats, wanted: int) -> None:
        self.matrix, self._limits, self._wanted = matrix, limits, wanted
        self.offer: Callable[[Solution], None] = lambda _: None
        self._tasks: list[Task] = []

    @property
    def room(self) -> int:
        return 1 - len(self._tasks)

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def collect(self, cutoff: float) -> list[tuple[Task, Relaxation]]:
        tasks, self._tasks = self._tasks, []
        return [(task, self._relaxed(task.fixed)) for task in tasks]

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[Relaxation]:
        return [Relaxation(task.bound) for task in tasks]

    def greedy(self, fixed: Fixings, appeal: Floats) -> Solution:
        on = np.flatnonzero(fixed == ON).tolist()
        slack = self._limits - self.matrix @ (fixed == ON)
        for beam in np.argsort(-appeal, kind="stable").tolist():
            if fixed[beam] == FREE and np.all(self.matrix[:, beam] <= slack + TOLERANCE):
                on.append(beam)
                slack -= self.matrix[:, beam]
        beams = tuple(sorted(on))
        return Solution(-min(len(on), self._wanted), beams, beams, np.zeros(0))

    def _relaxed(self, fixed: Fixings) -> Relaxation:
        from scipy.optimize import linprog  # slow to import, and seldom needed

        box = [(float(each == ON), float(each != OFF)) for each in fixed]
        y = np.asarray(linprog(-np.ones(len(fixed)), self.matrix, self._limits, bounds=box).x)
        self.offer(self.greedy(fixed, y))
        return Relaxation(-min(math.floor(y.sum() + 1e-4), self._wanted), y, np.zeros(0))
