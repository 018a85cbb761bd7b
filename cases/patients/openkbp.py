"""A patient of OpenKBP (Babier and others, 2021): CSV files of voxels in a cube of 128³."""

from pathlib import Path

import numpy as np

from beamtree.cases import checks
from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.errors import InputError
from beamtree.cases.files import reading
from beamtree.cases.importers.guards import parsing, read_small
from beamtree.cases.patients.patient import Lattice, Patient

_SHAPE = (128, 128, 128)  # from front to back, from right to left, and from head to feet
_WATER = 1024  # in ct.csv
_HIGHEST = 4095  # the data set's authors advise clipping to 12 bits
_NO_STRUCTURES = ("ct", "dose", "possible_dose_mask", "voxel_dimensions")


def read_openkbp(folder: Path) -> Patient:
    with parsing(path := folder / "voxel_dimensions.csv"):
        steps = np.array(read_small(path).decode("utf-8-sig").split(), dtype=float)
        if steps.shape != (3,) or not (np.isfinite(steps) & (steps > 0)).all():
            raise InputError("it must hold three lengths in mm")
    with parsing(path := folder / "ct.csv"):
        table = _table(path, columns=2)
        values = checks.reals(table[:, 1], "its values", lowest=-np.inf)
        cube = np.zeros(_SHAPE, dtype=np.float32)
        cube.flat[_voxels(table[:, 0])] = values.clip(0, _HIGHEST)
    structures = {}
    for path in sorted(folder.glob("[!.]*.csv")):
        if path.stem not in _NO_STRUCTURES:
            with parsing(path):
                structures[path.stem] = np.unique(_voxels(_table(path, columns=1)[:, 0]))
    return Patient(
        format="OpenKBP",
        hounsfield=cube - _WATER,
        lattice=Lattice(np.zeros(3), steps[[1, 0, 2]], _SHAPE),
        structures=structures,
    )


def _table(path: Path, columns: int) -> Floats:
    """The first columns of the lines under the header, if there is one."""
    with reading(path) as file:
        lines = [line for line in file.read().decode("utf-8-sig").splitlines() if line.strip()]
    rows = lines[1:] if lines and "data" in lines[0].lower() else lines
    if not rows:
        return np.empty((0, columns))
    return np.loadtxt(rows, delimiter=",", usecols=range(columns), ndmin=2)


def _voxels(stored: Floats) -> Ints:
    y, x, down = np.unravel_index(checks.indices(stored, "its voxels", 128**3), _SHAPE)
    return np.asarray(np.ravel_multi_index((_SHAPE[2] - 1 - down, y, x), _SHAPE))
