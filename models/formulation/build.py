"""From a case and a prescription to a Model."""

import math

import numpy as np
from scipy import sparse

from bnb.arrays import Floats, Ints
from cases.case import Case
from cases.errors import InputError
from cases.prescription import Prescription
from models.formulation.terms import Terms, mean_dose
from models.model import NO_BEAM, Model
from models.numeric.sparse import ByColumn, column_peaks, least_ratios

BOUNDLESS = 1e5
_MOST_GRAY = 1e13  # from one column; HiGHS refuses a coefficient not much larger


def build_model(
    case: Case,
    prescription: Prescription,
    max_beams: int,
    tighten: bool = True,
    keep_idle: bool = False,
) -> Model:
    """The MIP. With `tighten`, a column's bound is the least that M and the dose limits allow.

    A column that reaches no target is then closed, unless `keep_idle`: a cut on x may need it.
    """
    implied = implied_bounds(case, prescription, keep_idle)
    most = implied
    if prescription.max_intensity is not None:
        given = np.broadcast_to(prescription.max_intensity, case.beam_count)[case.beamlet_beam]
        most = np.minimum(given, implied) if tighten else given.astype(float)
    if (is_boundless := most > _MOST_GRAY / np.maximum(column_peaks(case.dose), 1e-100)).any():
        column = int(is_boundless.argmax())
        raise InputError(
            f"no dose limit bounds the intensity of column {column + 1} (beam "
            f"{case.beamlet_beam[column] + 1}): give max_intensity a realistic value, or "
            "a max_dose to a structure that it reaches"
        )
    return _assemble(case, prescription, most, max_beams)


def build_ideal_model(case: Case, prescription: Prescription) -> Model:
    """All beams and no M. A column that no limit bounds stops at `BOUNDLESS` Gy."""
    peaks = column_peaks(case.dose)
    most = np.minimum(implied_bounds(case, prescription), BOUNDLESS / np.where(peaks, peaks, 1.0))
    return _assemble(case, prescription, most, case.beam_count)


def voxel_limits(case: Case, prescription: Prescription) -> tuple[Floats, Floats]:
    """C and U for every voxel: the strictest over its structures; 0 and infinity by default."""
    least, most = np.zeros(case.dose.shape[0]), np.full(case.dose.shape[0], math.inf)
    for name, goal in prescription.structures.items():
        voxels = case.structures[name].voxels
        least[voxels] = np.maximum(least[voxels], goal.min_dose)
        most[voxels] = np.minimum(most[voxels], goal.max_dose)
    return least, most


def target_voxels(case: Case, prescription: Prescription) -> Ints:
    targets = [name for name, goal in prescription.structures.items() if goal.is_target]
    return np.unique(np.concatenate([case.structures[name].voxels for name in targets]))


def implied_bounds(case: Case, prescription: Prescription, keep_idle: bool = False) -> Floats:
    """The intensity at which a column alone breaks a limit; 0 for one that can do no good."""
    dose = case.dose
    allowed = voxel_limits(case, prescription)[1]
    bounds = least_ratios(dose, allowed)
    capped = [(row.coefficients, row.upper) for row in prescription.rows]
    for name, goal in prescription.structures.items():
        # A tail's mean is no lower than the whole structure's.
        cap = min([goal.max_mean_dose, *(tail.dose for tail in goal.hot_tails)])
        if cap < math.inf:
            structure = case.structures[name]
            capped.append((mean_dose(case, structure), cap))
    for coefficients, cap in capped:
        if coefficients.min() >= 0:
            reached = coefficients > 0
            bounds[reached] = np.minimum(bounds[reached], max(cap, 0) / coefficients[reached])

    useful = _summed_dose(case, target_voxels(case, prescription)) > 0
    for row in prescription.rows:
        useful |= row.coefficients != 0
    if prescription.cost is not None:
        useful |= prescription.cost < 0
    if keep_idle:
        useful |= np.isfinite(bounds) | (prescription.max_intensity is not None)
    return np.where(useful, bounds, 0.0)


def _assemble(case: Case, prescription: Prescription, most: Floats, max_beams: int) -> Model:
    least, allowed = voxel_limits(case, prescription)
    terms = Terms(case, most, np.minimum(allowed, np.asarray(case.dose @ most)))
    for name, goal in prescription.structures.items():
        terms.add_goal(case.structures[name], goal)
    terms.add_own(prescription)
    cost, most = terms.cost, terms.most
    helpers = len(cost) - case.dose.shape[1]
    model = Model(
        matrix=_widened(case.dose, helpers + case.beam_count),
        lower=np.where(least > 0, least, -math.inf),
        upper=allowed,
        cost=cost,
        most=most,
        owner=np.append(case.beamlet_beam, np.full(helpers, NO_BEAM)),
        beams=case.beam_count,
        max_beams=max_beams,
        voxels=case.dose.shape[0],
        target_dose=np.pad(_summed_dose(case, target_voxels(case, prescription)), (0, helpers)),
        max_objective=min(terms.max_objective, float(cost[cost > 0] @ most[cost > 0])),
    )
    return model.with_lazy_rows(*terms.rows(model.matrix.shape[1])) if terms.has_rows else model


def _summed_dose(case: Case, voxels: Ints) -> Floats:
    dose: Floats = np.bincount(voxels, minlength=case.dose.shape[0]).astype(float) @ case.dose
    return dose


def _widened(dose: ByColumn, more: int) -> ByColumn:
    """With empty columns at the end, and no copy of the entries."""
    starts = np.pad(dose.indptr, (0, more), mode="edge")
    shape = (dose.shape[0], dose.shape[1] + more)
    return sparse.csc_array((dose.data, dose.indices, starts), shape=shape)
