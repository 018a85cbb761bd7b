"""matRad workspaces: the variables dij, cst, stf and pln."""

from dataclasses import replace

import numpy as np

from cases.arrays import Floats, Ints
from cases.errors import InputError
from cases.importers.field import Field
from cases.importers.grid import Grid
from cases.importers.matrad_aims import read_aims
from cases.importers.source import (
    MAX_FRACTIONS,
    Choices,
    Region,
    Source,
    known_modality,
    ray_positions,
)

_BIOLOGICAL_FIELDS = ("RBE", "mAlphaDose")


def read_matrad(workspace: Field, choices: Choices) -> Source:
    if "dij" not in workspace:
        raise InputError(
            "this matRad workspace has no dij; compute the dose influence in matRad, "
            "then save dij, cst, stf and pln"
        )
    dij, beams = workspace["dij"], workspace["stf"].elements()
    dose = dij["physicalDose"].first().matrix()
    dose_grid, ct_grid = _grids(workspace, dij)
    if dose.shape[0] != dose_grid.size:
        raise dij.error(f"has {dose.shape[0]} rows for a dose grid of {dose_grid.size} voxels")
    rays = [_rays(beam) for beam in beams]
    _check_counts(dij, rays, dose.shape[1])
    beamlet_beam = dij["beamNum"].integers(1, len(beams), dose.shape[1]) - 1
    beamlet_ray = dij["rayNum"].integers(1, max(map(len, rays)), dose.shape[1]) - 1
    by_priority = choices.overlap == "source"
    regions = _regions(workspace["cst"], ct_grid, by_priority)
    mode = beams[0].get("radiationMode")
    return Source(
        format="matRad",
        dose=dose,
        beamlet_beam=beamlet_beam,
        gantry=np.array([beam["gantryAngle"].number() for beam in beams]),
        couch=np.array([beam["couchAngle"].number() for beam in beams]),
        regions=[replace(r, rows=ct_grid.resample(r.rows, dose_grid)) for r in regions],
        fractions=_fractions(workspace),
        beamlet_position=ray_positions(rays, beamlet_beam, beamlet_ray),
        locate=dose_grid.positions,
        modality=known_modality(mode.text() if mode else None),
        priorities_applied=by_priority,
        notes=_notes(dij, dose_grid, ct_grid),
    )


def _fractions(workspace: Field) -> int | None:
    pln = workspace.get("pln")
    stored = pln.get("numOfFractions") if pln else None
    return stored.integer(1, MAX_FRACTIONS) if stored else None


def _grids(workspace: Field, dij: Field) -> tuple[Grid, Grid]:
    """The dose grid and the CT's. Old versions had only the CT's."""
    if "doseGrid" in dij:
        return _grid(dij["doseGrid"]), _grid(dij["ctGrid"])
    ct = _grid(workspace["ct"])
    return ct, ct


def _grid(stored: Field) -> Grid:
    grid = Grid(*(stored[axis].numbers() for axis in "xyz"))
    if not grid.size or any((np.diff(axis) <= 0).any() for axis in (grid.x, grid.y, grid.z)):
        raise stored.error("must have x, y and z in ascending order")
    shape = stored.get("dimensions")
    if shape and list(shape.numbers(3)) != [len(grid.y), len(grid.x), len(grid.z)]:
        raise shape.error("disagrees with the lengths of y, x and z")
    return grid


def _rays(beam: Field) -> Floats:
    return np.reshape([ray["rayPos_bev"].numbers(3) for ray in beam["ray"].elements()], (-1, 3))


def _check_counts(dij: Field, rays: list[Floats], columns: int) -> None:
    ray_count = sum(map(len, rays))
    if not rays or dij["numOfBeams"].number() != len(rays):
        raise InputError("dij and stf differ in their number of beams")
    if columns == len(rays) < ray_count:
        raise dij.error("has one column for each beam: it is a forward dose, not a dose influence")
    if columns < ray_count:
        raise InputError("stf has more rays than dij has columns; they are from different plans")


def _regions(cst: Field, ct_grid: Grid, by_priority: bool) -> list[Region]:
    """The structures on the CT grid."""
    table = cst.table(columns=6)
    regions = [
        Region(
            name.text(),
            np.unique(voxels.first().integers(1, ct_grid.size)) - 1,
            aims=read_aims(objectives, on_target=kind.text() == "TARGET"),
        )
        for _, name, kind, voxels, _, objectives in table
    ]
    if not by_priority:
        return regions
    ranked = list(zip(regions, (row[4]["Priority"].number() for row in table), strict=True))
    return [replace(region, rows=_uncontested(region, rank, ranked)) for region, rank in ranked]


def _uncontested(region: Region, priority: float, ranked: list[tuple[Region, float]]) -> Ints:
    """matRad's rule: a smaller Priority takes the shared voxels, but only if it has objectives."""
    rows = region.rows
    for other, other_priority in ranked:
        if other_priority < priority and other.aims:
            rows = rows[~np.isin(rows, other.rows)]
    return rows


def _notes(dij: Field, dose_grid: Grid, ct_grid: Grid) -> list[str]:
    notes = []
    if dose_grid.size != ct_grid.size:
        notes.append("Structures were resampled from the CT grid by nearest neighbour.")
    scenarios = dij.get("numOfScenarios")
    if scenarios and scenarios.number() > 1:
        notes.append("Only the nominal scenario was read.")
    if any(name in dij for name in _BIOLOGICAL_FIELDS):
        notes.append("The case holds physical dose, but the source's limits may be RBE-weighted.")
    return notes
