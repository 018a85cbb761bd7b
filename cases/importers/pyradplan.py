"""pyRadPlan's Dij, StructureSet and SteeringInformation, read without importing pyRadPlan."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.errors import InputError, shown
from beamtree.cases.importers.field import Field
from beamtree.cases.importers.matrad_terms import Dialect, objective, parameter
from beamtree.cases.importers.source import (
    Choices,
    Region,
    RowTerm,
    Source,
    checked_beams,
    known_modality,
    ray_positions,
)
from beamtree.cases.importers.terms import Term

_OBJECTIVES = {  # matRad's name for each, and the attributes that hold its parameters
    "Squared Deviation": ("SquaredDeviation", "d_ref"),
    "Squared Underdosing": ("SquaredUnderdosing", "d_min"),
    "Squared Overdosing": ("SquaredOverdosing", "d_max"),
    "Mean Dose": ("MeanDose", "d_ref", "f_diff"),
    "EUD": ("EUD", "eud_ref", "k", "f_diff"),
    "Max DVH": ("MaxDVH", "d", "v_max"),
    "Min DVH": ("MinDVH", "d", "v_min"),
}
_DIALECT = Dialect(mean_power=2, is_pyradplan=True)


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
    notes: list[str] = []
    numbered = Field(np.asarray(dij.beam_num), "beam_num").integers(0, len(beams) - 1, columns)
    counts = [getattr(beam, "total_number_of_bixels", None) for beam in beams]
    beamlet_beam = checked_beams(numbered, counts, "beam_num", notes)
    beamlet_ray = Field(np.asarray(dij.ray_num), "ray_num").integers(0, columns, columns)
    rays = [np.reshape([ray.ray_pos_bev for ray in beam.rays], (-1, 3)) for beam in beams]
    by_priority = choices.overlap == "source"
    if by_priority:
        notes.append('If the plan has apply_overlap off, give overlap="keep".')
    contours = cst.apply_overlap_priorities() if by_priority else cst
    resampled = contours.resample_on_new_ct(cst.ct_image.resample_to_grid(grid))
    modality = known_modality(beams[0].radiation_mode)
    phases = getattr(cst.ct_image, "num_of_ct_scen", 1)
    others, left_out = further_scenarios(Field(dij.physical_dose), phases, notes)
    return Source(
        format="pyRadPlan",
        dose=dose,
        beamlet_beam=beamlet_beam,
        gantry=np.array([beam.gantry_angle for beam in beams], dtype=float),
        couch=np.array([beam.couch_angle for beam in beams], dtype=float),
        regions=[on_its_quantity(_region(voi, grid), modality) for voi in resampled.vois],
        scenarios=[sparse.csc_array(slot.value) for slot in others],
        row_terms=left_out,
        fractions=None,
        weighs_course=True,
        beamlet_position=ray_positions(rays, beamlet_beam, beamlet_ray),
        locate=partial(_positions, grid),
        voxel_cc=float(np.prod([grid.resolution[axis] for axis in "xyz"])) / 1000,
        modality=modality,
        priorities_applied=by_priority,
        notes=notes,
    )


def further_scenarios(
    slots: Field, phases: int, notes: list[str]
) -> tuple[list[Field], list[RowTerm]]:
    """The matrices after the nominal one, and a departure for those of the CT's further phases.

    Those lie along the first axis, and have contours of their own. An unused slot is None or 0.
    """
    if not slots.is_cell:
        return [], []
    kept = len(slots.value) if phases == 1 else 1

    def filled(part: Any) -> list[Field]:
        each = Field(part, slots.where).elements()
        return [slot for slot in each if sparse.issparse(slot.value) or np.size(slot.value) > 1]

    others, later = filled(slots.value[:kept])[1:], len(filled(slots.value[kept:]))
    if others:
        notes.append(
            f"The case holds all {len(others) + 1} scenarios, as equally likely. As in pyRadPlan, "
            "terms stand on the first, until you make their structure robust."
        )
    text = f"the dose in {later} scenario{'s' * (later > 1)} of further CT phases"
    return others, [RowTerm("dij", None, Term(text))] * bool(later)


def on_its_quantity(region: Region, modality: str | None) -> Region:
    """pyRadPlan plans carbon ions with a variable RBE, and all else with physical dose."""
    if modality != "carbon":
        return region
    marked = region.stated_on("of RBE-weighted dose", "physical dose")
    pairs = zip(region.terms, marked.terms, strict=True)
    return replace(region, terms=[own if own.stated_on else new for own, new in pairs])


def _region(voi: Any, grid: Any) -> Region:
    rows = np.unique(voi.indices_numpy).astype(np.intp)
    given = [each for each in voi.objectives or () if each is not None and not _is_blank(each)]
    terms = [_with_quantity(_term(each, grid, rows), each) for each in given]
    return Region(voi.name, rows, terms=terms, is_target=voi.voi_type == "TARGET")


def _with_quantity(term: Term, given: Any) -> Term:
    """The plan, which is not at hand, decides whether pyRadPlan heeds an objective's quantity."""
    quantity = getattr(given, "quantity", "physical_dose")
    if quantity == "physical_dose":
        return term
    return replace(term, text=f"{term.text} of {quantity}", stated_on="physical dose")


def _is_blank(entry: Any) -> bool:
    return isinstance(entry, list | tuple | np.ndarray) and not np.size(entry)


def _term(given: Any, grid: Any, rows: Ints) -> Term:
    if not hasattr(given, "priority"):
        raise InputError(f"{shown(given)} is no Objective; pass cst through validate_cst first")
    label, penalty = given.name, float(given.priority)
    if label in _OBJECTIVES:
        name, *keys = _OBJECTIVES[label]
        values = [parameter(Field(getattr(given, k), k)) for k in keys if hasattr(given, k)]
        term = objective(name, values, penalty, _DIALECT)
        return replace(term, text=term.text.replace(name, label))
    if label == "Dose Uniformity":
        return Term(f"{label} (penalty {penalty:g})", "standard_deviation", penalty=penalty)
    if label == "Squared Mimicking" and len(rows):
        given.preprocess_image_reference_parameters(target_grid=grid, index_list=rows)
        # The gradient at zero dose, −2 · reference / n, is the public way to the reference.
        offset = np.asarray(given.compute_gradient(np.zeros(len(rows))), float) * len(rows) / 2
        text = f"{label} ({-offset.max():g} to {-offset.min():g} Gy, penalty {penalty:g})"
        return Term(text, "squared_deviation", (0.0,), penalty=penalty, offset=offset)
    numbers = [f"{n:g}" for n in getattr(given, "parameters", ()) if isinstance(n, int | float)]
    return Term(f"{label} ({', '.join([*numbers, f'penalty {penalty:g}'])})", penalty=penalty)


def _positions(grid: Any, rows: Ints) -> Floats:
    """Here x runs fastest, unlike in matRad."""
    subscripts = np.column_stack(np.unravel_index(rows, grid.dimensions, order="F"))
    offsets = subscripts * [grid.resolution[axis] for axis in "xyz"]
    return np.asarray(grid.origin + offsets @ np.transpose(grid.direction), dtype=float)
