"""matRad workspaces of version 2.1 and later, and pyRadPlan's exports in their likeness."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.errors import InputError
from beamtree.cases.importers.field import Field, member, word
from beamtree.cases.importers.grid import Grid
from beamtree.cases.importers.guards import MAX_AXIS
from beamtree.cases.importers.matrad_scenarios import further_slots, scenario_densities
from beamtree.cases.importers.matrad_terms import Dialect, read_terms
from beamtree.cases.importers.pyradplan import further_scenarios, on_its_quantity
from beamtree.cases.importers.source import (
    MAX_FRACTIONS,
    Choices,
    Region,
    Source,
    checked_beams,
    known_modality,
    ray_positions,
)
from beamtree.cases.limits import MAX_COLUMNS
from beamtree.cases.matrix import DoseMatrix

_PROTON_RBE = 1.1
_NOTHING = Field({})
_ONLY_IN_VERSION_3 = ("minMU", "maxMU", "numParticlesPerMU")  # fields of dij
_CONVERTED = ("mean", "EUD", "min DVH objective", "max DVH objective")


def read_matrad(workspace: Field, choices: Choices) -> Source:
    if "dij" not in workspace:
        raise InputError(
            "this matRad workspace has no dij; compute the dose influence in matRad, "
            "then save dij, cst, stf and pln"
        )
    dij, pln = workspace["dij"], workspace.get("pln") or _NOTHING
    if "quantities" in dij or not any(dij[key].numbers().all() for key in ("beamNum", "rayNum")):
        return _read_export(workspace, dij, pln, choices)
    notes: list[str] = []
    dose_grid, ct_grid = _grids(workspace, dij)
    dose = _dose(dij["physicalDose"].first(), dose_grid)
    beams = _beams(workspace, dose.shape[1], 1, notes)
    stored = _fractions(pln)
    table = workspace["cst"].table(columns=6)
    others = further_slots(dij, pln, notes)
    densities = scenario_densities(dij, pln, 1 + len(others))
    density = None if densities is None else float(densities.sum())
    old_option = _old_option(dij, pln, notes)
    # Version 2.10 squares a MeanDose. It has bioOptimization where later versions have bioModel.
    is_2_10 = old_option and "bioOptimization" in member(pln, "propOpt") and "bioModel" not in pln
    dialect = Dialect(
        choices.course(stored), 2 if is_2_10 else 1, scenario_count=1 + len(others), density=density
    )
    regions = _regions(table, ct_grid, dialect)
    if choices.overlap == "source":
        regions = _by_priority(regions, table, _is_version_2_1(dij, pln, table, notes))
    regions = _resampled(_unless_ignored(regions, table, notes), ct_grid, dose_grid, notes)
    rbe, quantity = _biology(dij, pln, old_option, beams["modality"], notes)
    if quantity:
        regions = [region.stated_on(f"of {quantity}", "physical dose") for region in regions]
    if _uses_other_phases(dij, pln):
        regions = [region.stated_on("over CT phases", "the first phase") for region in regions]
    return Source(
        format="matRad",
        dose=dose,
        regions=regions,
        fractions=stored,
        rbe=rbe,
        scenarios=[_dose(slot, dose_grid) for slot in others],
        probabilities=densities / densities.sum() if others and densities is not None else None,
        weight_limits=_weight_limits(dij, pln, dose.shape[1], notes),
        locate=dose_grid.positions,
        voxel_cc=dose_grid.voxel_cc,
        priorities_applied=choices.overlap == "source",
        notes=notes + _meaning_notes(table, dialect, choices) + _robustness_notes(table, dialect),
        **beams,
    )


def _read_export(workspace: Field, dij: Field, pln: Field, choices: Choices) -> Source:
    """pyRadPlan's `save_data` counts beams from 0, and keeps pyRadPlan's meanings."""
    notes = ["pyRadPlan does not export Dose Uniformity and Squared Mimicking terms."]
    dose_grid, ct_grid = (_axes(dij[key]) for key in ("doseGrid", "ctGrid"))
    nx, ny = len(dose_grid.x), len(dose_grid.y)
    is_swapped = nx != ny and list(dij["doseGrid"]["dimensions"].numbers(3)[:2]) == [nx, ny]

    def read_dose(slot: Field) -> DoseMatrix:
        stored = _dose(slot, dose_grid)
        return _in_matrad_order(stored, nx, ny) if is_swapped else stored

    dose = read_dose(dij["physicalDose"].first())
    if "stf" in workspace:
        beams = _beams(workspace, dose.shape[1], 0, notes)
    else:
        beams = _requested_beams(dij, pln, dose.shape[1])
    table = workspace["cst"].table(columns=6)
    regions = _regions(table, ct_grid, Dialect(mean_power=2, is_pyradplan=True))
    if by_priority := choices.overlap == "source" and not _is_off(pln, "apply_overlap"):
        regions = _by_priority(regions, table, needs_no_terms=True)
    elif choices.overlap == "source":
        notes.append("The plan has apply_overlap off, so as in pyRadPlan priorities play no part.")
    regions = _resampled(regions, ct_grid, dose_grid, notes, to_faces=True)
    if _is_off(pln, "convert_dose_objectives"):
        meant = "of a quantity that the export does not name"
        regions = [region.stated_on(meant, "physical dose") for region in regions]
    else:
        regions = [on_its_quantity(region, beams["modality"]) for region in regions]
    phases = max((len(row[3].elements()) for row in table if row[3].is_cell), default=1)
    others, left_out = further_scenarios(dij["physicalDose"], phases, notes)
    return Source(
        format="pyRadPlan",
        dose=dose,
        regions=regions,
        scenarios=[read_dose(slot) for slot in others],
        row_terms=left_out,
        fractions=None,
        weighs_course=True,
        locate=dose_grid.positions,
        voxel_cc=dose_grid.voxel_cc,
        priorities_applied=by_priority,
        notes=notes,
        **beams,
    )


def _in_matrad_order(dose: DoseMatrix, nx: int, ny: int) -> DoseMatrix:
    """The export transposes each slice as if it were nx rows of ny, though it is ny rows of nx."""
    iz, within = np.divmod(dose.indices, nx * ny)
    remainder, quotient = np.divmod(within, nx)
    iy, ix = np.divmod(quotient * ny + remainder, nx)
    return sparse.csc_array((dose.data, iy + ny * (ix + nx * iz), dose.indptr), shape=dose.shape)


def _is_set(struct: Field, *path: str) -> bool:
    flag = member(struct, *path)
    return flag.is_numeric and bool(flag.array().any())


def _is_off(pln: Field, option: str) -> bool:
    """Whether a plan switches off an option of pyRadPlan's optimiser that is on by default."""
    return member(pln, "propOpt", option).is_numeric and not _is_set(pln, "propOpt", option)


