"""What a plan must meet and what it should minimise. Every term is linear."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from cases.arrays import Floats


@dataclass(frozen=True)
class Penalty:
    """A soft limit: `weight` times the structure's mean dose beyond `dose`."""

    dose: float
    weight: float


@dataclass(frozen=True)
class TailLimit:
    """A limit on the mean dose of the hottest, or coldest, `percent` of a structure."""

    percent: float
    dose: float


@dataclass(frozen=True, eq=False)
class Goal:
    """One structure's limits, in Gy, and its terms of the objective."""

    min_dose: float | Floats = 0.0  # an array has one value for each of the structure's voxels
    max_dose: float | Floats = math.inf
    weight: float = 0.0  # on the mean dose
    min_mean_dose: float = 0.0
    max_mean_dose: float = math.inf
    max_dose_weight: float = 0.0  # on the highest dose
    underdose: Penalty | None = None
    overdose: Penalty | None = None
    hot_tails: tuple[TailLimit, ...] = ()
    cold_tails: tuple[TailLimit, ...] = ()

    @property
    def is_target(self) -> bool:
        """Whether anything asks for dose here."""
        lowest = self.min_dose if isinstance(self.min_dose, int | float) else self.min_dose.max()
        return bool(lowest > 0 or self.min_mean_dose > 0 or self.underdose or self.cold_tails)


@dataclass(frozen=True, eq=False)
class LinearRow:
    """A user's own limit: lower ≤ coefficients · intensities ≤ upper."""

    coefficients: Floats  # one for each column of the case
    lower: float = -math.inf
    upper: float = math.inf
    name: str = "row"


@dataclass(frozen=True, eq=False)
class Prescription:
    """Goals by structure name. A structure that is not listed plays no part."""

    structures: Mapping[str, Goal]
    max_intensity: float | Floats | None = None  # M: one value, or one for each beam
    rows: tuple[LinearRow, ...] = ()
    cost: Floats | None = None  # added to the objective, for each column of the case
