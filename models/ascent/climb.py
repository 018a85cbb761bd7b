"""One node's ascent, and when to end it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bnb.bounder import Relaxation, Task, Work
from bnb.rows import TOLERANCE
from models.ascent.batch import Batch, Start
from models.certificate import Certificate
from models.guess import Guess

ROUND = 12  # iterations between two safe bounds

_LEAST_ROUNDS = 2
_MOST_ROUNDS = 8
# As parts of the cutoff: how near a complete set, or an all but integral node, counts as a tie.
_NEAR_FOR_SETS = 0.01
_NEAR_FOR_TIES = 0.003


@dataclass(eq=False)
class Climb:
    task: Task
    max_beams: int
    rounds: int = 0
    bound: float = -math.inf
    rise: float = math.inf
    estimate: float = -math.inf
    certificate: Certificate | None = None

    @cached_property
    def is_complete(self) -> bool:
        """Whether all its open beams may be on together, so that branching is no use."""
        return bool(np.count_nonzero(self.task.fixed) <= self.max_beams)

    @property
    def work(self) -> Work:
        return Work(iterations=self.rounds * ROUND)

    def read(self, batch: Batch, lane: int) -> None:
        """Take in the round that has just run."""
        certificate = batch.certificate(lane, own=True)
        bound = certificate.bound(self.task.fixed, self.max_beams)
        self.rounds += 1
        self.rise, self.estimate = bound - self.bound, batch.estimate(lane)
        if bound > self.bound:
            self.bound, self.certificate = bound, certificate

    def goes_on(self, cutoff: float) -> bool:
        """While another round may well prune it, which is cheaper than branching or an LP."""
        if self.bound >= cutoff or self.rounds >= _MOST_ROUNDS:
            return False
        if self.is_complete:
            is_rising = self.rounds <= _LEAST_ROUNDS or self.bound + 4 * self.rise >= cutoff
            return is_rising or self.may_reach(cutoff)
        return self.rounds < _LEAST_ROUNDS or self.estimate >= cutoff

    def may_reach(self, cutoff: float) -> bool:
        return self.estimate >= cutoff - _NEAR_FOR_SETS * abs(cutoff)

    def needs_highs(self, guess: Guess, cutoff: float) -> bool:
        """For a complete set, for a cut that ascent ignores, and for a tie that it cannot prove."""
        if self.is_complete or any(
            row.x and row.strain(guess.y, guess.x) > TOLERANCE for row in self.task.rows
        ):
            return True
        is_near = self.estimate >= cutoff - _NEAR_FOR_TIES * abs(cutoff)
        # With beams to spare, every way to add idle ones would tie as well.
        return is_near and bool(np.count_nonzero(guess.y) < self.max_beams)

    def relaxation(self, guess: Guess) -> Relaxation:
        fixed, certificate = self.task.fixed, self.certificate
        bound_if = certificate.bound_if(fixed, self.max_beams) if certificate else None
        x, y, duals = guess
        warm = Start.at(guess)
        return Relaxation(self.bound, y, x, duals, bound_if=bound_if, warm=warm, work=self.work)