def _fractions(pln: Field) -> int | None:
    stored = pln.get("numOfFractions")
    return stored.integer(1, MAX_FRACTIONS) if stored else None


def _dose(stored: Field, grid: Grid) -> DoseMatrix:
    dose = stored.matrix()
    if dose.shape[0] != grid.size:
        raise stored.error(f"has {dose.shape[0]} rows for a dose grid of {grid.size} voxels")
    return dose


def _grids(workspace: Field, dij: Field) -> tuple[Grid, Grid]:
    """The dose grid and the CT's. Before 2.10 there was only the CT's, at first with no axes."""
    if "doseGrid" in dij:
        return _grid(dij["doseGrid"]), _grid(dij["ctGrid"])
    ct = workspace.get("ct") or _NOTHING
    if all(axis in ct for axis in "xyz"):
        return _grid(ct), _grid(ct)
    shape = ct["cubeDim"] if "cubeDim" in ct and "dimensions" not in dij else dij["dimensions"]
    ny, nx, nz = shape.integers(1, MAX_AXIS, 3)
    stored = (
        ct["resolution"] if "resolution" in ct and "resolution" not in dij else dij["resolution"]
    )
    steps = stored.numbers(3) if stored.is_numeric else [stored[axis].number() for axis in "xyz"]
    if min(steps) <= 0:
        raise stored.error("must be above 0")
    grid = Grid(
        *(step * np.arange(1.0, n + 1) for step, n in zip(steps, (nx, ny, nz), strict=True))
    )
    return grid, grid


