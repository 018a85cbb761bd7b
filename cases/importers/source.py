"""What every reader is asked for, and what it hands back."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, get_args

import numpy as np
from scipy import sparse

from beamtree.cases import checks
from beamtree.cases.arrays import Floats, Ints, Mask
from beamtree.cases.case import Modality
from beamtree.cases.errors import InputError
from beamtree.cases.files import PathLike
from beamtree.cases.importers.terms import Term
from beamtree.cases.matrix import DoseMatrix, RowMatrix
from beamtree.cases.prescription import Robust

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
    linear: bool = False
    protocol: Sequence[PathLike] = ()
    merge_voxels: Sequence[int] | None = None
    merge_beamlets: float | None = None
    sample: int | None = None  # voxels of each structure
    seed: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.overlap, str) and self.overlap not in get_args(Overlap):
            raise InputError('overlap must be "source", "keep" or a list of structure names')
        if self.fractions is not None and self.fractions not in range(1, MAX_FRACTIONS + 1):
            raise InputError(f"fractions must be a whole number from 1 to {MAX_FRACTIONS}")
        if self.leaf_axis not in (None, *get_args(LeafAxis)):
            raise InputError('leaf_axis must be "x" or "y"')
        if not isinstance(self.protocol, list | tuple):
            checks.settle(self, protocol=(self.protocol,))
        if self.merge_voxels is not None:
            if np.shape(self.merge_voxels) != (3,):
                raise InputError("merge_voxels must be three numbers of CT voxels: x, y and z")
            sizes = tuple(checks.whole(size, "merge_voxels") for size in self.merge_voxels)
            checks.settle(self, merge_voxels=sizes)
        if self.merge_beamlets is not None:
            checks.real(self.merge_beamlets, "merge_beamlets")

    def wants(self, beam: int) -> bool:
        return self.beams is None or beam in self.beams

    def course(self, stored: int | None) -> int:
        """The number of fractions, for a source whose dose is that of one."""
        if fractions := self.fractions or stored:
            return int(fractions)
        raise InputError(
            "its dose is per fraction, and it does not say how many fractions a course has; "
            "give --fractions (1 to plan a single fraction)"
        )


@dataclass(frozen=True, eq=False)
class Region:
    """A structure as the source has it. It may be empty, and its name may repeat."""

    name: str
    rows: Ints
    volumes: Floats | None = None
    terms: Sequence[Term] = ()
    _: KW_ONLY
    is_target: bool = False
    outside: float = 0.0  # as in a Structure
    volume_cc: float | None = None  # as in a Structure; if None, `Source.voxel_cc` may tell
    robust: Robust | None = None  # as in a Goal, once its terms agree in that

    def part(self, kept: Mask) -> "Region":
        """The region on some of its rows."""
        terms = [
            replace(term, offset=term.offset[kept]) if isinstance(term.offset, np.ndarray) else term
            for term in self.terms
        ]
        volumes = None if self.volumes is None else self.volumes[kept]
        size = None
        if self.volume_cc and kept.any():
            size = self.volume_cc * float(np.average(kept, weights=self.volumes))
        return replace(self, rows=self.rows[kept], volumes=volumes, terms=terms, volume_cc=size)

    def stated_on(self, meant: str, instead: str) -> "Region":
        """The region with terms that the source has `meant` for other doses than the case's."""
        terms = [replace(t, text=f"{t.text} {meant}").standing_on(instead) for t in self.terms]
        return replace(self, terms=terms)


@dataclass(frozen=True, eq=False)
class RowTerm:
    """A term on `matrix` @ weights, which are no doses. Without a matrix it can only be named."""

    name: str
    matrix: "RowMatrix | None"
    term: Term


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
    weighs_course: bool = False  # its weights are for the course, however many fractions that has
    rbe: float = 1.0  # a constant that its optimiser multiplies the dose by
    scenarios: Sequence[DoseMatrix] = ()  # the other error scenarios
    probabilities: Floats | None = None  # as in a Case
    row_terms: Sequence[RowTerm] = ()
    weight_limits: tuple[Floats, Floats] | None = None  # the least and most of each column
    weight_count: int | None = None  # if its vector of weights goes on after the last column
    beamlet_position: Floats | None = None
    locate: Callable[[Ints], Floats] | None = None  # rows → positions in mm
    voxel_cc: float | None = None  # each row's volume, if they lie on a regular grid
    modality: Modality | None = None
    priorities_applied: bool = False
    notes: list[str] = field(default_factory=list)


def known_modality(mode: str | None) -> Modality | None:
    """None for those that a case does not tell apart, such as brachytherapy."""
    name = "electrons" if mode == "VHEE" else mode
    return next((known for known in get_args(Modality) if known == name), None)


def free_name(stem: str, taken: Collection[str]) -> str:
    """The stem, with a number if it is taken."""
    names = (f"{stem} ({n})" if n > 1 else stem for n in range(1, len(taken) + 2))
    return next(name for name in names if name not in taken)


def join_beams(
    blocks: Iterable[DoseMatrix],
) -> tuple[DoseMatrix, Ints]:
    """One matrix from one for each beam, and each column's beam."""
    blocks = list(blocks)
    widths = [block.shape[1] for block in blocks]
    return sparse.hstack(blocks, format="csc"), np.repeat(np.arange(len(blocks)), widths)


def checked_beams(numbered: Ints, counts: Sequence[int | None], key: str, notes: list[str]) -> Ints:
    """Each column's beam, from dij's field `key` and stf's `counts` of beamlets, where it has them.

    Matrices that were joined side by side number their beams from the start again. Their own
    optimisers do not mind, so stf decides.
    """
    found = np.bincount(numbered, minlength=len(counts))
    stated = [count for count in counts if count is not None]
    if len(stated) == len(counts) and sum(stated) == len(numbered):
        if found.tolist() == stated:
            return numbered
        in_order = np.repeat(np.arange(len(stated)), stated)
        if not np.diff(numbered)[np.diff(in_order) == 0].any():
            notes.append(
                f"dij.{key} disagrees with stf, as when matrices are joined side by side. "
                "The columns were given to stf's beams in order, by their numbers of beamlets."
            )
            return in_order
    elif all(have or count == 0 for have, count in zip(found, counts, strict=True)):
        return numbered
    raise InputError(
        f"dij.{key} does not give each beam its beamlets; if matrices were joined side by side, "
        "number their beams through"
    )


def ray_positions(rays: Sequence[Floats], beamlet_beam: Ints, beamlet_ray: Ints) -> Floats:
    """Each column's place in the beam's-eye view, from each beam's rays as rows [x, 0, z]."""
    counts = np.array([len(beam_rays) for beam_rays in rays])
    if (beamlet_ray >= counts[beamlet_beam]).any():
        raise InputError("dij names a ray that stf does not have; they are from different plans")
    starts = np.cumsum(counts) - counts
    places: Floats = np.concatenate(rays)[starts[beamlet_beam] + beamlet_ray]
    return places[:, [0, 2]]
