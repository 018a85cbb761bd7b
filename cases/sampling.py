"""Smaller cases from large ones: a sample of the voxels, or a subset of the beams."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from beamtree.cases import checks
from beamtree.cases.arrays import Floats, Ints, Mask
from beamtree.cases.case import Case, Structure
from beamtree.cases.errors import InputError, shown
from beamtree.cases.matrix import keep_rows

SURFACE_SHARE = 0.75  # a surface is kept whole if it fits in this part of the sample
_COLUMN_GROUPS = 6  # the dose from each is one coordinate of a voxel that has no position


def sample_voxels(case: Case, size: int, seed: int = 0) -> Ints:
    """Sorted rows of the case: `size` of each structure, or all that it has.

    Limits bind at surfaces, so a surface is kept whole, or if too large gets half the sample.
    """
    size = checks.whole(size, "the sample's size")
    rng = np.random.default_rng(checks.whole(seed, "the seed", lowest=0))
    chosen = [np.empty(0, np.intp)]
    for structure in case.structures.values():
        voxels = structure.voxels
        if len(voxels) > size:
            voxels = _draw(voxels, _on_surface(case, voxels), size, rng)
        chosen.append(voxels)
    return np.unique(np.concatenate(chosen))


def keep_voxels(case: Case, voxels: ArrayLike) -> Case:
    """The case on these rows alone: its row i is the i-th smallest of `voxels`.

    A dropped voxel's volume goes to the nearest kept voxel of the same structure. So means and
    DVHs stay fair however the voxels were chosen, even if all the hottest were added.
    """
    rows = np.unique(checks.indices(voxels, "voxels", case.dose.shape[0]))
    places = _places(case)
    structures = {}
    for name, structure in case.structures.items():
        kept = np.isin(structure.voxels, rows)
        if len(kept) and not kept.any():
            raise InputError(f"the sample has no voxel of {shown(name)}")
        volumes = _pooled_volumes(structure, kept, places[structure.voxels])
        structures[name] = replace(
            structure, voxels=rows.searchsorted(structure.voxels[kept]), volumes=volumes
        )
    return case.with_doses(
        lambda dose: keep_rows(dose, rows),
        structures=structures,
        voxel_position=None if case.voxel_position is None else case.voxel_position[rows],
    )


def keep_beams(case: Case, beams: ArrayLike) -> Case:
    """The case with these beams alone, in their old order. It remembers its columns' places."""
    chosen = checks.numeric(beams, "beams")
    if not chosen.size:
        raise InputError("at least one beam must be kept")
    if chosen.max() >= case.beam_count:
        raise InputError(f"there are only {case.beam_count} beams to choose from")
    kept = np.unique(checks.indices(chosen, "beams", case.beam_count))
    columns = np.flatnonzero(np.isin(case.beamlet_beam, kept))
    return case.with_doses(
        lambda dose: dose[:, columns],
        beamlet_beam=kept.searchsorted(case.beamlet_beam[columns]),
        beam_gantry=case.beam_gantry[kept],
        beam_couch=case.beam_couch[kept],
        beamlet_position=None if case.beamlet_position is None else case.beamlet_position[columns],
        source_columns=columns if case.source_columns is None else case.source_columns[columns],
        source_column_count=case.source_column_count or case.dose.shape[1],
    )


def _places(case: Case) -> Floats:
    """Where each voxel lies. Without positions, voxels that get like doses count as near."""
    if case.voxel_position is not None:
        return case.voxel_position
    columns = case.dose.shape[1]
    group = np.arange(columns) * _COLUMN_GROUPS // columns
    return np.column_stack([case.dose @ (group == each) for each in range(_COLUMN_GROUPS)])


def _on_surface(case: Case, voxels: Ints) -> Mask:
    """Which voxels lack a neighbour along some axis of their grid. Off any grid, all do."""
    if case.voxel_position is None:
        return np.ones(len(voxels), dtype=bool)
    cells = np.column_stack([_grid_steps(axis) for axis in case.voxel_position[voxels].T])
    shape = cells.max(axis=0) + 2  # the spare layer keeps a step from wrapping round
    strides = np.cumprod([1, *shape[:-1]])
    keys = cells @ strides
    neighbours = np.add.outer(keys, np.concatenate([strides, -strides]))
    surface: Mask = np.isin(neighbours, keys).sum(axis=1) < neighbours.shape[1]
    return surface


def _grid_steps(coordinates: Floats) -> Ints:
    """Each coordinate's plane of the grid, with one plane left out for a gap of any width."""
    planes, plane = np.unique(coordinates.round(3), return_inverse=True)
    gaps = np.diff(planes)
    steps = 1 + (gaps > 1.5 * np.median(gaps)) if len(gaps) else gaps
    return np.cumsum([0, *steps], dtype=np.intp)[plane]


def _draw(voxels: Ints, on_surface: Mask, size: int, rng: np.random.Generator) -> Ints:
    surface, interior = voxels[on_surface], voxels[~on_surface]
    fits = len(surface) <= SURFACE_SHARE * size
    from_surface = len(surface) if fits else max(size // 2, size - len(interior))
    parts = (surface, from_surface), (interior, size - from_surface)
    return np.concatenate([rng.choice(part, count, replace=False) for part, count in parts])


def _pooled_volumes(structure: Structure, kept: Mask, places: Floats) -> Floats | None:
    if kept.all():
        return structure.volumes
    from scipy.spatial import KDTree  # slow to load, and few runs need it

    volumes = np.ones(len(kept)) if structure.volumes is None else structure.volumes
    # A tree with many equal points, such as voxels without dose, is searched slowly.
    distinct, first = np.unique(places[kept], axis=0, return_index=True)
    _, nearest = KDTree(distinct).query(places[~kept])
    inherited = np.bincount(first[nearest], volumes[~kept], minlength=int(kept.sum()))
    return volumes[kept] + inherited
