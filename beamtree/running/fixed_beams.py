"""The best intensities of given beams."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats
from beamtree.bnb.limits import Clock
from beamtree.cases.audit import audit
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Prescription
from beamtree.cases.protocol import convex_form
from beamtree.cases.sampling import keep_beams
from beamtree.models.elastic import closest_plan
from beamtree.models.formulation.build import build_model
from beamtree.models.ideal import solve_with_all_beams


def best_intensities(
    case: Case,
    prescription: Prescription,
    beams: tuple[int, ...],
    or_closest: bool,
    clock: Clock | None = None,
) -> Floats | None:
    """The exact optimum of these beams. If they have no plan, None or the closest to one."""
    clock, prescription = clock or Clock(), convex_form(case, prescription)
    kept = np.array(beams) - 1
    is_open = np.isin(case.beamlet_beam, kept)
    if not is_open.any():
        raise InputError("these beams have no columns")
    most = prescription.max_intensity
    part = keep_beams(case, kept)
    prescription = replace(
        prescription.in_columns(sparse.eye_array(len(is_open), format="csc")[:, is_open]),
        max_intensity=most[kept] if isinstance(most, np.ndarray) else most,
    )
    model, x = build_model(part, prescription, len(kept), clock=clock), np.zeros(len(is_open))
    relaxation = solve_with_all_beams(model, clock)
    if relaxation.solution:
        x[is_open] = relaxation.solution.x[: part.dose.shape[1]]
    elif relaxation.bound < model.ceiling:
        raise InputError("these beams could not be optimised: check the scale of the doses")
    elif not (or_closest or model.assumes_ceiling):
        return None
    elif closest := closest_plan(part, prescription, clock):
        if model.assumes_ceiling and audit(part, prescription, closest.intensity).feasible:
            raise InputError("these beams meet the limits only at a vast cost: give max_intensity")
        if not or_closest:
            return None
        x[is_open] = closest.intensity
    else:
        return None
    return x
