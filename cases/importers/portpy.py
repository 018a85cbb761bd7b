"""PortPy patient folders: JSON descriptions that point into HDF5 files."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cases.arrays import Floats, Ints
from cases.errors import InputError
from cases.files import reading
from cases.importers.field import Field
from cases.importers.guards import parsing, read_small
from cases.importers.hdf5 import read_dataset
from cases.importers.source import Choices, Region, Source, join_beams
from cases.matrix import DoseMatrix

STRUCTURES_FILE = "StructureSet_MetaData.json"
_MAX_ID = 10**9


def read_portpy(folder: Path, choices: Choices) -> Source:
    voxels = _json(folder / "OptimizationVoxels_MetaData.json")
    row_of = _row_map(_array(folder, voxels["ct_to_dose_voxel_map_File"]))
    row_count = int(row_of.max()) + 1
    spacing = voxels["ct_voxel_resolution_xyz_mm"].numbers(3)
    beams = _beams(folder)
    positions = [_beamlet_positions(folder, beam["beamlets"]) for beam in beams.values()]
    dose, beamlet_beam = join_beams(
        _block(folder, beam, (row_count, len(places)), choices.wants(index))
        for index, (beam, places) in enumerate(zip(beams.values(), positions, strict=True))
    )
    structures = _json(folder / STRUCTURES_FILE).elements()
    return Source(
        format="PortPy",
        dose=dose,
        beamlet_beam=beamlet_beam,
        gantry=np.array([beam["gantry_angle"].number() for beam in beams.values()]),
        couch=np.array([beam["couch_angle"].number() for beam in beams.values()]),
        regions=[_region(folder, entry, row_of, float(spacing.prod())) for entry in structures],
        fractions=None,
        beamlet_position=np.concatenate(positions),
        locate=_locator(row_of, _origin(folder, voxels), spacing),
        modality="photons",
        notes=[
            "PortPy's sparse matrices omit small entries, so they underestimate dose.",
            *_planner_notes(folder, list(beams)),
        ],
    )


def _json(path: Path) -> Field:
    with parsing(path):
        return Field(json.loads(read_small(path)), path.name)


def _array(folder: Path, pointer: Field) -> Field:
    """What a key ending in _File points to."""
    stem, found, dataset = pointer.text().partition(".h5/")
    if not found or any(separator in stem for separator in "/\\:"):
        raise pointer.error("must read FILE.h5/DATASET, with a file of this patient's folder")
    path = folder / ("Beams" if stem.startswith("Beam_") else "") / f"{stem}.h5"
    with parsing(path), reading(path) as file, h5py.File(file) as container:
        return Field(read_dataset(container, dataset), pointer.text())


def _beams(folder: Path) -> dict[int, Field]:
    """The beams' descriptions, in order of ID."""
    described = [_json(path) for path in folder.glob("Beams/Beam_*_MetaData.json")]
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


def _beamlet_positions(folder: Path, beamlets: Field) -> Floats:
    x = _array(folder, beamlets["position_x_mm_File"]).numbers()
    return np.column_stack([x, _array(folder, beamlets["position_y_mm_File"]).numbers(len(x))])


def _block(folder: Path, beam: Field, shape: tuple[int, int], wanted: bool) -> DoseMatrix:
    if not wanted:
        return sparse.csc_array(shape)
    table = _array(folder, beam["influenceMatrixSparse_File"])
    if table.array().shape[1:] != (3,):
        raise table.error("must have three columns: voxel, beamlet and dose")
    rows, columns, values = (Field(column, table.where) for column in table.array().T)
    places = rows.integers(0, shape[0] - 1), columns.integers(0, shape[1] - 1)
    return sparse.csc_array((values.numbers(), places), shape=shape)


def _region(folder: Path, entry: Field, row_of: NDArray[Any], voxel_volume: float) -> Region:
    mask = _array(folder, entry["structure_mask_3d_File"])
    if mask.array().shape != row_of.shape:
        raise mask.error("differs in shape from the voxel map")
    rows, counts = np.unique(row_of[(mask.array() > 0) & (row_of >= 0)], return_counts=True)
    return Region(entry["name"].text(), rows.astype(np.intp), counts.astype(float) * voxel_volume)


def _origin(folder: Path, voxels: Field) -> Floats:
    origin = voxels.get("ct_origin_xyz_mm") or _json(folder / "CT_MetaData.json")["origin_xyz_mm"]
    return origin.numbers(3)


def _locator(row_of: NDArray[Any], origin: Floats, spacing: Floats) -> Callable[[Ints], Floats]:
    """A row lies at the centroid of its CT voxels."""

    def locate(rows: Ints) -> Floats:
        z, y, x = np.nonzero(row_of >= 0)
        owners = row_of[z, y, x]
        sums = np.column_stack([np.bincount(owners, axis)[rows] for axis in (x, y, z)])
        return origin + spacing * sums / np.bincount(owners)[rows, None]

    return locate


def _planner_notes(folder: Path, ids: list[int]) -> list[str]:
    path = folder / "PlannerBeams.json"
    chosen = _json(path)["IDs"].integers(0, _MAX_ID) if path.exists() else ()
    numbers = [str(number) for number, beam_id in enumerate(ids, 1) if beam_id in chosen]
    if not numbers:
        return []
    return [f"Of the source's beams, counted from 1, the planner used {', '.join(numbers)}."]
