"""Folders of the CORT data set: a matrix for each beam and a voxel list for each structure."""

import re
from pathlib import Path

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.cases.errors import InputError
from beamtree.cases.importers.grid import Grid
from beamtree.cases.importers.guards import MAX_AXIS, parsing, read_small
from beamtree.cases.importers.mat_file import open_mat
from beamtree.cases.importers.source import Choices, Region, Source, join_beams
from beamtree.cases.limits import check_size
from beamtree.cases.matrix import DoseMatrix

_BEAM_FILE = re.compile(r"Gantry(-?\d+)_Couch(-?\d+)_D\.mat")
STRUCTURE_SUFFIX = "_VOILIST.mat"
_MM_PER_CM = 10


def read_cort(folder: Path, choices: Choices) -> Source:
    beams = _beam_files(folder)
    paths = [path for _, _, path in beams]
    blocks = [_block(path, choices.wants(beam)) for beam, path in enumerate(paths)]
    row_count = blocks[0].shape[0]
    for path, block in zip(paths, blocks, strict=True):
        if block.shape[0] != row_count:
            raise InputError(
                f"{path.name} has {block.shape[0]} rows, but {paths[0].name} has {row_count}"
            )
    dose, beamlet_beam = join_beams(blocks)
    grid = read_grid(folder)
    if grid and grid.size != row_count:
        raise InputError(f"CTVOXEL_INFO.txt describes {grid.size} voxels, but D has {row_count}")
    positions, note = _beamlet_positions(paths, [block.shape[1] for block in blocks], choices)
    return Source(
        format="CORT",
        dose=dose,
        beamlet_beam=beamlet_beam,
        gantry=np.array([gantry for _, gantry, _ in beams], dtype=float),
        couch=np.array([couch for couch, _, _ in beams], dtype=float),
        regions=read_regions(folder, row_count),
        fractions=1,
        beamlet_position=positions,
        locate=grid.positions if grid else None,
        voxel_cc=grid.voxel_cc if grid else None,
        modality="photons",
        notes=[note],
    )


def read_regions(folder: Path, row_count: int) -> list[Region]:
    regions = []
    for path in sorted(folder.glob(f"[!.]*{STRUCTURE_SUFFIX}")):
        with open_mat(path) as file:
            rows = np.unique(file["v"].integers(1, row_count)) - 1
        regions.append(Region(path.name.removesuffix(STRUCTURE_SUFFIX), rows))
    return regions


def read_grid(folder: Path) -> Grid | None:
    """The dose grid, from nine lines `label = value`: counts, first centre and steps, in cm."""
    path = folder / "CTVOXEL_INFO.txt"
    if not path.exists():
        return None
    with parsing(path):
        lines = read_small(path).replace(b"\0", b"").splitlines()  # digits survive any encoding
        values = [line.rpartition(b"=")[2] for line in lines if b"=" in line]
        try:
            counts, starts, steps = np.array(values[:9], dtype=float).reshape(3, 3)
        except ValueError:
            raise InputError("it must start with nine lines of `label = number`") from None
        if not np.isfinite([counts, starts, steps]).all() or min(counts) < 1 or any(counts % 1):
            raise InputError("its voxel counts must be whole and positive, and its lengths finite")
        check_size("voxels along an axis", int(counts.max()), MAX_AXIS)
        axes = zip(counts, starts, steps, strict=True)
        return Grid(*(_MM_PER_CM * (start + step * np.arange(n)) for n, start, step in axes))


def _beam_files(folder: Path) -> list[tuple[int, int, Path]]:
    """Couch angle, gantry angle and file, in that order."""
    beams = []
    for path in folder.glob("Gantry*_D.mat"):
        match = _BEAM_FILE.fullmatch(path.name)
        if not match:
            raise InputError(f"the name {path.name} does not give two whole angles")
        beams.append((int(match[2]), int(match[1]), path))
    if not beams:
        raise InputError("this CORT folder has no dose file, such as Gantry0_Couch0_D.mat")
    return sorted(beams)


def _block(path: Path, wanted: bool) -> DoseMatrix:
    """A beam's matrix. Of an unwanted beam only the shape stays, to number the columns."""
    with open_mat(path) as file:
        block = file["D"].matrix()
    return block if wanted else sparse.csc_array(block.shape)


def _beamlet_positions(
    beams: list[Path], widths: list[int], choices: Choices
) -> tuple[Floats | None, str]:
    """The positions, if they are known, and what to tell the user about them."""
    paths = [path.with_name(path.name.replace("_D.mat", "_BEAMINFO.mat")) for path in beams]
    if choices.leaf_axis is None:
        return None, (
            "No beamlet positions were read; apertures need them. CORT does not say which way "
            "the leaves travel: give --leaf-axis to read its BEAMINFO files."
        )
    axes = "xy" if choices.leaf_axis == "x" else "yx"
    positions = []
    for path, width in zip(paths, widths, strict=True):
        with open_mat(path) as file:
            positions.append(np.column_stack([file[axis].numbers(width) for axis in axes]))
    note = f"Leaves travel along BEAMINFO's {axes[0]}, which is taken to be in cm."
    return _MM_PER_CM * np.concatenate(positions), note
