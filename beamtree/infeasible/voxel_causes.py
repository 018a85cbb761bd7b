"""Causes of infeasibility that show in single voxels, without solving anything."""

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats
from beamtree.cases.audit import TOLERANCE
from beamtree.cases.case import Case
from beamtree.cases.errors import shown
from beamtree.cases.prescription import Prescription
from beamtree.log.terminal import counted
from beamtree.models.formulation.terms import Terms

UNITS = "Check the units of the dose matrix, and whether it holds one fraction or the whole course."


def clashing_limits(case: Case, prescription: Prescription) -> str | None:
    """The worst pair of structures whose shared voxels have a minimum above their maximum."""
    least, most = Terms(case, prescription).voxel_limits
    voxel = int(np.argmax(least - most))
    if least[voxel] <= most[voxel]:
        return None
    target = _setter(case, prescription, "min_dose", voxel, least)
    organ = _setter(case, prescription, "max_dose", voxel, most)
    shared = np.intersect1d(case.structures[target].voxels, case.structures[organ].voxels)
    return (
        f"{shown(target)} and {shown(organ)} overlap in {counted(len(shared), 'voxel')}, where "
        f"their limits clash: min_dose {least[voxel]:g} Gy is above max_dose {most[voxel]:g} Gy. "
        "Change a limit, or give the shared voxels to one of the two."
    )


def unreached_target(case: Case, prescription: Prescription) -> str | None:
    least = Terms(case, prescription).voxel_limits[0]
    unreached = np.flatnonzero((least > 0) & (case.dose.sum(axis=1) == 0))
    if not len(unreached):
        return None
    voxel = int(unreached[0])
    name = _setter(case, prescription, "min_dose", voxel, least)
    count = int(np.isin(unreached, case.structures[name].voxels).sum())
    return (
        f"No beam reaches {counted(count, 'voxel')} of {shown(name)}, so its min_dose cannot be "
        f"met (the first is row {voxel + 1} of the dose matrix, counted from 1). Check the "
        "structure's outline against the dose grid and the field sizes."
    )


def weak_intensity(case: Case, prescription: Prescription, beams: int) -> str | None:
    """A voxel that falls short of its minimum with all beams, or its best `beams`, at M."""
    least = Terms(case, prescription).voxel_limits[0]
    voxels = np.flatnonzero(least > 0)
    if prescription.max_intensity is None or not len(voxels):
        return None
    by_beam = sparse.eye_array(case.beam_count, format="csr")[case.beamlet_beam]
    doses = np.sort((case.dose @ by_beam)[voxels].toarray() * prescription.max_intensity)
    if not doses[:, -1].all():  # no intensity helps a voxel that a pool of apertures misses
        return None
    for count in case.beam_count, beams:
        highest = doses[:, -count:].sum(axis=1)
        worst = int(np.argmax(least[voxels] - highest))
        if highest[worst] < least[voxels[worst]] - TOLERANCE:
            name = _setter(case, prescription, "min_dose", int(voxels[worst]), least)
            fact = (
                f"a voxel of {shown(name)} gets at most {highest[worst]:.3g} Gy of the "
                f"{least[voxels[worst]]:g} Gy it needs"
            )
            if count == case.beam_count:
                return f"max_intensity is too small: from all beams together, {fact}. {UNITS}"
            return (
                f"Too few beams: from any {counted(count, 'beam')} at max_intensity, {fact}. "
                "Raise max_beams, or max_intensity."
            )
    return None


def _setter(case: Case, prescription: Prescription, key: str, voxel: int, limits: Floats) -> str:
    """The first structure that gives the voxel its limit."""
    return next(
        name
        for name, goal in prescription.structures.items()
        if np.any((case.structures[name].voxels == voxel) & (getattr(goal, key) == limits[voxel]))
    )