def _axes(stored: Field) -> Grid:
    grid = Grid(*(stored[axis].numbers() for axis in "xyz"))
    if not grid.size or any((np.diff(axis) <= 0).any() for axis in (grid.x, grid.y, grid.z)):
        raise stored.error("must have x, y and z in ascending order")
    return grid


def _grid(stored: Field) -> Grid:
    grid, shape = _axes(stored), stored.get("dimensions")
    if shape and list(shape.numbers(3)) != [len(grid.y), len(grid.x), len(grid.z)]:
        raise shape.error("disagrees with the lengths of y, x and z")
    return grid


def _beams(workspace: Field, columns: int, first: int, notes: list[str]) -> dict[str, Any]:
    """The fields of a Source that describe the beams. dij counts them from `first`."""
    dij, beams = workspace["dij"], workspace["stf"].elements()
    rays = [_rays(beam) for beam in beams]
    if columns == 1 < len(rays):
        raise dij.error(
            "has one column for all beams, as conf3D makes it up to matRad 3.2.0, "
            "so there are no beams to choose from"
        )
    if not rays or dij["numOfBeams"].number() != len(rays):
        raise InputError("dij and stf differ in their number of beams")
    ray_count, positions = sum(map(len, rays)), None
    if is_conformal := columns == len(rays) < ray_count:
        collapsed = all("numOfRays" in beam and beam["numOfRays"].number() == 1 for beam in beams)
        if not (collapsed or _is_set(workspace, "pln", "propOpt", "conf3D")):
            raise dij.error(
                "has one column for each beam: it is a forward dose, not a dose influence"
            )
        notes.append("The plan is conformal: each beam has one weight.")
    elif columns < ray_count:
        raise InputError("stf has more rays than dij has columns; they are from different plans")
    numbered = dij["beamNum"].integers(first, len(beams) - 1 + first, columns) - first
    counts = [1 if is_conformal else _beamlet_count(beam) for beam in beams]
    beamlet_beam = checked_beams(numbered, counts, "beamNum", notes)
    if not is_conformal:
        beamlet_ray = dij["rayNum"].integers(first, max(map(len, rays)), columns) - first
        positions = ray_positions(rays, beamlet_beam, beamlet_ray)
    mode = word(beams[0], "radiationMode") or word(workspace, "pln", "radiationMode")
    return {
        "beamlet_beam": beamlet_beam,
        "gantry": np.array([beam["gantryAngle"].number() for beam in beams]),
        "couch": np.array([beam["couchAngle"].number() for beam in beams]),
        "beamlet_position": positions,
        "modality": known_modality(mode),
    }


def _requested_beams(dij: Field, pln: Field, columns: int) -> dict[str, Any]:
    """An export without stf still has the plan's angles, but no beamlet positions."""
    count, request = dij["numOfBeams"].integer(1, columns), member(pln, "propStf")
    if "gantry_angles" not in request:
        raise InputError("this pyRadPlan export has no beam angles; save stf or pln with it")
    couch, numbered = request.get("couch_angles"), dij["beamNum"].integers(0, count - 1, columns)
    return {
        "beamlet_beam": checked_beams(numbered, [None] * count, "beamNum", []),
        "gantry": request["gantry_angles"].numbers(count),
        "couch": couch.numbers(count) if couch else np.zeros(count),
        "modality": known_modality(word(pln, "radiationMode")),
    }


def _beamlet_count(beam: Field) -> int | None:
    if total := beam.get("totalNumOfBixels"):
        return total.integer(0, MAX_COLUMNS)
    if each := beam.get("numOfBixelsPerRay"):
        return int(each.integers(0, MAX_COLUMNS).sum())
    return None if beam.get("ray") else 0


