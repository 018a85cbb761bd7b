"""The project's tolerances. The audit, the checker and the solver all judge by these.

Each follows from the problem alone, never from the plan that is judged, and means the same in any
unit of intensity. The solver keeps within `SOLVER_SHARE` of each, so that rounding cannot make it
and a later check disagree. docs/proofs.md states them in words.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.cases.prescription import Prescription

DOSE = 1e-5  # Gy, for a limit on a voxel, a mean, a tail, an excess or a gEUD
MAX_INTENSITY = 1e-6  # as a part of M
BEAM_ROW = 1e-5  # for a row on y alone, as a part of a coefficient that counts
OBJECTIVE = 1e-6  # as a part of the objective or bound that is claimed
COST = 1e-9  # as a part of a plan's stated cost, which is only a sum
UNDERCUT = 1e-4  # as a part of a plan's cost: the most that it may gain from the other tolerances
SOLVER_SHARE = 0.1

_WIDEST_RANGE = 1e3  # a big M counts as this many times an ordinary coefficient, and no more
_ROUNDING = 1e-13  # as a part of the largest number in a sum
_FAINT = 1e-9  # as a part of the case's largest entry: a column below it gives no dose to speak of


def intensity_units(dose: Any) -> Floats:
    """For each column of a sparse dose matrix, the intensity that gives its hottest voxel 1 Gy.

    A column that gives no dose has no unit of its own, and gets the strictest one of the case.
    """
    peaks = np.asarray(dose.max(axis=0).toarray(), float).ravel()
    highest = peaks.max(initial=0.0) or 1.0
    return np.asarray(1 / np.where(peaks > _FAINT * highest, peaks, highest))


def row_units(matrix: Any, units: Floats) -> Floats:
    """What 1 Gy is worth in each row on x, given the `intensity_units` of the matrix's columns.

    It is the Euclidean norm of the sizes |a_j|·unit_j. Each size is first cut down to 1,000 times
    their lower median, so that one huge term cannot hide a violation by the others.
    """
    rows = sparse.csr_array(matrix)
    count, sizes = rows.shape[0], np.abs(rows.data) * units[rows.indices]
    row = np.repeat(np.arange(count), np.diff(rows.indptr))[sizes > 0]
    sizes, lengths = sizes[sizes > 0], np.bincount(row, minlength=count)
    middle = np.cumsum(lengths) - lengths + (lengths - 1) // 2
    median = sizes[np.lexsort((sizes, row))][middle[row]]
    capped = np.minimum(sizes, _WIDEST_RANGE * median)
    return np.sqrt(np.bincount(row, capped * capped, count))


def row_tolerances(matrix: Any, units: Floats) -> Floats:
    """By how much each of a user's own rows may miss its limits, in the row's own unit."""
    return DOSE * row_units(matrix, units)


def cut_tolerance(on_y: ArrayLike, on_x: ArrayLike = (), units: ArrayLike = ()) -> float:
    """By how much a cut may miss its limits. `units` belong to the coefficients `on_x`.

    A plan's y is exact, so beside terms in x those in y earn no more than their rounding.
    """
    sizes, values = np.abs(np.asarray(on_y, float)), np.asarray(on_x, float)
    rounding = _ROUNDING * float(sizes.max(initial=0.0))
    if values.any():
        return float(row_tolerances(values[None], np.asarray(units, float))[0]) + rounding
    return max(BEAM_ROW * _size_that_counts(sizes), rounding)


def intensity_tolerance(max_intensity: float | Floats) -> float | Floats:
    """By how much an intensity may exceed its bound M."""
    return MAX_INTENSITY * max_intensity


def objective_tolerance(value: float, floor: float) -> float:
    """By how much a claimed objective or bound may be off. `floor` is the `objective_floor`."""
    return OBJECTIVE * abs(value) + floor


def cost_tolerance(cost: float, floor: float) -> float:
    """By how much a plan's stated cost may differ from that of its intensities."""
    return COST * abs(cost) + SOLVER_SHARE * floor


def undercut_tolerance(cost: float, floor: float) -> float:
    """By how much a plan may cost less than any on its beams that keeps the limits exactly."""
    return UNDERCUT * (abs(cost) + floor / OBJECTIVE)


def objective_floor(prescription: Prescription, units: Floats) -> float:
    """The difference in the objective that is too small to tell from rounding, even near 0.

    Rounding follows the terms, and not their sum. The two are far apart only where a term that can
    be negative cancels the others, so those terms count for the most.
    """
    terms = list(_term_sizes(prescription, units))
    sizes = np.array([size for size, _ in terms])
    cancelling = abs(prescription.constant) + sum(size for size, is_signed in terms if is_signed)
    near_zero = min(1e-8 * (sizes.sum() or 1.0), 2e-9) + 1e-12 * _size_that_counts(sizes, empty=0.0)
    return float(1e-7 * cancelling + near_zero)


def _term_sizes(prescription: Prescription, units: Floats) -> Iterator[tuple[float, bool]]:
    """Each term's size at the highest dose that is asked for, and whether it can be negative."""
    level = _dose_level(prescription)
    for goal in prescription.structures.values():
        yield goal.weight * level, False
        yield goal.max_dose_weight * level, False
        yield goal.min_dose_weight * level, True
        for hinge in *goal.voxel_hinges, *goal.mean_hinges:
            yield hinge.weight * level**hinge.power, False
        for each in goal.measures:
            yield each.weight * level**each.power, False
    for row in prescription.rows:
        reach = level * float(row_units(row.matrix, units).max(initial=0.0))
        for hinge in row.hinges:
            yield hinge.weight * reach**hinge.power, False
        if row.peak:
            yield row.peak.weight * (reach + float(np.abs(row.peak.dose).min())), True
    if (cost := prescription.cost) is not None:
        for part, is_signed in (cost.clip(min=0), False), (cost.clip(max=0), True):
            yield level * float(row_units(part[None], units)[0]), is_signed


def _dose_level(prescription: Prescription) -> float:
    """The highest dose that any limit or penalty on a structure asks for, or else 1 Gy."""
    return max(goal.wanted_dose for goal in prescription.structures.values()) or 1.0


def _size_that_counts(sizes: Floats, empty: float = 1.0) -> float:
    """The largest, but no more than 1,000 times the smallest that is not 0."""
    sizes = sizes[sizes > 0]
    return float(min(sizes.max(), _WIDEST_RANGE * sizes.min())) if len(sizes) else empty
