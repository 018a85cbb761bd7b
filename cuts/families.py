"""Valid inequalities, written as a user would. docs/cuts.md has the proofs.

The first line of each docstring is shown to users.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import sparse

from bnb.arrays import Floats, Ints
from bnb.rows import Cut
from cases.case import Case
from models.view import BeamView, ProblemView

_MOST_CUTS = 10  # in one round
_LEAST_VIOLATION = 0.01  # as a part of the voxel's limit


def beam_dose(node: BeamView) -> Iterator[Cut]:
    """No beam alone gives a voxel more than its upper limit, times the beam's y."""
    limits = node.max_dose
    excess = _parts_of_limits(_dose_by_beam(node.case, node.x), limits) - node.y
    beams = _most_violated(excess.max(axis=0))
    return _beam_dose_cuts(node.case, limits, beams, excess.argmax(axis=0)[beams])


def beam_dose_up_front(problem: ProblemView) -> Iterator[Cut]:
    """Beam-dose cuts at the voxel where each column comes nearest to an upper limit."""
    case, limits = problem.case, problem.max_dose
    reach = _parts_of_limits(_dose_by_beam(case, problem.max_intensity), limits)
    for beam in range(case.beam_count):
        own = case.dose[:, case.beamlet_beam == beam].toarray()
        voxels = np.unique(_parts_of_limits(own, limits).argmax(axis=0))
        voxels = voxels[reach[voxels, beam] > 1]  # elsewhere, x ≤ M·y says as much
        yield from _beam_dose_cuts(case, limits, np.full(len(voxels), beam), voxels)


def target_cover(node: BeamView) -> Iterator[Cut]:
    """A target voxel gets its minimum, with no beam counted for more than that times its y."""
    case, target = node.case, np.flatnonzero(node.min_dose)
    needed = node.min_dose[target]
    caps = np.minimum(_dose_by_beam(case, node.max_intensity)[target], needed[:, None])
    by_x, by_y = _dose_by_beam(case, node.x)[target], caps * node.y
    chosen = _most_violated(1 - np.minimum(by_x, by_y).sum(axis=1) / needed)
    for k, row in zip(chosen, case.dose[target[chosen]].toarray(), strict=True):
        in_b = by_x[k] < by_y[k]
        yield Cut(
            _terms(caps[k] * ~in_b),
            x=_terms(row * in_b[case.beamlet_beam]),
            lower=needed[k],
            valid=True,
            name="target-cover",
        )


def tightened_linking(problem: ProblemView) -> Iterator[Cut]:
    """The model's own x ≤ M·y as cuts, for the checker.

    A bound of 0 is left out: it says that a column is useless, not that it cannot be used.
    """
    for column, beam in enumerate(problem.case.beamlet_beam):
        if most := problem.max_intensity[column]:
            yield Cut({beam: -most}, x={column: 1}, upper=0, valid=True, name="linking")


SEPARATORS: dict[str, Callable[[BeamView], Iterable[Cut]]] = {
    "beam-dose": beam_dose,
    "target-cover": target_cover,
}
UP_FRONT: dict[str, Callable[[ProblemView], Iterable[Cut]]] = {"beam-dose": beam_dose_up_front}


def _beam_dose_cuts(case: Case, limits: Floats, beams: Ints, voxels: Ints) -> Iterator[Cut]:
    for beam, voxel, row in zip(beams, voxels, case.dose[voxels].toarray(), strict=True):
        own = _terms(row * (case.beamlet_beam == beam))
        yield Cut({beam: -limits[voxel]}, x=own, upper=0, valid=True, name="beam-dose")


def _dose_by_beam(case: Case, intensity: Floats) -> Floats:
    """At [voxel, beam]. Entries of `intensity` past the case's columns are helpers' and ignored."""
    used = np.flatnonzero(intensity[: len(case.beamlet_beam)])
    shape = (len(case.beamlet_beam), case.beam_count)
    spread = sparse.csc_array((intensity[used], (used, case.beamlet_beam[used])), shape=shape)
    dose: Floats = (case.dose @ spread).toarray()
    return dose


def _parts_of_limits(dose: Floats, limits: Floats) -> Floats:
    """Each row over its limit. 0 where that is infinite, or 0, which column bounds enforce."""
    return dose / np.where(limits > 0, limits, np.inf)[:, None]


def _most_violated(violations: Floats) -> Ints:
    worst = np.argsort(-violations, kind="stable")[:_MOST_CUTS]
    return worst[violations[worst] > _LEAST_VIOLATION]


def _terms(coefficients: Floats) -> dict[int, float]:
    indices = np.flatnonzero(coefficients)
    return dict(zip(indices.tolist(), coefficients[indices].tolist(), strict=True))
