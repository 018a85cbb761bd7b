"""What branching on each binary has gained so far."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bnb.arrays import Floats

# A smaller move says more about the bound's noise than about the binary.
_SMALLEST_MOVE = 1e-2


@dataclass(eq=False)
class PseudoCosts:
    """Sums of the bound's rise per unit move of y. Arrays are indexed [value, binary]."""

    sums: Floats
    counts: Floats

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(np.zeros((2, size)), np.zeros((2, size)))

    def __add__(self, other: "PseudoCosts") -> "PseudoCosts":
        return PseudoCosts(self.sums + other.sums, self.counts + other.counts)

    def record(self, binary: int, value: int, distance: float, rise: float) -> None:
        if distance >= _SMALLEST_MOVE:
            self.sums[value, binary] += max(rise, 0.0) / distance
            self.counts[value, binary] += 1

    def rises(self, y: Floats) -> Floats:
        """The expected rise from fixing each binary. Untried ones get the average."""
        average = (self.sums.sum(axis=1) + 1e-9) / (self.counts.sum(axis=1) + 1e-9)
        rates: Floats = (self.sums + 1e-9 * average[:, None]) / (self.counts + 1e-9)
        rates[0] *= y
        rates[1] *= 1 - y
        return rates