def _rays(beam: Field) -> Floats:
    return np.reshape([ray["rayPos_bev"].numbers(3) for ray in beam["ray"].elements()], (-1, 3))


def _regions(table: list[list[Field]], ct_grid: Grid, dialect: Dialect) -> list[Region]:
    """The structures on the CT grid."""
    return [
        Region(
            name.text(),
            np.unique(voxels.first().integers(1, ct_grid.size)) - 1,
            terms=read_terms(terms, kind.text(), dialect),
            is_target=kind.text() == "TARGET",
        )
        for _, name, kind, voxels, _, terms in table
    ]


def _by_priority(
    regions: list[Region], table: list[list[Field]], needs_no_terms: bool
) -> list[Region]:
    """A smaller Priority takes shared voxels: in matRad only if it has terms, ignored or not."""
    ranked = list(zip(regions, (row[4]["Priority"].number() for row in table), strict=True))

    def uncontested(rows: Ints, priority: float) -> Ints:
        for other, other_priority in ranked:
            if other_priority < priority and (other.terms or needs_no_terms):
                rows = rows[~np.isin(rows, other.rows)]
        return rows

    return [replace(region, rows=uncontested(region.rows, rank)) for region, rank in ranked]


def _unless_ignored(
    regions: list[Region], table: list[list[Field]], notes: list[str]
) -> list[Region]:
    counted = []
    for region, (_, _, kind, *_) in zip(regions, table, strict=True):
        if region.terms and kind.text() not in ("TARGET", "OAR", "EXTERNAL"):
            terms = "; ".join(map(str, region.terms))
            notes.append(
                f"{region.name} is {kind.text()}, so as in matRad these do not count: {terms}."
            )
            region = replace(region, terms=())
        counted.append(region)
    return counted


def _resampled(
    regions: list[Region], ct_grid: Grid, dose_grid: Grid, notes: list[str], to_faces: bool = False
) -> list[Region]:
    if dose_grid.size != ct_grid.size:
        notes.append("Structures were resampled from the CT grid by nearest neighbour.")
    return [replace(r, rows=ct_grid.resample(r.rows, dose_grid, to_faces)) for r in regions]


def _entries(table: list[list[Field]]) -> list[Field]:
    return [entry for row in table for entry in row[5].elements()]


def _is_version_2_1(dij: Field, pln: Field, table: list[list[Field]], notes: list[str]) -> bool:
    """No version is stored. This one had no dose grid, no classes and no groups of properties."""
    later = "doseGrid" in dij or "propOpt" in pln or "propStf" in pln
    if later or any("type" not in entry for entry in _entries(table)):
        return False
    notes.append("As in matRad 2.1, a smaller Priority takes voxels even without objectives.")
    return True


def _old_option(dij: Field, pln: Field, notes: list[str]) -> str | None:
    """Version 2's bioOptimization. Scripts still set it for version 3, which does not read it."""
    option = word(pln, "propOpt", "bioOptimization") or word(pln, "bioOptimization")
    if not any(key in dij for key in _ONLY_IN_VERSION_3):
        return option
    if option not in (None, "none"):
        notes.append(f"bioOptimization is {option}, but as in matRad 3 it plays no part.")
    return None


def _meaning_notes(table: list[list[Field]], dialect: Dialect, choices: Choices) -> list[str]:
    notes, entries = [], _entries(table)
    if entries and dialect.fractions > 1 and not choices.linear:
        notes.append(
            f"Penalties were divided by {dialect.fractions}² for squared terms and by "
            f"{dialect.fractions} for linear ones, which gives matRad's value on one fraction."
        )
    if any(word(entry, "type") in _CONVERTED for entry in entries):
        notes.append(
            "Objectives in the form before 2.10 keep the meaning that they had then. "
            "Later versions of matRad convert mean, EUD and DVH objectives with a penalty of 1."
        )
    return notes


