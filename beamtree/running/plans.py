"""From a solver's intensities to a Plan that has been checked without the solver."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from beamtree.bnb.arrays import Floats
from beamtree.cases.audit import audit
from beamtree.cases.case import Case
from beamtree.cases.prescription import Prescription
from beamtree.models.formulation.build import target_voxels
from beamtree.problem import Problem
from beamtree.result import Plan
from beamtree.sbrt import AperturePool

_AT_BOUND = 1 - 1e-6


def checked_plan(
    problem: Problem,
    pool: AperturePool | None,
    x: Floats,
    on: Iterable[int] = (),
    bounded: bool = True,
) -> Plan:
    """`x` starts with the searched columns. The beams `on`, from 1, are listed even with no dose.

    The ideal plan is not `bounded` by M.
    """
    searched = pool or problem
    case, prescription = searched.case, searched.prescription
    prescription = prescription if bounded else replace(prescription, max_intensity=None)
    x = x[: case.dose.shape[1]]
    checked = audit(case, prescription, x)
    intensity = x
    if pool and checked.feasible:  # M bounds each aperture, not a beamlet's sum over apertures
        intensity = pool.expand(x)
        checked = audit(problem.case, replace(problem.prescription, max_intensity=None), intensity)
    if not checked.feasible:
        raise RuntimeError(f"a plan failed its check: {checked.violations[0]}")
    used = set((case.beamlet_beam[x > 0] + 1).tolist())
    idle = set(on) - used
    return Plan(
        objective=checked.objective,
        beams=tuple(sorted(used | idle)),
        intensity=intensity,
        dose=checked.dose,
        shares=target_shares(case, prescription, x),
        at_max_intensity=_count_at_bound(case, prescription, x),
        apertures=tuple(pool.used(x)) if pool else (),
        idle_beams=tuple(sorted(idle)),
    )


def target_shares(case: Case, prescription: Prescription, x: Floats) -> Floats:
    in_target = np.bincount(target_voxels(case, prescription), minlength=case.dose.shape[0])
    given = np.bincount(case.beamlet_beam, (in_target @ case.dose) * x, case.beam_count)
    shares: Floats = 100 * given / (given.sum() or 1.0)
    return shares


def _count_at_bound(case: Case, prescription: Prescription, x: Floats) -> int:
    if prescription.max_intensity is None:
        return 0
    most = np.broadcast_to(prescription.max_intensity, case.beam_count)[case.beamlet_beam]
    return int(np.sum(x >= _AT_BOUND * most))
