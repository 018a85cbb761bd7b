"""PortPy patient folders: JSON descriptions that point into HDF5 files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints, Mask
from beamtree.cases.errors import InputError
from beamtree.cases.files import reading
from beamtree.cases.importers import portpy_beamlets as beamlets
from beamtree.cases.importers.field import Field
from beamtree.cases.importers.guards import parsing, read_json
from beamtree.cases.importers.hdf5 import read_dataset, read_datasets
from beamtree.cases.importers.portpy_protocol import Protocol, Size, read_protocol
from beamtree.cases.importers.portpy_structures import MissingStructureError, derive
from beamtree.cases.importers.source import Choices, Region, RowTerm, Source, join_beams
from beamtree.cases.importers.terms import Term
from beamtree.cases.limits import MAX_ROWS
from beamtree.cases.matrix import DoseMatrix, RowMatrix

STRUCTURES_FILE = "StructureSet_MetaData.json"
_MAX_ID = 10**9
_SMOOTHING = (("along the leaves", 1, 0.6), ("across the leaves", 0, 0.4))  # its axis and share


@dataclass(frozen=True, eq=False)
class _Beam:
    dose: DoseMatrix
    positions: Floats
    layout: Ints  # as `portpy_beamlets` describes it
    has_outline: bool
    unmapped: int  # entries in rows above the voxel map's last


def read_portpy(folder: Path, choices: Choices) -> Source:
    protocol = read_protocol(choices)
    voxels = read_json(folder / "OptimizationVoxels_MetaData.json")
    row_of = _row_map(_array(folder, voxels["ct_to_dose_voxel_map_File"]))
    spacing = voxels["ct_voxel_resolution_xyz_mm"].numbers(3)
    if spacing.min() <= 0:
        raise voxels["ct_voxel_resolution_xyz_mm"].error("must be above 0")
    described, in_box, row_count = _beams(folder), row_of >= 0, int(row_of.max()) + 1
    beams = [
        _beam(folder, beam, row_count, choices.wants(index), choices.merge_beamlets)
        for index, beam in enumerate(described.values())
    ]
    dose, beamlet_beam = join_beams(beam.dose for beam in beams)
    if not dose.shape[1]:
        raise InputError("no beamlet lies near the PTV's outline")
    if choices.merge_voxels is not None:
        row_of, means = _merged_voxels(row_of, choices.merge_voxels)
        dose = sparse.csc_array(means @ dose)
    starts = np.searchsorted(beamlet_beam, np.arange(len(beams)))
    layouts = [
        np.where(b.layout < 0, -1, b.layout + at) for b, at in zip(beams, starts, strict=True)
    ]
    regions, row_terms = _regions(folder, row_of, in_box, spacing, protocol)
    wanted = [layout for index, layout in enumerate(layouts) if choices.wants(index)]
    return Source(
        format="PortPy",
        dose=dose,
        beamlet_beam=beamlet_beam,
        gantry=np.array([beam["gantry_angle"].number() for beam in described.values()]),
        couch=np.array([beam["couch_angle"].number() for beam in described.values()]),
        regions=regions,
        row_terms=[*row_terms, *_smoothing(protocol, wanted, dose.shape[1])],
        fractions=protocol.stored_fractions,
        beamlet_position=np.concatenate([beam.positions for beam in beams]),
        locate=_locator(row_of, _origin(folder, voxels), spacing),
        modality="photons",
        notes=[
            *_reading_notes(beams, regions, protocol, choices),
            *protocol.notes,
            *_planner_notes(folder, list(described)),
        ],
    )


@contextmanager
def _opened(folder: Path, pointer: Field) -> Iterator[tuple[h5py.File, str]]:
    """The file that a key ending in _File points to, and the path within it."""
    stem, found, dataset = pointer.text().partition(".h5/")
    if not found or any(separator in stem for separator in "/\\:"):
        raise pointer.error("must read FILE.h5/DATASET, with a file of this patient's folder")
    path = folder / ("Beams" if stem.startswith("Beam_") else "") / f"{stem}.h5"
    with parsing(path), reading(path) as file, h5py.File(file) as container:
        yield container, dataset


def _array(folder: Path, pointer: Field) -> Field:
    with _opened(folder, pointer) as (container, dataset):
        return Field(read_dataset(container, dataset), pointer.text())


def _beams(folder: Path) -> dict[int, Field]:
    """The beams' descriptions, in order of ID."""
    described = [read_json(path) for path in folder.glob("Beams/Beam_*_MetaData.json")]
    beams = {beam["ID"].integer(0, _MAX_ID): beam for beam in described}
    if not beams:
        raise InputError("this PortPy folder has no Beams/Beam_N_MetaData.json")
    if len(beams) < len(described):
        raise InputError("two beams have the same ID")
    return dict(sorted(beams.items()))


def _row_map(stored: Field) -> NDArray[Any]:
    """Each CT voxel's row, or -1, with axes (z, y, x)."""
    cube = stored.array()
    if cube.ndim != 3 or not cube.size or not 0 <= cube.max() < cube.size:
        raise stored.error("must be a cube that gives CT voxels their rows")
    rows = cube.astype(np.int32)
    if (rows != cube).any():
        raise stored.error("must hold whole numbers")
    return rows


