"""Outward rounding: the one place where the checker allows for float64's errors.

A sum of products that passes through n operations is off by at most about n·2⁻⁵³ times its `size`,
the same sum of absolute values (Higham 2002, section 3.1). A product that underflows is off by up
to 5e-324 instead, which the later factors magnify: a multiplier and a column bound, each at most
1e100. So whatever decides a claim ends in `sum_down` or `sum_up`, which have an absolute term.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from beamtree.cases.arrays import Floats

ROUNDOFF = 2.0**-53  # the largest relative error of one operation
UNDERFLOW = 1e-60  # far above all that underflow can lose, and far below any objective

_Values = TypeVar("_Values", float, Floats)


class Rounding(NamedTuple):
    """For numbers that have passed through at most so many operations."""

    operations: int

    def after(self, more: int) -> "Rounding":
        return Rounding(self.operations + more)

    def margin(self, size: _Values) -> _Values:
        return (self.operations + 2) * ROUNDOFF * size

    def down(self, values: Floats, size: Floats | None = None) -> Floats:
        """No more than the exact values. With no `size`, no terms of theirs have cancelled."""
        if size is None:
            return values * (1 - self.margin(np.sign(values)))  # keeps an infinity as it is
        return values - self.margin(size)

    def up(self, values: Floats, size: Floats | None = None) -> Floats:
        return -self.down(-values, size)

    def sum_down(self, parts: ArrayLike) -> float:
        """No more than the exact sum. In none of the parts have terms cancelled."""
        terms = np.asarray(parts, float)
        margin = self.after(len(terms)).margin(float(np.abs(terms).sum()))
        return float(terms.sum()) - margin - UNDERFLOW

    def sum_up(self, parts: ArrayLike) -> float:
        return -self.sum_down(np.negative(parts))
