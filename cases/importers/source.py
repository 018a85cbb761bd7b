"""What every reader is asked for, and what it hands back."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
from scipy import sparse

from cases.arrays import Floats, Ints
from cases.case import Modality
from cases.errors import InputError
from cases.importers.aims import Aim
from cases.matrix import DoseMatrix

Overlap = Literal["source", "keep"]
LeafAxis = Literal["x", "y"]
MAX_FRACTIONS = 1000


@dataclass(frozen=True)
class Choices:
    """The user's answers to what a source leaves open. `import_case` describes them."""

    overlap: Overlap | Sequence[str] = "source"
    fractions: int | None = None
    beams: Sequence[int] | None = None
    leaf_axis: LeafAxis | None = None

    def __post_init__(self) -> None:
        if isinstance(self.overlap, str) and self.overlap not in get_args(Overlap):
            raise InputError('overlap must be "source", "keep" or a list of structure names')
        if self.fractions is not None and self.fractions not in range(1, MAX_FRACTIONS + 1):
            raise InputError(f"fractions must be a whole number from 1 to {MAX_FRACTIONS}")
        if self.leaf_axis not in (None, *get_args(LeafAxis)):
            raise InputError('leaf_axis must be "x" or "y"')

    def wants(self, beam: int) -> bool:
        return self.beams is None or beam in self.beams


@dataclass(frozen=True, eq=False)
class Region:
    """A structure as the source has it. It may be empty, and its name may repeat."""

    name: str
    rows: Ints
    volumes: Floats | None = None
    aims: Sequence[Aim] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """A source's content, in its own rows, columns and units of dose."""

    format: str
    dose: DoseMatrix
    beamlet_beam: Ints
    gantry: Floats
    couch: Floats
    regions: Sequence[Region]
    fractions: int | None  # in a course; None if the matrix is per fraction and none is stored
    beamlet_position: Floats | None = None
    locate: Callable[[Ints], Floats] | None = None  # rows → positions in mm
    modality: Modality | None = None
    priorities_applied: bool = False
    notes: list[str] = field(default_factory=list)


def known_modality(mode: str | None) -> Modality | None:
    """None for those that a case does not tell apart, such as carbon ions."""
    return next((known for known in get_args(Modality) if known == mode), None)


def join_beams(
    blocks: Iterable[DoseMatrix],
) -> tuple[DoseMatrix, Ints]:
    """One matrix from one for each beam, and each column's beam."""
    blocks = list(blocks)
    widths = [block.shape[1] for block in blocks]
    return sparse.hstack(blocks, format="csc"), np.repeat(np.arange(len(blocks)), widths)


def ray_positions(rays: Sequence[Floats], beamlet_beam: Ints, beamlet_ray: Ints) -> Floats:
    """Each column's place in the beam's-eye view, from each beam's rays as rows [x, 0, z]."""
    counts = np.array([len(beam_rays) for beam_rays in rays])
    if (beamlet_ray >= counts[beamlet_beam]).any():
        raise InputError("dij names a ray that stf does not have; they are from different plans")
    starts = np.cumsum(counts) - counts
    places: Floats = np.concatenate(rays)[starts[beamlet_beam] + beamlet_ray]
    return places[:, [0, 2]]
