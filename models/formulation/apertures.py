"""The apertures that an SBRT plan chooses from: for each beam, a few shapes of the leaves."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Prescription
from beamtree.models.formulation.build import target_voxels
from beamtree.models.formulation.terms import summed_dose
from beamtree.models.numeric.sparse import ByColumn

_MISSING = -1
_DECIMALS = 3  # of a millimetre: positions that agree this far are the same
_GAP = 1.5  # a step of more beamlet widths than this skips a beamlet


@dataclass(frozen=True, eq=False)
class Aperture:
    """One run of beamlets, or none, in each leaf row of a beam."""

    beam: int
    kind: str
    columns: Ints  # the open beamlets
    leaves: Floats  # for each open row, in mm: its centre, and its left and right leaf's tip


class LeafRows:
    """A case's beamlets, in order along the leaf rows of all its beams."""

    def __init__(self, case: Case) -> None:
        self._position = _positions(case)
        order = np.lexsort((*self._position.T, case.beamlet_beam))
        beam, (along, across) = case.beamlet_beam[order], self._position[order].T
        starts_row = np.append(True, (np.diff(beam) != 0) | (np.diff(across) != 0))
        step = np.where(starts_row, np.inf, np.diff(along, prepend=0.0))
        if not step.all():
            at = int(step.argmin())
            raise InputError(
                f"SBRT apertures need one beamlet at each position, but beam {beam[at] + 1} has "
                f"several at ({along[at]:g}, {across[at]:g}) mm, as proton spots do"
            )
        self._width = 0.0 if starts_row.all() else float(step.min())
        row = np.cumsum(starts_row) - 1
        slot = np.cumsum(1 + (step > _GAP * self._width))  # a gap of any width takes one slot
        slot -= slot[starts_row][row]
        self._beam = beam[starts_row]
        self._grid = np.full((row[-1] + 1, slot.max() + 1), _MISSING)
        self._grid[row, slot] = order

    def best_apertures(self, scores: Floats, kind: str) -> list[Aperture]:
        """The best aperture of each beam that has a beamlet with a positive score."""
        starts, stops = best_runs(np.where(self._grid == _MISSING, -np.inf, scores[self._grid]))
        rows = np.flatnonzero(stops > starts)
        grid, starts, stops, beams = self._grid[rows], starts[rows], stops[rows], self._beam[rows]
        slots, each = np.arange(grid.shape[1]), np.arange(len(rows))
        is_open = (starts[:, None] <= slots) & (slots < stops[:, None])
        left, centre = self._position[grid[each, starts]].T
        right = self._position[grid[each, stops - 1], 0]
        leaves = np.column_stack([centre, left - self._width / 2, right + self._width / 2])
        edges = np.flatnonzero(np.diff(beams, prepend=-1, append=-1))
        return [
            Aperture(int(beams[a]), kind, grid[a:b][is_open[a:b]], leaves[a:b])
            for a, b in pairwise(edges)
        ]


def best_runs(scores: Floats) -> tuple[Ints, Ints]:
    """Start and stop of each row's run with the largest sum: empty unless that is positive.

    Kadane's scan, of all rows at once. No run crosses a score of minus infinity.
    """
    start, best_start, best_stop = np.zeros((3, len(scores)), np.intp)
    total, best = np.zeros((2, len(scores)))
    for at, score in enumerate(scores.T):
        start[total <= 0] = at
        total = np.maximum(total, 0) + score
        better = total > best
        best[better], best_start[better], best_stop[better] = total[better], start[better], at + 1
    return best_start, best_stop


def make_apertures(case: Case, prescription: Prescription, penalty: float) -> list[Aperture]:
    """The pool at λ̄ = `penalty`, by beam. An organ is a prescribed structure that is no target."""
    rows = LeafRows(case)
    organs = [name for name, goal in prescription.structures.items() if not goal.is_target]
    sets = [target_voxels(case, prescription), *(case.structures[name].voxels for name in organs)]
    gain, *harms = (summed_dose(case.dose, voxels) for voxels in sets)
    kinds = [
        ("beam's-eye view", gain),
        ("spares all organs", gain - penalty * sum(harms)),
        *((f"spares {name}", gain - penalty * h) for name, h in zip(organs, harms, strict=True)),
    ]
    distinct: dict[bytes, Aperture] = {}
    for kind, scores in kinds:
        for aperture in rows.best_apertures(scores, kind):
            distinct.setdefault(aperture.columns.tobytes(), aperture)
    if not distinct:
        raise InputError("there are no SBRT apertures: no beamlet reaches the target")
    return sorted(distinct.values(), key=lambda aperture: aperture.beam)


def opening_matrix(apertures: list[Aperture], beamlets: int) -> ByColumn:
    """Beamlets × apertures: 1 where the aperture opens the beamlet."""
    rows = np.concatenate([aperture.columns for aperture in apertures])
    starts = np.cumsum([0, *(len(aperture.columns) for aperture in apertures)])
    return sparse.csc_array((np.ones(len(rows)), rows, starts), shape=(beamlets, len(apertures)))


def on_apertures(
    case: Case, prescription: Prescription, apertures: list[Aperture]
) -> tuple[Case, Prescription]:
    """The same plan with apertures as its columns. M then bounds each aperture."""
    opening = opening_matrix(apertures, case.dose.shape[1])
    pooled = case.with_doses(
        lambda dose: dose @ opening,
        beamlet_beam=np.array([aperture.beam for aperture in apertures]),
        beamlet_position=None,
        source_columns=None,
        source_column_count=None,
    )
    return pooled, prescription.in_columns(opening)


def _positions(case: Case) -> Floats:
    if case.modality not in (None, "photons"):
        raise InputError(
            f"SBRT apertures are shaped by a photon collimator; this case has {case.modality}"
        )
    if case.beamlet_position is None:
        raise InputError("SBRT apertures need beamlet positions, and this case has none")
    return case.beamlet_position.round(_DECIMALS) + 0.0  # adding 0 turns -0 into 0
