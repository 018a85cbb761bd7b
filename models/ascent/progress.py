"""One task's ascent: what it has proved, and whether to go on."""

import math
from dataclasses import dataclass

import numpy as np

from beamtree.bnb.arrays import FREE, Floats
from beamtree.bnb.bounder import Relaxation, Task, Work
from beamtree.bnb.groups import Groups
from beamtree.models import settings
from beamtree.models.ascent.batch import WarmStart
from beamtree.models.dual_bound import DualBound
from beamtree.models.model import PrimalDual


@dataclass(eq=False, slots=True)
class NodeProgress:
    task: Task
    groups: Groups
    is_complete: bool  # all its open beams may be on together, so branching is no use
    start: WarmStart | None = None  # while it waits for a lane
    subtree: object = None  # where its children should go, unless that is the whole tree
    rounds: int = 0
    iterations: int = 0
    bound: float = -math.inf
    estimate: float = -math.inf
    proof: DualBound | None = None  # from an earlier batch, or once it has left its lane

    def take_round(self, iterations: int, bound: float, estimate: float, cutoff: float) -> bool:
        """True while another round may well prune it, which is cheaper than all that follows."""
        self.rounds, self.iterations = self.rounds + 1, self.iterations + iterations
        rise, self.estimate = bound - self.bound, estimate
        if rise > 0:
            self.bound = bound
        if self.bound >= cutoff or self.rounds >= settings.MOST_ROUNDS:
            return False
        if self.is_complete:
            is_rising = self.bound + settings.RISING_ROUNDS * rise >= cutoff
            return is_rising or self.may_reach(cutoff)
        if self.rounds == 1:  # the estimate itself is still far off
            return estimate + settings.FIRST_ESTIMATE_RISE * (estimate - bound) >= cutoff
        return estimate - settings.ESTIMATE_FALL * (estimate - self.bound) >= cutoff

    def may_reach(self, cutoff: float) -> bool:
        return self.estimate >= cutoff - settings.NEAR_FOR_SETS * abs(cutoff)

    def is_settled(self, last_estimate: float) -> bool:
        size = abs(self.bound)
        is_steady = abs(self.estimate - last_estimate) <= settings.STEADY_ESTIMATE * size
        return is_steady and abs(self.estimate - self.bound) <= settings.SETTLED_GAP * size

    def take_proof(self, proof: DualBound | None) -> None:
        if self.proof and proof:
            fixed = self.task.fixed
            self.proof = max(self.proof, proof, key=lambda each: each.bound(fixed, self.groups))
        else:
            self.proof = self.proof or proof

    def needs_exact_solve(self, y: Floats, cutoff: float) -> bool:
        """Whether branching is no use: the task is a complete set, or ties with the incumbent."""
        task = self.task
        if task.exact:
            return True
        is_near = self.estimate >= cutoff - settings.NEAR_FOR_TIES * abs(cutoff)
        # With beams to spare, every way to add idle ones would tie as well.
        if not (self.is_complete or (is_near and self._has_spare_beams(y))):
            return False
        if task.allows is None or FREE not in task.fixed:
            return True
        return task.allows(np.flatnonzero(task.fixed if self.is_complete else y).tolist())

    def _has_spare_beams(self, y: Floats) -> bool:
        used = (y > 0).astype(np.int8)
        return bool(used.sum() < self.groups.counts.sum()) and self.groups.admits_all(used)

    def inherited(self, point: PrimalDual) -> Relaxation:
        """With its parent's bound and point, and no work of its own."""
        task = self.task
        y = np.maximum(point.y, task.fixed)
        return Relaxation(
            task.bound, y, point.x, point.duals, warm=self.start, subtree=self.subtree
        )

    def relaxation(self, y: Floats) -> Relaxation:
        relaxation = Relaxation(self.bound, y, work=Work(self.iterations), proof=self.proof)
        relaxation.subtree = self.subtree
        if self.task.rows and self.proof:
            relaxation.row_duals = self.proof.multipliers_of(self.task.rows)
        return relaxation
