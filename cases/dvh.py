"""Dose-volume histograms and the figures read from them, weighted by volume."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from beamtree.cases.arrays import Floats
from beamtree.cases.case import Structure
from beamtree.cases.checks import real
from beamtree.cases.errors import InputError

ROUNDING = 1e-9  # in percent: twenty voxels of 5% must add up to exactly 95% and 100%


@dataclass(frozen=True, eq=False)
class Dvh:
    """The dose in one structure. Doses are in Gy and volumes in percent; nothing is binned."""

    doses: Floats  # of each voxel, hottest first
    volumes: Floats  # of each voxel; they sum to 100

    @classmethod
    def of(cls, structure: Structure, dose: Floats) -> "Dvh":
        """From the dose to every row of the case, `case.dose @ intensity`."""
        if not len(structure.voxels):
            raise InputError("an empty structure has no dose-volume histogram")
        own = dose[structure.voxels]
        parts = structure.fractions
        if structure.outside:
            own, parts = np.append(own, 0.0), np.append(parts, structure.outside)
        order = np.argsort(-own)
        return cls(own[order], 100 * parts[order])

    @property
    def min(self) -> float:
        return float(self.doses[-1])

    @property
    def mean(self) -> float:
        return float(self.doses @ self.volumes) / 100

    @property
    def max(self) -> float:
        return float(self.doses[0])

    def eud(self, exponent: float) -> float:
        """The gEUD, (mean of dose^exponent)^(1/exponent), scaled so that no power overflows."""
        doses = np.maximum(self.doses, 0)
        if not (scale := float(doses[0 if exponent > 0 else -1])):
            return 0.0
        mean = self.volumes @ (doses / scale) ** exponent / 100
        return scale * float(mean ** (1 / exponent))

    def dose_at(self, percent: float) -> float:
        """D_x: the highest dose that at least `percent` of the volume receives."""
        reached = np.cumsum(self.volumes[:-1]).searchsorted(_percent(percent) - ROUNDING)
        return float(self.doses[reached])

    def volume_at(self, doses: ArrayLike) -> Floats:
        """V_d: the percent of the volume that receives at least each of `doses`."""
        hotter = np.searchsorted(-self.doses, -np.asarray(doses, dtype=float), side="right")
        volumes: Floats = np.concatenate([[0.0], np.cumsum(self.volumes)])[hotter]
        return volumes

    def curve(self, points: int = 200) -> tuple[Floats, Floats]:
        """Evenly spaced doses from 0 to just past the maximum, and the volume at each."""
        doses = np.linspace(0, self.max * (1 + 1e-9) or 1.0, points)
        return doses, self.volume_at(doses)

    def hot_tail_mean(self, percent: float) -> float:
        """The mean dose of the hottest `percent` of the volume."""
        return _leading_mean(self.doses, self.volumes, _percent(percent))

    def cold_tail_mean(self, percent: float) -> float:
        """The mean dose of the coldest `percent` of the volume."""
        return _leading_mean(self.doses[::-1], self.volumes[::-1], _percent(percent))


def _percent(value: float) -> float:
    if real(value, "a volume in percent") > 100:
        raise InputError(f"a volume in percent is at most 100, not {value:g}")
    return value


def _leading_mean(doses: Floats, volumes: Floats, percent: float) -> float:
    """The voxel on the tail's edge counts with the part of it that lies inside."""
    if percent == 0:
        return float(doses[0])
    before = np.concatenate([[0.0], np.cumsum(volumes[:-1])])
    return float(doses @ np.clip(percent - before, 0, volumes)) / percent
