"""The problem, rebuilt from the case and the prescription:

minimise  constant + cost·x + Σ hinges on the rows of A·x + Σ extremes
subject to  lower ≤ A·x ≤ upper,  the tails' limits,  0 ≤ x ≤ most,  x = 0 on beams that are off
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints, Mask
from beamtree.cases.case import Case
from beamtree.cases.penalties import Hinge
from beamtree.cases.prescription import Prescription
from beamtree.checker.rounding import Rounding

HOT, COLD = 1.0, -1.0


class Hinges(NamedTuple):
    """Each costs weight·max(side·(z − knot), 0), or its square. Arrays are slots × rows."""

    side: Floats
    knot: Floats
    weight: Floats  # 0 in a spare slot
    is_squared: Mask

    def on(self, rows: Ints) -> "Hinges":
        return Hinges._make(part[:, rows] for part in self)

    def values(self, z: Floats) -> Floats:
        beyond = np.maximum(self.side * (z - self.knot), 0)
        return self.weight * np.where(self.is_squared, beyond * beyond, beyond)

    def steepness(self, z: Floats, direction: float | Floats) -> Floats:
        """The size of each one's slope, just beside z in this direction."""
        beyond = self.side * (z - self.knot)
        is_active = (beyond > 0) | ((beyond == 0) & (self.side * direction > 0))
        return np.where(is_active, self.weight * np.where(self.is_squared, 2 * beyond, 1.0), 0.0)


class Extreme(NamedTuple):
    """Costs `weight` times the largest of side·(matrix·x − offset)."""

    matrix: sparse.csr_array
    side: float
    weight: float
    offset: float | Floats = 0.0
    voxels: Ints | None = None  # where its rows are doses


class Tail(NamedTuple):
    """The mean dose of the hottest `part` of a structure is at most `dose`, or the reverse."""

    voxels: Ints
    fractions: Floats
    side: float
    part: float
    dose: float


class Terms:
    """The rows of A are the voxels, then structures' means, then the user's own.

    `dose_matrix` stands in for the case's, with the same voxels and columns.
    """

    def __init__(self, case: Case, prescription: Prescription, dose_matrix: Any = None) -> None:
        self.dose = sparse.csr_array(case.dose if dose_matrix is None else dose_matrix)
        self.beam = case.beamlet_beam
        voxels, columns = case.dose.shape
        most = prescription.max_intensity
        self.most = np.broadcast_to(np.inf if most is None else most, case.beam_count)[self.beam]
        self.extremes: list[Extreme] = []
        self.tails: list[Tail] = []
        self.weights: list[tuple[float, Ints, Floats]] = []  # on means: with voxels and fractions
        self.voxel_cost = np.zeros(voxels)
        self.lower, self.upper = np.full(voxels, -np.inf), np.full(voxels, np.inf)
        self._blocks = [self.dose]
        self._hinges: list[tuple[Ints, Hinge, float | Floats]] = []
        for name, goal in prescription.structures.items():
            part = case.structures[name]
            own, floor = part.voxels, np.where(goal.min_dose > 0, goal.min_dose, -np.inf)
            self.lower[own] = np.maximum(self.lower[own], floor)
            self.upper[own] = np.minimum(self.upper[own], goal.max_dose)
            self.voxel_cost[own] += goal.weight * part.fractions
            self.weights += [(goal.weight, own, part.fractions)] if goal.weight else []
            self._hinges += [(own, hinge, hinge.voxel_weights(part)) for hinge in goal.voxel_hinges]
            limits = goal.min_mean_dose or -np.inf, goal.max_mean_dose
            if np.isfinite(limits).any() or goal.mean_hinges:
                mean = sparse.csr_array(self.mean_dose(own, part.fractions)[None])
                self._add_rows(mean, *limits, goal.mean_hinges)
            for side, weight in (HOT, goal.max_dose_weight), (COLD, goal.min_dose_weight):
                self.extremes += [Extreme(self.dose[own], side, weight, 0.0, own)] if weight else []
            for side, tails in (HOT, goal.hot_tails), (COLD, goal.cold_tails):
                for tail in tails:
                    self.tails.append(
                        Tail(own, part.fractions, side, tail.percent / 100, tail.dose)
                    )
        self.first_own_row = len(self.lower)
        for row in prescription.rows:
            if np.isfinite(row.lower).any() or np.isfinite(row.upper).any() or row.hinges:
                self._add_rows(row.matrix, row.lower, row.upper, row.hinges)
            if row.peak and row.peak.weight:
                self.extremes.append(Extreme(row.matrix, HOT, row.peak.weight, row.peak.dose))
        self.constant = prescription.constant
        self.own_cost = np.zeros(columns) if prescription.cost is None else prescription.cost
        self.dose_cost = self.mean_dose(np.arange(voxels), self.voxel_cost)
        self.matrix = sparse.csr_array(sparse.vstack(self._blocks, format="csr"))
        self.matrix.eliminate_zeros()
        self.is_signed = self.matrix.min(axis=1).toarray().ravel() < 0
        self.hinges = self._in_slots()
        # No number here or in `column_bounds` passes through more operations than this counts.
        steps = 2 * len(self.lower) + columns + len(self._hinges) + len(prescription.structures)
        self.rounding = Rounding(steps + sum(each.matrix.shape[0] for each in self.extremes) + 99)

    def column(self, j: int) -> tuple[Ints, Floats]:
        """The rows of A that have an entry in it, and those entries."""
        at = slice(*self._by_column.indptr[j : j + 2])
        return self._by_column.indices[at].astype(np.intp), self._by_column.data[at]

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()

    def mean_dose(self, voxels: Ints, fractions: Floats) -> Floats:
        """From each column."""
        return np.asarray(np.bincount(voxels, fractions, self.dose.shape[0]) @ self.dose)

    def activity(self, matrix: sparse.csr_array, box: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each row can be for 0 ≤ x ≤ box, rounded outward."""
        parts = (clip(matrix.data, 0) for clip in (np.minimum, np.maximum))
        least, most = (
            sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape) @ box
            for data in parts
        )
        return self.rounding.down(least), self.rounding.up(most)

    def _add_rows(
        self,
        matrix: sparse.csr_array,
        lower: float | Floats,
        upper: float | Floats,
        hinges: tuple[Hinge, ...],
    ) -> None:
        rows = len(self.lower) + np.arange(matrix.shape[0])
        self._blocks.append(matrix)
        self.lower = np.append(self.lower, np.broadcast_to(lower, rows.shape))
        self.upper = np.append(self.upper, np.broadcast_to(upper, rows.shape))
        self._hinges += [(rows, hinge, hinge.weight) for hinge in hinges]

    def _in_slots(self) -> Hinges:
        """A penalty on both sides is two hinges. One that can never cost anything has no weight."""
        count, entries = np.zeros(len(self.lower), np.intp), []
        for rows, hinge, weight in self._hinges:
            for side in [HOT] * hinge.over + [COLD] * hinge.under:
                is_live = (side == HOT) | (hinge.reference > 0) | self.is_signed[rows]
                parts = side, hinge.reference, weight * is_live, hinge.power == 2
                entries.append((count[rows], rows, parts))
                count[rows] += 1
        table = np.zeros((4, count.max(), len(count)))
        for slots, rows, parts in entries:
            for into, values in zip(table, parts, strict=True):
                into[slots, rows] = values
        return Hinges(table[0], table[1], table[2], table[3] > 0)
