"""A plan on fewer voxels that keeps the objective of all, so its bounds hold for the full case."""

import math
from dataclasses import replace

import numpy as np

from beamtree.cases.arrays import Floats, Ints, Mask
from beamtree.cases.case import Case, Structure
from beamtree.cases.matrix import keep_rows
from beamtree.cases.prescription import Goal, LinearRow, Prescription
from beamtree.cases.protocol import convex_form
from beamtree.models.formulation.build import implied_bounds
from beamtree.models.formulation.terms import Terms


def sampled_relaxation(
    case: Case, prescription: Prescription, voxels: Ints
) -> tuple[Case, Prescription]:
    """Drop min_dose and max_dose outside `voxels`, and nothing else.

    A structure's mean dose is one vector over the columns, so its weight and its limit need no
    voxels. A structure stays whole if any of its terms says that it needs all voxels.
    """
    kept = np.zeros(case.dose.shape[0], dtype=bool)
    kept[voxels] = True
    prescription = convex_form(case, prescription)
    terms = [(term.region.name, term) for term in Terms(case, prescription) if term.region]
    is_robust = {name: goal.robust for name, goal in prescription.structures.items()}
    # A robust structure has a mean in each scenario, so only its limits on voxels are sampled.
    whole = {
        name
        for name, term in terms
        if term.needs_all_voxels or (is_robust[name] and not term.voxel_limit)
    }
    for name, goal in prescription.structures.items():
        own = case.structures[name].voxels
        # With its voxel of the highest minimum, no structure is empty and a target stays one.
        is_whole = name in whole or (goal.is_target and not np.any(goal.min_dose))
        kept[own if is_whole else own[np.argmax(goal.min_dose)]] = True
    place = np.cumsum(kept) - 1
    cost = np.zeros(case.dose.shape[1]) if prescription.cost is None else prescription.cost
    structures, goals, rows = {}, {}, list(prescription.rows)
    for name, goal in prescription.structures.items():
        structure = case.structures[name]
        inside = kept[structure.voxels]
        if inside.all():
            structures[name] = replace(structure, voxels=place[structure.voxels])
            goals[name] = goal
            continue
        structures[name] = Structure(place[structure.voxels[inside]])
        limits = _within(goal.min_dose, inside), _within(goal.max_dose, inside)
        goals[name] = Goal(*limits, robust=goal.robust)
        for term in (term for owner, term in terms if owner == name):
            cost = cost if term.cost is None else cost + term.cost
            if term.rows:
                matrix, costs = term.rows.matrix, term.rows.costs
                rows.append(LinearRow(matrix, costs.lower, costs.upper, f"mean dose of {name}"))
    sample = case.with_doses(
        lambda dose: keep_rows(dose, np.flatnonzero(kept)),
        structures=structures,
        voxel_position=None if case.voxel_position is None else case.voxel_position[kept],
    )
    max_intensity = _max_intensity(case, prescription)
    return sample, Prescription(
        goals, max_intensity, tuple(rows), cost, constant=prescription.constant
    )


def _within(limit: float | Floats, inside: Mask) -> float | Floats:
    return limit[inside] if isinstance(limit, np.ndarray) else limit


def _max_intensity(case: Case, prescription: Prescription) -> float | Floats | None:
    """M, or else one that the full case implies: the sample may leave a column unbounded."""
    if prescription.max_intensity is not None:
        return prescription.max_intensity
    highest = float(implied_bounds(case, prescription).max())
    return highest if 0 < highest < math.inf else None
