"""A patient as the solver sees one: a dose matrix, its beams and its structures."""

import html
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from beamtree.cases import checks
from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.errors import InputError, naming, shown, unknown
from beamtree.cases.limits import MAX_BEAMS, MAX_COLUMNS, MAX_ROWS, MAX_STRUCTURES, check_size
from beamtree.cases.matrix import DoseMatrix, dose_matrix, keep_rows

Modality: TypeAlias = Literal["photons", "protons", "helium", "carbon", "oxygen", "electrons"]


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """Rows of the dose matrix, with the volume that each has within the structure.

    `outside` is the part of its volume that the matrix does not cover. That part counts as getting
    no dose in means, tails and DVHs; limits and penalties on single voxels do not reach it.

    `volumes` are relative. `volume_cc` is the whole structure's, with the part outside, so a voxel
    stands for `fractions * volume_cc` cubic centimetres, in a sample too.
    """

    voxels: Ints
    volumes: Floats | None = None  # None: all equal
    _: KW_ONLY
    outside: float = 0.0
    volume_cc: float | None = None  # None: unknown

    def __post_init__(self) -> None:
        checks.settle(self, outside=checks.real(self.outside, "outside"))
        if self.outside >= 1:
            raise InputError(f"outside is a part of the volume, below 1, not {self.outside:g}")
        if self.volume_cc is not None:
            checks.settle(self, volume_cc=checks.real(self.volume_cc, "volume_cc"))
            if not self.volume_cc:
                raise InputError("volume_cc must be above 0, or None if it is not known")
        checks.settle(self, voxels=checks.indices(self.voxels, "voxels", MAX_ROWS))
        checks.check_distinct(self.voxels, "voxel")
        if self.volumes is not None:
            volumes = checks.reals(self.volumes, "volumes")
            checks.check_length(volumes, "volumes", len(self.voxels), "voxels")
            if not volumes.all():
                raise InputError("volumes must be above 0")
            checks.settle(self, volumes=volumes)

    def __repr__(self) -> str:
        volume = f", {self.volume_cc:.5g} cc" if self.volume_cc else ""
        return f"<Structure: {len(self.voxels):,} voxels{volume}>"

    @property
    def fractions(self) -> Floats:
        """Each voxel's part of the structure's volume. With `outside`, they sum to 1."""
        volumes = np.ones(len(self.voxels)) if self.volumes is None else self.volumes
        return volumes / float(volumes.sum()) * (1 - self.outside)

    @property
    def equal_shares(self) -> Floats:
        """Each voxel's part if volumes are ignored. They sum to 1."""
        return np.full(len(self.voxels), 1 / max(len(self.voxels), 1))


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """Dose per unit intensity from every column of every candidate beam. Indices start at 0.

    The matrix is held as canonical float64 CSC and the angles in [0, 360). A beam may have no
    columns, and a structure no voxels.
    """

    dose: DoseMatrix  # voxels × columns, Gy over the whole course
    beamlet_beam: Ints  # each column's beam, in any order
    beam_gantry: Floats  # degrees
    beam_couch: Floats
    structures: Mapping[str, Structure]
    beamlet_position: Floats | None = None  # columns × 2, mm: along the leaves, then across
    voxel_position: Floats | None = None  # voxels × 3, mm
    name: str = "case"
    source_columns: Ints | None = None  # each column's index in the data it was imported from
    source_column_count: int | None = None  # how many columns that data has
    modality: Modality | None = None  # None: unknown
    fractions: int = 1  # what the source's dose was multiplied by to make a whole course
    calculation: str | None = None  # how `beamtree dose` computed the matrix, in JSON
    scenarios: tuple[DoseMatrix, ...] = ()  # the dose under errors; `dose` is the nominal one
    probabilities: Floats | None = None  # of `doses`, so the nominal one's first. None: all equal

    def __post_init__(self) -> None:
        checks.settle(self, dose=dose_matrix(self.dose), structures=dict(self.structures))
        checks.settle(self, fractions=checks.whole(self.fractions, "fractions"))
        if self.modality not in (None, *get_args(Modality)):
            raise unknown("modality", str(self.modality), get_args(Modality))
        if not isinstance(self.calculation, str | None):
            raise InputError(f"calculation must be text, not {shown(self.calculation)}")
        self._check_beams()
        self._check_structures()
        self._check_positions()
        self._check_source()
        self._check_scenarios()

    def __repr__(self) -> str:
        voxels, columns = self.dose.shape
        return (
            f"<Case {self.name!r}: {self.beam_count:,} beams, {voxels:,} voxels × {columns:,} "
            f"columns, {len(self.structures):,} structures>"
        )

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><td>{html.escape(name)}</td><td>{len(part.voxels):,}</td></tr>"
            for name, part in self.structures.items()
        )
        return (
            f"<table><caption>{html.escape(repr(self)[1:-1])}</caption>"
            f"<tr><th>Structure</th><th>Voxels</th></tr>{rows}</table>"
        )

    @classmethod
    def from_matrix(
        cls,
        dose: object,
        beamlet_beam: ArrayLike,
        structures: Mapping[str, ArrayLike | Structure],
        *,
        gantry: ArrayLike | None = None,
        couch: ArrayLike | None = None,
        voxel_position: ArrayLike | None = None,
        **fields: Any,
    ) -> "Case":
        """A case from a sparse or dense matrix, without the rows outside every structure.

        A structure is a list of rows, a boolean mask of the rows, or a Structure. Without angles
        the beams lie evenly round one ring, and ids that start at 1 are counted from there, with a
        warning. `fields` are any other fields of Case.
        """
        matrix = dose_matrix(dose)
        count = matrix.shape[0]
        given = {name: _structure(name, voxels, count) for name, voxels in structures.items()}
        if not any(len(structure.voxels) for structure in given.values()):
            raise InputError("no structure has any voxels")
        rows = np.unique(np.concatenate([structure.voxels for structure in given.values()]))
        beams = checks.indices(beamlet_beam, "beamlet_beam", MAX_BEAMS)
        if gantry is None:
            beams = _ring_places(beams, None if couch is None else np.size(couch))
            gantry = np.linspace(0, 360, beams.max(initial=0) + 1, endpoint=False)
        gantry = _angles(gantry, "beam_gantry")
        if voxel_position is not None:
            voxel_position = checks.points(voxel_position, "voxel_position", (count, 3))[rows]
        others = _scenarios(fields.pop("scenarios", ()), matrix.shape)
        return cls(
            keep_rows(matrix, rows),
            beams,
            gantry,
            np.zeros(len(gantry)) if couch is None else _angles(couch, "beam_couch"),
            {name: replace(s, voxels=rows.searchsorted(s.voxels)) for name, s in given.items()},
            voxel_position=voxel_position,
            scenarios=tuple(keep_rows(other, rows) for other in others),
            **fields,
        )

    @property
    def beam_count(self) -> int:
        return len(self.beam_gantry)

    @property
    def beam_directions(self) -> Floats:
        """Unit vectors from the isocentre toward each source."""
        return source_directions(self.beam_gantry, self.beam_couch)

    @property
    def doses(self) -> tuple[DoseMatrix, ...]:
        """The matrix of every scenario, the nominal one first."""
        return self.dose, *self.scenarios

    @property
    def scenario_weights(self) -> Floats:
        """The probability of each of `doses`."""
        count = len(self.doses)
        return np.full(count, 1 / count) if self.probabilities is None else self.probabilities

    def with_doses(self, change: Callable[[DoseMatrix], Any], **fields: Any) -> "Case":
        """With one `change` made to the matrix of every scenario, and other `fields` replaced."""
        dose, *others = map(change, self.doses)
        return replace(self, dose=dose, scenarios=tuple(others), **fields)

    def _check_scenarios(self) -> None:
        checks.settle(self, scenarios=_scenarios(self.scenarios, self.dose.shape))
        if self.probabilities is None:
            return
        if not self.scenarios:
            raise InputError("probabilities are given, but there are no scenarios")
        given = checks.reals(self.probabilities, "probabilities")
        checks.check_length(given, "probabilities", len(self.doses), "scenarios, with the nominal")
        if abs(given.sum() - 1) > 1e-6:
            raise InputError(f"probabilities must sum to 1, not {given.sum():.7g}")
        checks.settle(self, probabilities=given)

    def _check_beams(self) -> None:
        gantry = _angles(self.beam_gantry, "beam_gantry")
        couch = _angles(self.beam_couch, "beam_couch")
        if not len(gantry):
            raise InputError("there are no beams")
        check_size("beams", len(gantry), MAX_BEAMS)
        checks.check_length(couch, "beam_couch", len(gantry), "beams")
        beams = checks.indices(self.beamlet_beam, "beamlet_beam", MAX_BEAMS + 1)
        if beams.size and (beams.min(), beams.max()) == (1, len(gantry)):
            raise InputError(f"beamlet_beam: index {len(gantry)} is out of range; count from 0")
        checks.check_indices(beams, "beamlet_beam", len(gantry))
        checks.check_length(beams, "beamlet_beam", self.dose.shape[1], "columns")
        checks.settle(self, beam_gantry=gantry, beam_couch=couch, beamlet_beam=beams)

    def _check_structures(self) -> None:
        check_size("structures", len(self.structures), MAX_STRUCTURES)
        for name, structure in self.structures.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"a structure needs a name, not {shown(name)}")
            if not isinstance(structure, Structure):
                raise InputError(f"{shown(name)} is no Structure; Case.from_matrix takes lists")
            checks.check_indices(structure.voxels, f"structure {shown(name)}", self.dose.shape[0])

    def _check_positions(self) -> None:
        rows, columns = self.dose.shape
        for field, shape in ("beamlet_position", (columns, 2)), ("voxel_position", (rows, 3)):
            if (position := getattr(self, field)) is not None:
                checks.settle(self, **{field: checks.points(position, field, shape)})

    def _check_source(self) -> None:
        if self.source_columns is None and self.source_column_count is None:
            return
        if self.source_columns is None or self.source_column_count is None:
            raise InputError("source_columns and source_column_count must be given together")
        count = checks.whole(self.source_column_count, "source_column_count")
        check_size("source columns", count, MAX_COLUMNS)
        columns = checks.indices(self.source_columns, "source_columns", count)
        checks.check_length(columns, "source_columns", self.dose.shape[1], "columns")
        checks.check_distinct(columns, "source column")
        checks.settle(self, source_columns=columns, source_column_count=count)


