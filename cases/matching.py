"""The same columns in two cases that were made from one source."""

import numpy as np

from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError

_SAME_DIRECTION = 1e-5  # between unit vectors
_SAME_POSITION = 1e-3  # mm


def matching_columns(part: Case, whole: Case) -> Ints:
    """For each column of `part`, the same column of `whole`. Their voxels may differ."""
    (own, count), (available, whole_count) = _source(part), _source(whole)
    if count != whole_count:
        raise InputError(
            f"its case comes from data with {count:,} columns, and this case from data with "
            f"{whole_count:,}"
        )
    place = np.full(count, -1)
    place[available] = np.arange(len(available))
    columns: Ints = place[own]
    if columns.min() < 0:
        beam = part.beamlet_beam[columns.argmin()] + 1
        raise InputError(f"its beam {beam} has columns that this case lacks")
    directions = whole.beam_directions[whole.beamlet_beam[columns]]
    _check_same(part.beam_directions[part.beamlet_beam], directions, _SAME_DIRECTION, "beam angle")
    if part.beamlet_position is not None and whole.beamlet_position is not None:
        positions = whole.beamlet_position[columns]
        _check_same(part.beamlet_position, positions, _SAME_POSITION, "beamlet position")
    return columns


def _source(case: Case) -> tuple[Ints, int]:
    if case.source_columns is None or case.source_column_count is None:
        return np.arange(case.dose.shape[1]), case.dose.shape[1]
    return case.source_columns, case.source_column_count


def _check_same(own: Floats, other: Floats, tolerance: float, what: str) -> None:
    differs = np.abs(own - other).max(axis=1) > tolerance
    if differs.any():
        raise InputError(f"its column {differs.argmax() + 1} has another {what} in this case")
