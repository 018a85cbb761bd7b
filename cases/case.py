"""A patient as the solver sees one: a dose matrix, its beams and its structures."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cases.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Structure:
    """Rows of the dose matrix, with the volume that each has within the structure."""

    voxels: Ints
    volumes: Floats | None = None  # None: all equal

    @property
    def fractions(self) -> Floats:
        """Each voxel's part of the structure's volume. They sum to 1."""
        volumes = np.ones(len(self.voxels)) if self.volumes is None else self.volumes
        return volumes / float(volumes.sum())


@dataclass(frozen=True, eq=False)
class Case:
    """Dose per unit intensity from every column of every candidate beam. Indices start at 0."""

    dose: "sparse.csc_array[np.float64]"  # voxels × columns, Gy over the whole course
    beamlet_beam: Ints  # each column's beam, in any order
    beam_gantry: Floats  # degrees
    beam_couch: Floats
    structures: Mapping[str, Structure]
    beamlet_position: Floats | None = None  # columns × 2, mm: along the leaves, then across
    voxel_position: Floats | None = None  # voxels × 3, mm
    name: str = "case"

    @property
    def beam_count(self) -> int:
        return len(self.beam_gantry)

    @property
    def beam_directions(self) -> Floats:
        """Unit vectors from the isocentre toward each source."""
        gantry, couch = np.radians(self.beam_gantry), np.radians(self.beam_couch)
        return np.column_stack(
            [np.sin(gantry) * np.cos(couch), -np.cos(gantry), -np.sin(gantry) * np.sin(couch)]
        )