def source_directions(gantry_degrees: Floats, couch_degrees: Floats) -> Floats:
    """Unit vectors from the isocentre toward the sources at these angles."""
    gantry, couch = np.radians(gantry_degrees), np.radians(couch_degrees)
    return np.column_stack(
        [np.sin(gantry) * np.cos(couch), -np.cos(gantry), -np.sin(gantry) * np.sin(couch)]
    )


def _scenarios(matrices: object, shape: tuple[int, int]) -> tuple[DoseMatrix, ...]:
    if not isinstance(matrices, list | tuple):
        raise InputError("scenarios must be a list of dose matrices")
    found = []
    for number, given in enumerate(matrices, 1):
        with naming(f"scenario {number}"):
            found.append(dose_matrix(given))
            if (own := found[-1].shape) != shape:
                raise InputError(
                    f"it has {own[0]:,} voxels × {own[1]:,} columns, but the nominal dose has "
                    f"{shape[0]:,} × {shape[1]:,}"
                )
    return tuple(found)


def _ring_places(beams: Ints, count: int | None) -> Ints:
    """The columns' beams, where only the ids, and perhaps a `count`, say how many there are."""
    if beams.size and beams.min() == 1 and count in (None, beams.max()):
        warnings.warn("beamlet_beam starts at 1, so its ids are lowered by 1", stacklevel=3)
        beams = beams - 1
    if empty := int(beams.max(initial=-1)) + 1 - len(np.unique(beams)):
        warnings.warn(
            f"beamlet_beam skips {empty:,} ids; those beams have no columns, but each takes a "
            "place on the ring. Give gantry to set the angles",
            stacklevel=3,
        )
    return beams


def _angles(degrees: object, what: str) -> Floats:
    # Twice, because a tiny negative angle rounds up to 360.
    return checks.reals(degrees, what, lowest=-math.inf) % 360 % 360


def _structure(name: str, voxels: ArrayLike | Structure, rows: int) -> Structure:
    with naming(f"structure {shown(name)}"):
        if not isinstance(voxels, Structure):
            array = checks.numeric(voxels, "voxels")
            if array.dtype == np.bool_:
                if array.shape != (rows,):
                    raise InputError(f"its mask must have shape {(rows,)}, not {array.shape}")
                array = np.flatnonzero(array)
            voxels = Structure(array)
        checks.check_indices(voxels.voxels, "voxels", rows)
        return voxels
