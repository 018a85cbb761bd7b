"""Which dose limits must give, and by how much, as a sentence."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from beamtree.bnb.arrays import Ints
from beamtree.bnb.limits import Clock, Stopped
from beamtree.cases.audit import TOLERANCE, audit
from beamtree.cases.case import Case
from beamtree.cases.errors import shown
from beamtree.cases.prescription import Prescription
from beamtree.cases.sampling import sample_voxels
from beamtree.models.elastic import ClosestPlan, Concession, closest_plan
from beamtree.models.formulation.sample import sampled_relaxation

# The elastic LP has many tight rows, and on a large case takes far longer than a search.
_PATIENCE_SECONDS = 30.0
_STEP = 300  # voxels: of each structure at first, then for each broken limit


def remedy(case: Case, prescription: Prescription, clock: Clock) -> str:
    """With a space before it, or empty if nothing was found in time.

    The elastic LP is solved on a growing sample, so there is an answer if time runs out.
    """
    patience, sentence = _Patience(clock), ""
    voxels = _first_voxels(case, prescription)
    with suppress(Stopped):
        while True:
            patience.check()
            sample, relaxed = sampled_relaxation(case, prescription, voxels)
            relaxed = replace(relaxed, max_intensity=prescription.max_intensity)
            if (closest := closest_plan(sample, relaxed, patience)) is None:
                return ""
            changes = _listed(closest.concessions)
            if not len(more := _worst_voxels(case, prescription, closest, voxels)):
                opening = "The least change in sum that lets all beams together meet them"
                return changes and f" {opening}: {changes}."
            sentence = changes and (
                f" A sample of {sample.dose.shape[0]:,} voxels needs this change, and all voxels "
                f"need at least as much in sum: {changes}."
            )
            voxels = np.union1d(voxels, more)
    return sentence


class _Patience(Clock):
    """Expires after a while, or with the run's own clock."""

    def __init__(self, run: Clock) -> None:
        super().__init__(_PATIENCE_SECONDS)
        self._run = run

    @property
    def expired(self) -> bool:
        return super().expired or self._run.expired


def _first_voxels(case: Case, prescription: Prescription) -> Ints:
    whole = [
        case.structures[name].voxels
        for name, goal in prescription.structures.items()
        if goal.max_mean_dose < math.inf  # on a part, it becomes a row that cannot give
    ]
    return np.concatenate([sample_voxels(case, _STEP), *whole])


def _worst_voxels(case: Case, prescription: Prescription, plan: ClosestPlan, known: Ints) -> Ints:
    """The hottest or coldest new voxels of each limit that is broken by more than it gives."""
    given = {(each.structure, each.limit): abs(each.change) for each in plan.concessions}
    checked = audit(case, prescription, plan.intensity)
    worst = [np.empty(0, np.intp)]
    for broken in checked.violations:
        if broken.excess > given.get((broken.structure or "", broken.limit), 0.0) + TOLERANCE:
            new = np.setdiff1d(broken.voxels, known)
            coldest_first = new[np.argsort(checked.dose[new])]
            worst.append(coldest_first[:: 1 if broken.limit == "min_dose" else -1][:_STEP])
    return np.concatenate(worst)


def _listed(concessions: list[Concession]) -> str:
    # Rounded up, so that the printed change is enough.
    return "; ".join(
        f"{'raise' if each.change > 0 else 'lower'} {each.limit} of {shown(each.structure)} "
        f"by {math.ceil(100 * abs(each.change)) / 100:g} Gy"
        for each in concessions
    )