def _merged_voxels(row_of: NDArray[Any], block: Sequence[int]) -> tuple[NDArray[Any], RowMatrix]:
    """A row for each whole block of CT voxels: the new map, and each as a mean of the old rows."""
    counts = np.array(row_of.shape) // block[::-1]
    places = np.nonzero(row_of[tuple(map(slice, counts * block[::-1]))] >= 0)
    if not len(places[0]):
        raise InputError("merge_voxels leaves no whole block within the calculation box")
    blocks = tuple(axis // size for axis, size in zip(places, block[::-1], strict=True))
    _, new, sizes = np.unique(
        np.ravel_multi_index(blocks, tuple(counts)), return_inverse=True, return_counts=True
    )
    merged = np.full_like(row_of, -1)
    merged[places] = new
    shape = len(sizes), int(row_of.max()) + 1
    return merged, sparse.csr_array((1 / sizes[new], (new, row_of[places])), shape=shape)


def _beam(folder: Path, beam: Field, row_count: int, wanted: bool, size: float | None) -> _Beam:
    positions = _pairs(folder, beam["beamlets"], "position_x_mm_File", "position_y_mm_File")
    dose, unmapped = _block(folder, beam, (row_count, len(positions)), wanted)
    layout, outlines = beamlets.layout_of(positions), _outlines(folder, beam)
    if outlines is not None:
        layout = beamlets.round_target(layout, positions, outlines)
    if size is not None:
        sizes = _pairs(folder, beam["beamlets"], "width_mm_File", "height_mm_File")
        layout, positions, sums = beamlets.merged(layout, positions, sizes, size)
        dose = sparse.csc_array(dose @ sums)
    elif outlines is not None:  # PortPy's matrix has no column for the other beamlets
        used = np.unique(layout[layout >= 0])
        dose, positions = dose[:, used], positions[used]
        layout = np.where(layout < 0, -1, used.searchsorted(layout))
    return _Beam(dose, positions, layout, outlines is not None, unmapped)


def _pairs(folder: Path, holder: Field, first: str, second: str) -> Floats:
    values = _array(folder, holder[first]).numbers()
    return np.column_stack([values, _array(folder, holder[second]).numbers(len(values))])


def _outlines(folder: Path, beam: Field) -> list[Floats] | None:
    """The PTV's contours in the beam's-eye view, if they are stored."""
    if (pointer := beam.get("BEV_structure_contour_points_File")) is None:
        return None
    with _opened(folder, pointer) as (container, group):
        outlines = read_datasets(container, group, "PTV")
    if outlines is None:
        return None
    if any(each.ndim != 2 or each.shape[1] < 2 or not np.isfinite(each).all() for each in outlines):
        raise pointer.error("must lead to tables of finite x and y")
    return [each[:, :2].astype(float) for each in outlines]


def _block(
    folder: Path, beam: Field, shape: tuple[int, int], wanted: bool
) -> tuple[DoseMatrix, int]:
    """A beam's matrix, and how many entries lie beyond its rows.

    PortPy numbers all dose points before it clears the voxel map outside the body and the CT.
    """
    if not wanted:
        return sparse.csc_array(shape), 0
    table = _array(folder, beam["influenceMatrixSparse_File"])
    if table.array().shape[1:] != (3,):
        raise table.error("must have three columns: voxel, beamlet and dose")
    rows, columns, values = (Field(column, table.where) for column in table.array().T)
    row, column = rows.integers(0, MAX_ROWS - 1), columns.integers(0, shape[1] - 1)
    mapped = row < shape[0]
    entries = values.numbers()[mapped], (row[mapped], column[mapped])
    return sparse.csc_array(entries, shape=shape), int((~mapped).sum())


def _regions(
    folder: Path, row_of: NDArray[Any], in_box: Mask, spacing: Floats, protocol: Protocol
) -> tuple[list[Region], list[RowTerm]]:
    """The stored and the derived structures with their terms, and the terms that have none."""
    entries = read_json(folder / STRUCTURES_FILE).elements()
    stored = {entry["name"].text(): entry for entry in reversed(entries)}
    derived: dict[str, Mask] = {}
    regions, sizes = [], dict[str, Size]()

    def read_mask(entry: Field) -> Mask:
        mask = _array(folder, entry["structure_mask_3d_File"])
        if mask.array().shape != row_of.shape:
            raise mask.error("differs in shape from the voxel map")
        return mask.array() > 0

    def mask_of(name: str) -> Mask | None:
        return read_mask(stored[name]) if name in stored else derived.get(name)

    def add(name: str, mask: Mask, entry: Field) -> None:
        # PortPy's own test for a row is > 0, so row 0 is in no structure.
        rows, counts = np.unique(row_of[mask & (row_of > 0)], return_counts=True)
        size = _size(entry, mask, in_box, spacing) if len(rows) else Size(0.0, 0.0)
        volumes = counts.astype(float) * float(spacing.prod())
        region = Region(name, rows.astype(np.intp), volumes, outside=size.outside)
        regions.append(replace(region, volume_cc=size.volume_cc or None))
        if len(rows):
            sizes.setdefault(name, size)

    for entry in entries:
        add(entry["name"].text(), read_mask(entry), entry)
    for name, definition in dict.fromkeys(protocol.definitions()):
        if name not in stored and name not in derived:
            try:
                mask, body = derive(definition, mask_of, spacing), mask_of("BODY")
            except MissingStructureError as missing:
                protocol.notes.append(f"{name} = {definition} cannot be made without {missing}.")
                continue
            derived[name] = mask if body is None else mask & body
            add(name, derived[name], Field({}))
    terms = list(protocol.terms(sizes))
    for index, region in enumerate(regions):
        if all(region.name != earlier.name for earlier in regions[:index]):
            own = [term for name, term in terms if name == region.name]
            asks = any(term.measure == "squared_underdose" for term in own)
            regions[index] = replace(region, terms=own, is_target=asks)
    return regions, [RowTerm("Protocol", None, term) for name, term in terms if name is None]


def _size(entry: Field, mask: Mask, in_box: Mask, spacing: Floats) -> Size:
    """As stored, or else as the mask has it."""
    volume, part = (
        given.number() if (given := entry.get(key)) else 0.0
        for key in ("volume_cc", "fraction_of_vol_in_calc_box")
    )
    if not 0 <= part <= 1.001 or volume < 0:
        raise entry.error("needs a volume from 0, and a fraction_of_vol_in_calc_box from 0 to 1")
    inside = min(part, 1.0) or float(in_box[mask].mean())
    return Size(volume or int(mask.sum()) * float(spacing.prod()) / 1000, 1 - inside)


def _smoothing(protocol: Protocol, layouts: list[Ints], columns: int) -> Iterator[RowTerm]:
    for weight in protocol.smoothing():
        for direction, axis, share in _SMOOTHING:
            matrix, length = beamlets.differences(layouts, columns, axis)
            if matrix.shape[0]:
                text = f"smoothness-quadratic (weight {weight:g})"
                term = Term(text, "sum_of_squares", penalty=weight, scale=share / length)
                yield RowTerm(f"smoothness {direction}", matrix, term)
        if any(map(beamlets.has_cut_squares, layouts)):  # PortPy pairs those with themselves
            text = f"the charge on beamlets that the field's edge cuts (weight {weight:g})"
            yield RowTerm("smoothness-quadratic", None, Term(text, penalty=weight))


def _origin(folder: Path, voxels: Field) -> Floats:
    origin = (
        voxels.get("ct_origin_xyz_mm") or read_json(folder / "CT_MetaData.json")["origin_xyz_mm"]
    )
    return origin.numbers(3)


def _locator(row_of: NDArray[Any], origin: Floats, spacing: Floats) -> Callable[[Ints], Floats]:
    """A row lies at the centroid of its CT voxels."""

    def locate(rows: Ints) -> Floats:
        z, y, x = np.nonzero(row_of >= 0)
        owners = row_of[z, y, x]
        sums = np.column_stack([np.bincount(owners, axis)[rows] for axis in (x, y, z)])
        return origin + spacing * sums / np.bincount(owners)[rows, None]

    return locate


def _reading_notes(
    beams: list[_Beam], regions: list[Region], protocol: Protocol, choices: Choices
) -> Iterator[str]:
    yield "PortPy's sparse matrices omit small entries, so they underestimate dose."
    if any(beam.has_outline for beam in beams):
        yield f"As in PortPy, only beamlets within {beamlets.MARGIN:g} mm of the PTV are used."
    if not all(beam.has_outline for beam in beams):
        yield "Beams that store no outline of the PTV keep all their beamlets."
    if unmapped := sum(beam.unmapped for beam in beams):
        yield f"Entries in rows beyond the voxel map are in no structure: {unmapped:,}."
    if choices.beams is not None:
        yield "Written weights are for PortPy's matrix of all beams, with 0 for those left out."
    if cut := [f"{r.name} {100 * r.outside:.3g}%" for r in regions if r.outside >= 5e-5]:
        yield f"Volume outside the calculation box counts as getting no dose: {', '.join(cut)}."
    if choices.merge_voxels is not None:
        yield f"Voxels were merged in blocks of {' × '.join(map(str, choices.merge_voxels))}."
    if choices.merge_beamlets is not None:
        yield f"Beamlets were merged to {choices.merge_beamlets:g} mm; weights are for those."
    if not choices.protocol:
        yield "A patient's folder has no terms. Give --protocol with PortPy's two JSON files."
    elif protocol.objectives and protocol.fractions > 1 and not choices.linear:
        yield f"Weights on doses were divided by {protocol.fractions}², which gives PortPy's value."


def _planner_notes(folder: Path, ids: list[int]) -> list[str]:
    path = folder / "PlannerBeams.json"
    chosen = read_json(path)["IDs"].integers(0, _MAX_ID) if path.exists() else ()
    numbers = [str(number) for number, beam_id in enumerate(ids, 1) if beam_id in chosen]
    if not numbers:
        return []
    return [f"Of the source's beams, counted from 1, the planner used {', '.join(numbers)}."]
