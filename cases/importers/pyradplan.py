"""pyRadPlan's Dij, StructureSet and SteeringInformation, read without importing pyRadPlan."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cases.arrays import Floats, Ints
from cases.errors import InputError
from cases.importers.aims import Aim, squared_aim
from cases.importers.field import Field
from cases.importers.source import Choices, Region, Source, known_modality, ray_positions

_OBJECTIVES = {  # the shape of each, and the attribute that holds its dose
    "Squared Deviation": ("deviation", "d_ref"),
    "Squared Underdosing": ("underdosing", "d_min"),
    "Squared Overdosing": ("overdosing", "d_max"),
    "Mean Dose": ("mean", "d_ref"),
}


def read_pyradplan(dij: Any, cst: Any, stf: Any, choices: Choices) -> Source:
    dose, grid, beams = sparse.csc_array(dij.physical_dose.flat[0]), dij.dose_grid, stf.beams
    if dose.shape[0] != np.prod(grid.dimensions):
        raise InputError(f"dij has {dose.shape[0]} rows for a dose grid of {grid.dimensions}")
    if dij.num_of_beams != len(beams):
        raise InputError("dij and stf differ in their number of beams")
    if not np.any(grid.origin) and np.any(cst.ct_image.cube_hu.GetOrigin()):
        raise InputError(
            "dij.dose_grid.origin is (0, 0, 0), as after loading a matRad file, but the CT's "
            "is not; set it to the first dose voxel's centre, or structures would be misplaced"
        )
    columns = dose.shape[1]
    beamlet_beam = Field(np.asarray(dij.beam_num), "beam_num").integers(0, len(beams) - 1, columns)
    beamlet_ray = Field(np.asarray(dij.ray_num), "ray_num").integers(0, columns, columns)
    rays = [np.reshape([ray.ray_pos_bev for ray in beam.rays], (-1, 3)) for beam in beams]
    by_priority = choices.overlap == "source"
    contours = cst.apply_overlap_priorities() if by_priority else cst
    resampled = contours.resample_on_new_ct(cst.ct_image.resample_to_grid(grid))
    return Source(
        format="pyRadPlan",
        dose=dose,
        beamlet_beam=beamlet_beam,
        gantry=np.array([beam.gantry_angle for beam in beams], dtype=float),
        couch=np.array([beam.couch_angle for beam in beams], dtype=float),
        regions=[_region(voi) for voi in resampled.vois],
        fractions=None,
        beamlet_position=ray_positions(rays, beamlet_beam, beamlet_ray),
        locate=partial(_positions, grid),
        modality=known_modality(beams[0].radiation_mode),
        priorities_applied=by_priority,
        notes=["The objectives' doses are taken to be physical, and for the whole course."],
    )


def _region(voi: Any) -> Region:
    on_target = voi.voi_type == "TARGET"
    aims = [_aim(objective, on_target) for objective in voi.objectives or () if objective]
    return Region(voi.name, np.unique(voi.indices_numpy).astype(np.intp), aims=aims)


def _aim(objective: Any, on_target: bool) -> Aim:
    label = getattr(objective, "name", "an objective of unknown kind")
    if label not in _OBJECTIVES:
        return Aim("other", label)
    shape, attribute = _OBJECTIVES[label]
    return squared_aim(shape, label, getattr(objective, attribute), objective.priority, on_target)


def _positions(grid: Any, rows: Ints) -> Floats:
    """Here x runs fastest, unlike in matRad."""
    subscripts = np.column_stack(np.unravel_index(rows, grid.dimensions, order="F"))
    offsets = subscripts * [grid.resolution[axis] for axis in "xyz"]
    return np.asarray(grid.origin + offsets @ np.transpose(grid.direction), dtype=float)
