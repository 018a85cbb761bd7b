"""Terms that are no sum over rows, since they rank them: a maximum, a minimum, a tail's mean.

Row costs cannot describe these, so each answers the column bounds' questions itself.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.prescription import TailLimit
from beamtree.models.formulation.helpers import COLD, HOT, Helpers
from beamtree.models.numeric.sparse import ByRow, activity_range


class Measure(ABC):
    """A convex function f of the intensities. As a limit, it is 0 where met and else infinite."""

    side: float  # HOT if high values are held against a plan, COLD if low ones are
    is_limit: bool

    @abstractmethod
    def add_to(self, helpers: Helpers, highest: Floats) -> None:
        """State it by helper columns and rows. `highest` bounds each voxel's dose."""

    @abstractmethod
    def least_slope(self) -> Floats:
        """Along each column, wherever the others are: −∞ if lowering it may break the limit."""

    @abstractmethod
    def minorant(self) -> tuple[float | Floats, float]:
        """c and b, with f(x) ≥ c·x + b for every x ≥ 0."""

    @abstractmethod
    def at_zero(self) -> float:
        """f(0)."""

    @abstractmethod
    def dearest(self, dose: float) -> float:
        """The most that it costs within its limit, if no row is larger in size than `dose`."""

    def column_limits(self) -> float | Floats:
        """The intensity at which each column alone breaks it."""
        return math.inf

    @property
    def named_dose(self) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class Extreme(Measure):
    """Costs `weight` times the largest of side·(matrix @ x − offset)."""

    name: str
    matrix: ByRow
    side: float
    weight: float
    offset: float | Floats = 0.0
    voxels: Ints | None = None  # where its rows are doses

    is_limit = False

    def add_to(self, helpers: Helpers, highest: Floats) -> None:
        """The extreme is `floor` plus one helper, which bounds every row."""
        if self.voxels is None:
            low, high = (z - self.offset for z in activity_range(self.matrix, helpers.x_upper))
        else:
            low, high = np.zeros(1), highest[self.voxels]
        floor, top = (low.max(), high.max()) if self.side == HOT else (low.min(), high.min())
        helpers.constant += self.side * self.weight * float(floor)
        extreme = helpers.add_columns([self.side * self.weight], [top - floor])
        helpers.add_rows(self.name, self.matrix, self.side, self.offset + floor, [(extreme, -1.0)])

    def least_slope(self) -> Floats:
        return np.asarray(self.weight * (self.side * self.matrix).min(axis=0).toarray().ravel())

    def minorant(self) -> tuple[Floats, float]:
        """The largest row is no less than the rows' mean."""
        factor = self.weight * self.side
        mean: Floats = np.asarray(self.matrix.mean(axis=0)).ravel()
        return factor * mean, -factor * float(np.mean(self.offset))

    def at_zero(self) -> float:
        return self.weight * float(np.max(-self.side * self.offset))

    def dearest(self, dose: float) -> float:
        return self.weight * (dose + float(np.abs(self.offset).max()))


@dataclass(frozen=True, eq=False)
class Tail(Measure):
    """A limit on the mean of the hottest or coldest of the rows `doses`, by their `fractions`."""

    name: str
    doses: ByRow
    voxels: Ints
    fractions: Floats
    mean: Floats  # what each column gives all of them on average
    side: float
    limit: TailLimit

    is_limit = True

    def add_to(
        self, helpers: Helpers, highest: Floats, room: float = 0.0, give: Ints | None = None
    ) -> None:
        """Rockafellar and Uryasev's rows: a threshold, and each voxel's dose beyond it.

        The limit may be exceeded by the column `give`, which is at most `room`.
        """
        name, side, limit = self.name, self.side, self.limit
        tops, parts = highest[self.voxels], self.fractions / (limit.percent / 100)
        if side == HOT:
            highest_threshold = limit.dose + room
            highest_excess = np.minimum(tops, highest_threshold / parts)
        else:
            highest_threshold = highest_excess = tops.max()
        threshold = helpers.add_columns([0.0], [highest_threshold])
        excess = helpers.add_columns(np.zeros(len(tops)), highest_excess)
        helpers.add_rows(name, self.doses, side, 0.0, [(threshold, -1.0), (excess, -side)])
        tail_mean = np.zeros((1, excess[-1] + 1))
        tail_mean[0, threshold], tail_mean[0, excess] = 1.0, side * parts
        giving = [] if give is None else [(give, -side)]
        helpers.add_rows(f"{name}: mean", sparse.csr_array(tail_mean), side, limit.dose, giving)

    def least_slope(self) -> Floats:
        return np.where((self.mean > 0) & (self.side == COLD), -math.inf, 0.0)

    def minorant(self) -> tuple[float, float]:
        return 0.0, 0.0

    def at_zero(self) -> float:
        return math.inf if self.side == COLD and self.limit.dose > 0 else 0.0

    def dearest(self, dose: float) -> float:
        return 0.0

    def column_limits(self) -> Floats:
        """A hot tail's mean is no lower than the whole structure's."""
        limits, is_limited = np.full(len(self.mean), math.inf), (self.mean > 0) & (self.side == HOT)
        limits[is_limited] = self.limit.dose / self.mean[is_limited]
        return limits

    @property
    def named_dose(self) -> float:
        return self.limit.dose
