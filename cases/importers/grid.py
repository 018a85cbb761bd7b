"""The regular voxel grids of matRad and CORT."""

from dataclasses import dataclass

import numpy as np

from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.importers.guards import MAX_RESAMPLED
from beamtree.cases.limits import check_size


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxel centres along each axis, in mm. Voxel iy + ny·(ix + nx·iz): y runs fastest."""

    x: Floats
    y: Floats
    z: Floats

    @property
    def size(self) -> int:
        return len(self.x) * len(self.y) * len(self.z)

    @property
    def voxel_cc(self) -> float | None:
        """A voxel's volume. None if an axis has uneven steps, or only one voxel."""
        steps = [np.abs(np.diff(axis)) for axis in (self.x, self.y, self.z)]
        if not all(len(each) and np.ptp(each) < 0.01 * each.mean() for each in steps):
            return None
        return float(np.prod([each.mean() for each in steps])) / 1000

    def positions(self, voxels: Ints) -> Floats:
        iz, ix, iy = np.unravel_index(voxels, (len(self.z), len(self.x), len(self.y)))
        return np.column_stack([self.x[ix], self.y[iy], self.z[iz]])

    def resample(self, voxels: Ints, other: "Grid", to_faces: bool = False) -> Ints:
        """The voxels of `other` whose nearest voxel here is among `voxels`. Axes must ascend.

        This grid ends at its outer centres, as in matRad, or reaches `to_faces`, as in pyRadPlan.
        """
        axes = (self.z, self.x, self.y), (other.z, other.x, other.y)
        if all(map(np.array_equal, *axes)):
            return voxels
        check_size("voxels in a grid to resample", max(self.size, other.size), MAX_RESAMPLED)
        # One spare, empty layer on each axis stands for everything outside this grid.
        cube = np.zeros([len(axis) + 1 for axis in axes[0]], dtype=bool)
        cube[np.unravel_index(voxels, [len(axis) for axis in axes[0]])] = True
        return np.flatnonzero(cube[np.ix_(*map(_nearest, *axes, [to_faces] * 3))])


def _nearest(centres: Floats, points: Floats, to_faces: bool) -> Ints:
    """Each point's nearest centre; the higher in a tie, as in matRad. Past the end if outside."""
    slack = 1e-6  # mm: rounding must decide neither a tie nor the edge
    nearest = np.searchsorted((centres[:-1] + centres[1:]) / 2, points + slack)
    inside = (points >= centres[0] - slack) & (points <= centres[-1] + slack)
    if to_faces and len(centres) > 1:
        half = (centres[1] - centres[0]) / 2
        inside = (points + slack >= centres[0] - half) & (points + slack < centres[-1] + half)
    return np.where(inside, nearest, len(centres))