def _robustness_notes(table: list[list[Field]], dialect: Dialect) -> list[str]:
    used, notes = {word(entry, "robustness") for entry in _entries(table)}, []
    if "STOCH" in used and dialect.density:
        notes.append(
            f"matRad weighs STOCH terms by scenProb, which sums to {dialect.density:.6g}, so "
            "their penalties were multiplied by that."
        )
    if dialect.scenario_count == 1:
        return notes
    if not dialect.density:
        notes.append(
            "pln.multScen does not tell the scenarios' probabilities, so they count as equal. "
            "If it is a class object, save it with struct()."
        )
    if used & {"COWC", "OWC"}:
        notes.append(
            "A worst case is the true maximum. By default matRad smooths it, and is then higher "
            f"by at most ln {dialect.scenario_count} = {np.log(dialect.scenario_count):.3g}."
        )
    if "PROB" in used and used - {"PROB", "none", None}:
        notes.append(
            "Beside a PROB term, matRad gives its other robust terms only the first scenario. "
            "Here they have all."
        )
    return notes


def _uses_other_phases(dij: Field, pln: Field) -> bool:
    slots, asked = dij["physicalDose"], member(pln, "propOpt", "scen4D")
    if not slots.is_cell or len(slots.value) == 1:
        return False
    return asked.numbers().tolist() != [1] if asked.is_numeric else word(asked) == "all"


def _biology(
    dij: Field, pln: Field, old: str | None, modality: str | None, notes: list[str]
) -> tuple[float, str | None]:
    """The constant RBE, and the name of the optimised quantity if that is not linear in dose."""
    model = (
        word(pln, "bioModel") or word(pln, "bioModel", "model") or word(pln, "bioParam", "model")
    )
    quantity = word(pln, "propOpt", "quantityOpt") or word(pln, "bioParam", "quantityOpt")
    if model is None and old is not None:
        model = "constRBE" if old == "const_RBExD" else old
    if model is None:  # the dose calculation has left traces of it
        traces = {"RBE": "constRBE", "mAlphaDose": "a variable RBE"}
        model = next((name for key, name in traces.items() if key in dij), "none")
        if "bioModel" in pln or "bioParam" in pln:
            notes.append(f"The biological model is a class object; by dij's fields it is {model}.")
        elif model != "none" and quantity is None:
            notes.append("dij has an RBE, but pln names no model, so as in matRad none is applied.")
            model = "none"
    if quantity in ("effect", "BED"):
        return 1.0, quantity
    if quantity == "physicalDose" or (model == "none" and quantity is None):
        return 1.0, None
    if model != "constRBE":
        return 1.0, f"RBE-weighted dose ({model})"
    rbe = dij["RBE"].number() if dij.get("RBE") else _PROTON_RBE if modality == "protons" else 1.0
    if rbe <= 0:
        raise dij["RBE"].error("must be above 0")
    notes.append(f"RBE: the dose was multiplied by the constant {rbe:g}, so doses are in Gy (RBE).")
    return rbe, None


def _weight_limits(
    dij: Field, pln: Field, columns: int, notes: list[str]
) -> tuple[Floats, Floats] | None:
    if not _is_set(pln, "propOpt", "boundMU"):
        return None
    if "numParticlesPerMU" not in dij or not ("minMU" in dij or "maxMU" in dij):
        notes.append("boundMU is set, but dij lacks its numbers, so as in matRad it has no effect.")
        return None

    def for_each_column(key: str, default: float) -> Floats:
        values = dij[key].array().astype(float).ravel() if key in dij else np.array([default])
        if len(values) not in (1, columns) or not (values >= 0).all():
            raise dij[key].error("must be one number from 0, or one for each column")
        return np.broadcast_to(values, columns)

    unit = for_each_column("numParticlesPerMU", 1e6) / 1e6
    lowest, highest = for_each_column("minMU", 0) * unit, for_each_column("maxMU", np.inf) * unit
    if not (np.isfinite(lowest) & (lowest <= highest)).all():
        raise dij.error("has a minMU that is not finite, or is above its maxMU")
    return lowest, highest
