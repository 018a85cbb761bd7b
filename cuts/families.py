"""Valid inequalities, written as a user would. docs/cuts.md has the proofs.

The first line of each docstring is shown to users.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.rows import Cut
from beamtree.models.view import BeamView, ProblemView

# Cuts in one round. Below the root, more cost more time than they save nodes.
_MOST_AT_THE_ROOT, _MOST_BELOW = 10, 1
_LEAST_VIOLATION = 0.01  # as a part of the voxel's limit


def beam_dose(node: BeamView) -> Iterator[Cut]:
    """No beam alone gives a voxel more than its upper limit, times the beam's y."""
    beams = node.y.nonzero()[0]
    parts = _parts_of_limits(node.beam_doses.T[beams], node.max_dose)
    chosen = _most_violated(node, parts.max(axis=1, initial=0) - node.y[beams])
    return _beam_dose_cuts(node, beams[chosen], parts[chosen].argmax(axis=1))


def beam_dose_up_front(problem: ProblemView) -> Iterator[Cut]:
    """Beam-dose cuts at the voxel where each column comes nearest to an upper limit."""
    case, limits = problem.case, problem.max_dose
    reach = _parts_of_limits(problem.max_beam_doses.T, limits)
    for beam in range(case.beam_count):
        own = case.dose[:, case.beamlet_beam == beam].T.toarray()
        voxels = np.unique(_parts_of_limits(own, limits).argmax(axis=1))
        voxels = voxels[reach[beam, voxels] > 1]  # elsewhere, x ≤ M·y says as much
        yield from _beam_dose_cuts(problem, np.full(len(voxels), beam), voxels)


def target_cover(node: BeamView) -> Iterator[Cut]:
    """A target voxel gets its minimum, with no beam counted for more than that times its y."""
    lowest, reach, doses, y = node.min_dose, node.max_beam_doses, node.beam_doses, node.y
    target, beams = (lowest > 0).nonzero()[0], y.nonzero()[0]
    needed = lowest[target]
    counted = np.minimum(reach.T[beams].take(target, axis=1), needed)
    counted *= y[beams, None]
    np.minimum(counted, doses.T[beams].take(target, axis=1), out=counted)
    voxels = target[_most_violated(node, 1 - counted.sum(axis=0) / needed)]
    for voxel, row in zip(voxels.tolist(), node.dose_rows(voxels), strict=True):
        caps = np.minimum(reach[voxel], lowest[voxel])
        in_b = doses[voxel] < caps * y
        on_x = row * in_b[node.case.beamlet_beam]
        yield Cut(caps * ~in_b, x=on_x, lower=lowest[voxel], valid=True, name="target-cover")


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


def _beam_dose_cuts(problem: ProblemView, beams: Ints, voxels: Ints) -> Iterator[Cut]:
    limits, column_beam = problem.max_dose, problem.case.beamlet_beam
    for beam, voxel, row in zip(beams, voxels, problem.dose_rows(voxels), strict=True):
        own = row * (column_beam == beam)
        yield Cut({beam: -limits[voxel]}, x=own, upper=0, valid=True, name="beam-dose")


def _parts_of_limits(doses: Floats, limits: Floats) -> Floats:
    """Each voxel's column over its limit. 0 where that is infinite, or 0, which bounds enforce."""
    return doses / np.where(limits > 0, limits, np.inf)


def _most_violated(node: BeamView, violations: Floats) -> Ints:
    violated = (violations > _LEAST_VIOLATION).nonzero()[0]
    most = _MOST_BELOW if node.depth else _MOST_AT_THE_ROOT
    return violated[(-violations[violated]).argsort(kind="stable")[:most]]
