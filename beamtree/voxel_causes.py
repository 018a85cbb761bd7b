"""Causes of infeasibility that show in single voxels, without solving anything."""

import numpy as np

from bnb.arrays import Floats
from cases.case import Case
from cases.errors import shown
from cases.prescription import Prescription
from models.formulation import voxel_limits


def clashing_limits(case: Case, prescription: Prescription) -> str | None:
    """The worst pair of structures whose shared voxels have a minimum above their maximum."""
    least, most = voxel_limits(case, prescription)
    voxel = int(np.argmax(least - most))
    if least[voxel] <= most[voxel]:
        return None
    target = _setter(case, prescription, "min_dose", voxel, least)
    organ = _setter(case, prescription, "max_dose", voxel, most)
    shared = np.intersect1d(case.structures[target].voxels, case.structures[organ].voxels)
    return (
        f"{shown(target)} and {shown(organ)} overlap in {_voxels(len(shared))}, where their limits "
        f"clash: min_dose {least[voxel]:g} Gy is above max_dose {most[voxel]:g} Gy. Change a "
        "limit, or give the shared voxels to one of the two."
    )


def unreached_target(case: Case, prescription: Prescription) -> str | None:
    least = voxel_limits(case, prescription)[0]
    unreached = np.flatnonzero((least > 0) & (case.dose.sum(axis=1) == 0))
    if not len(unreached):
        return None
    voxel = int(unreached[0])
    name = _setter(case, prescription, "min_dose", voxel, least)
    count = int(np.isin(unreached, case.structures[name].voxels).sum())
    return (
        f"No beam reaches {_voxels(count)} of {shown(name)}, so its min_dose cannot be met (the "
        f"first is row {voxel + 1} of the dose matrix, counted from 1). Check the structure's "
        "outline against the dose grid and the field sizes."
    )


def weak_intensity(case: Case, prescription: Prescription) -> str:
    """How M fails, as a clause, given that it does."""
    least = voxel_limits(case, prescription)[0]
    by_beam = np.broadcast_to(np.asarray(prescription.max_intensity), case.beam_count)
    highest = case.dose @ by_beam[case.beamlet_beam]
    voxel = int(np.argmax(least - highest))
    if highest[voxel] >= least[voxel]:
        return "under it, even all beams cannot meet the limits"
    name = _setter(case, prescription, "min_dose", voxel, least)
    return (
        f"with all beams at full intensity, a voxel of {shown(name)} gets {highest[voxel]:.3g} Gy "
        f"of the {least[voxel]:g} Gy it needs"
    )


def _setter(case: Case, prescription: Prescription, key: str, voxel: int, limits: Floats) -> str:
    """The first structure that gives the voxel its limit."""
    return next(
        name
        for name, goal in prescription.structures.items()
        if np.any((case.structures[name].voxels == voxel) & (getattr(goal, key) == limits[voxel]))
    )


def _voxels(count: int) -> str:
    return f"{count:,} voxel{'s' * (count > 1)}"
