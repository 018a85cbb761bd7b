"""A small photon pencil-beam model, by water-equivalent depth. It is no clinical dose engine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.cases.case import source_directions

SOURCE_DISTANCE = 1000.0  # mm from the isocentre, which is the origin
CUTOFF = 0.002  # dose below this part of a beamlet's peak is dropped

_OUTPUT = 1.25  # Gy per unit intensity in a wide field at the isocentre, before attenuation
_ATTENUATION = 0.0045  # per mm, about that of 6 MV photons in water
_BUILD_UP = 4.0  # mm; puts the highest dose about 15 mm deep
_SKIN_DOSE = 0.4
_SCATTERED = 0.08  # the part of the dose that is spread widely

# The path through water to each of some points (n × 3) from a source, in mm.
Depth: TypeAlias = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Beam:
    """A diverging beam aimed at the origin. Angles are in degrees."""

    gantry: float
    couch: float

    @property
    def direction(self) -> Floats:
        """The unit vector toward the source."""
        return source_directions(np.array([self.gantry]), np.array([self.couch])).ravel()

    def view(self, points: Floats) -> tuple[Floats, Floats]:
        """Where points fall on the isocentre's plane (n × 2), and the magnification of each."""
        couch = np.radians(self.couch)
        across = np.array([np.sin(couch), 0.0, np.cos(couch)])  # the gantry's axis
        along = np.cross(across, self.direction)
        magnification = SOURCE_DISTANCE / (SOURCE_DISTANCE - points @ self.direction)
        return points @ np.column_stack([along, across]) * magnification[:, None], magnification

    def beamlets_through(self, points: Floats, size: float) -> Floats:
        """The centres of the squares of a regular grid that cover these points, row by row."""
        cells = np.rint(self.view(points)[0] / size)
        by_row = np.unique(cells[:, 1] + 1j * cells[:, 0])  # complex numbers sort as pairs
        return np.column_stack([by_row.imag, by_row.real]) * size + 0.0  # no negative zero

    def dose(
        self, beamlets: Floats, size: float, points: Floats, depth: Depth
    ) -> "sparse.csc_array[np.float32]":
        """Gy per unit intensity at each point (rows) from each square beamlet (columns)."""
        seen, magnification = self.view(points)
        depths = depth(points, SOURCE_DISTANCE * self.direction)
        narrow, wide = 3.0 + 0.005 * depths, 10.0 + 0.03 * depths  # mm
        dose = (1 - _SCATTERED) * _spread(beamlets, size, seen, narrow * magnification)
        dose += _SCATTERED * _spread(beamlets, size, seen, wide * magnification)
        dose *= _OUTPUT * depth_dose(depths) * magnification**2
        dose[dose < CUTOFF * dose.max(axis=1, keepdims=True)] = 0
        return sparse.csc_array(dose.T.astype(np.float32))


def beam_angles(directions: Floats) -> tuple[Floats, Floats]:
    """The gantry and couch angles of sources in these unit directions (n × 3)."""
    x, y, z = directions.T
    side = np.where(x < 0, -1, 1)  # the gantry takes the side, so that the couch stays within 90°
    gantry, couch = side * np.arccos(-y), np.arctan2(-side * z, side * x)
    return np.degrees(gantry).round(9) % 360, np.degrees(couch).round(9) + 0.0


def depth_dose(depths: Floats) -> Floats:
    """Build-up under the skin, then exponential fall, for a parallel beam."""
    return (1 - (1 - _SKIN_DOSE) * np.exp(-depths / _BUILD_UP)) * np.exp(-_ATTENUATION * depths)


def _spread(beamlets: Floats, size: float, seen: Floats, sigma: Floats) -> Floats:
    """Each square blurred by a Gaussian, beamlets × points. It is the product of two profiles."""
    from scipy.special import ndtr  # slow to load, and only generated cases need it

    profiles = []
    for axis in (0, 1):
        centres, which = np.unique(beamlets[:, axis], return_inverse=True)
        offset = centres[:, None] - seen[:, axis]
        profile = ndtr((offset + size / 2) / sigma) - ndtr((offset - size / 2) / sigma)
        profiles.append(profile[which])
    product: Floats = profiles[0] * profiles[1]
    return product
