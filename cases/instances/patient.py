"""A generated patient, and the case that beams and sampled voxels make of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case, Structure
from beamtree.cases.instances.shapes import Ellipsoid, Region, slab, union, water_depth
from beamtree.cases.pencil_beam import Beam

_MARGIN = 2.0  # mm of field round the targets
_OUTLINE_POINTS = 3000
_RING = (5.0, 25.0)  # mm from the targets
_BODY_REACH = 15.0  # mm above and below the targets, for coplanar beams
# Parts of the voxels. The rest is split evenly among the organs.
_TARGETS_PART, _RING_PART, _BODY_PART = 0.35, 0.12, 0.23


@dataclass(frozen=True, eq=False)
class Patient:
    """Tissues, which attenuate, and the structures that are contoured in them."""

    outline: Sequence[Ellipsoid]  # water
    targets: Mapping[str, Region]
    organs: Mapping[str, Region]
    tissues: Sequence[tuple[Ellipsoid, float]] = ()  # other densities; each covers those before it
    body: Region | None = None  # where Body is contoured, if not just at the targets' level

    @property
    def target(self) -> Region:
        return union(list(self.targets.values()))

    @property
    def isocentre(self) -> Floats:
        return (self.target.low + self.target.high) / 2

    def structures(self) -> dict[str, Region]:
        """The targets and organs, a Ring round the targets, and the Body beyond that ring."""
        target, skin = self.target, union(self.outline)
        near, far = (target.grown(margin) for margin in _RING)
        level = self.body or slab(target.low[2] - _BODY_REACH, target.high[2] + _BODY_REACH)
        rest = {"Ring": (skin & far) - near, "Body": (skin & level) - far}
        return {**self.targets, **self.organs, **rest}

    def fields(self, beams: Sequence[Beam], size: float) -> list[Floats]:
        """For each beam, the centres of the beamlets that cover the targets."""
        outline = self.target.grown(_MARGIN).sample(_OUTLINE_POINTS)[0] - self.isocentre
        return [beam.beamlets_through(outline, size) for beam in beams]

    def dose(
        self, beam: Beam, field: Floats, size: float, points: Floats
    ) -> "sparse.csc_array[np.float32]":
        """Gy per unit intensity from each beamlet, at points that are given from the isocentre."""
        tissues, centre = [*((part, 1.0) for part in self.outline), *self.tissues], self.isocentre
        return beam.dose(
            field, size, points, lambda p, source: water_depth(tissues, p + centre, source + centre)
        )

    def case(self, name: str, beams: Sequence[Beam], voxels: int, beamlet_size: float) -> Case:
        """The case of these beams, on about so many voxels."""
        points, structures = self._voxels(voxels)
        fields = self.fields(beams, beamlet_size)
        doses = [self.dose(b, f, beamlet_size, points) for b, f in zip(beams, fields, strict=True)]
        return Case(
            sparse.hstack(doses, format="csc").astype(np.float64),
            np.repeat(np.arange(len(beams)), [len(field) for field in fields]),
            np.array([beam.gantry for beam in beams]),
            np.array([beam.couch for beam in beams]),
            structures,
            beamlet_position=np.concatenate(fields),
            voxel_position=points,
            name=name,
            modality="photons",
        )

    def _voxels(self, total: int) -> tuple[Floats, dict[str, Structure]]:
        """Points drawn in each structure. Each then belongs to all the structures that hold it."""
        regions = self.structures()
        organs_part = 1 - _TARGETS_PART - _RING_PART - _BODY_PART
        parts = [_TARGETS_PART / len(self.targets)] * len(self.targets)
        parts += [organs_part / len(self.organs)] * len(self.organs) + [_RING_PART, _BODY_PART]
        counts = [max(1, round(total * part)) for part in parts]
        samples = [region.sample(n) for region, n in zip(regions.values(), counts, strict=True)]
        points = np.concatenate([own for own, _ in samples])
        member = np.array([region.contains(points) for region in regions.values()])
        # Where structures overlap, points lie closer together, so each stands for less volume.
        volumes = 1 / (np.array([len(own) / volume for own, volume in samples]) @ member)
        volumes = volumes.astype(np.float32).astype(float)  # so that machines seldom differ at all
        return points - self.isocentre, {
            name: Structure(np.flatnonzero(own), volumes[own], volume_cc=round(volume / 1000, 2))
            for name, own, (_, volume) in zip(regions, member, samples, strict=True)
        }
