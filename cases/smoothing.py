"""A cost on the differences between the intensities of adjacent beamlets."""

import numpy as np
from scipy import sparse

from beamtree.cases.case import Case
from beamtree.cases.checks import as_weight
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import LinearRow, Penalty

_GAP = 1.5  # of a beam's usual step: beamlets further apart have a hole between them


def smoothing(case: Case, squared: float = 0.0, absolute: float = 0.0) -> LinearRow:
    """Rows that cost `squared`·Σ(x_i − x_j)² + `absolute`·Σ|x_i − x_j|.

    The sums are over the beamlets of each beam that are adjacent, along the leaves or across them.
    """
    squared, absolute = as_weight(squared, "its weight"), as_weight(absolute, "its weight")
    if case.beamlet_position is None:
        raise InputError("the case has no beamlet positions, so it is not known which are adjacent")
    pairs = [np.empty((2, 0), np.intp)]
    for beam in np.unique(case.beamlet_beam):
        columns = np.flatnonzero(case.beamlet_beam == beam)
        for along, across in (points := case.beamlet_position[columns].round(3).T), points[::-1]:
            order = np.lexsort((along, across))
            steps, is_in_line = np.diff(along[order]), np.diff(across[order]) == 0
            if not steps[is_in_line].all():
                raise InputError(
                    f"beam {beam + 1} has several columns at one position, as proton spots do"
                )
            if is_in_line.any():
                at = np.flatnonzero(is_in_line & (steps <= _GAP * np.median(steps[is_in_line])))
                pairs.append(columns[order[np.stack([at, at + 1])]])
    ends = np.concatenate(pairs, axis=1)
    if not (count := ends.shape[1]):
        raise InputError("no two beamlets are adjacent")
    entries = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends.ravel())
    linear = Penalty(0.0, absolute) if absolute else None
    return LinearRow(
        sparse.csr_array(entries, shape=(count, case.dose.shape[1])),
        name="smoothing",
        squared_deviation=Penalty(0.0, squared) if squared else None,
        underdose=linear,
        overdose=linear,
    )
