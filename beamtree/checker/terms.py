"""The problem, rebuilt from the case and the prescription:

minimise  constant + cost·x + Σ hinges on the rows of A·x + Σ extremes + Σ penalties on figures
subject to  lower ≤ A·x ≤ upper,  the figures' limits,  0 ≤ x ≤ most,  x = 0 on beams that are off

Each cost has a payer. That is the objective itself, or a scenario of the worst case, and of those
only the dearest counts.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints, Mask
from beamtree.cases.case import Case, Structure
from beamtree.cases.measures import Measured
from beamtree.cases.penalties import Hinge
from beamtree.cases.prescription import Goal, Prescription
from beamtree.cases.protocol import convex_form
from beamtree.checker.rounding import Rounding

HOT, COLD = 1.0, -1.0
OBJECTIVE = -1  # as a payer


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
    scenario: int = 0
    payer: int = OBJECTIVE


class Figure(NamedTuple):
    """A limit or a penalty on a tail's mean, an excess or a gEUD of one structure's doses."""

    term: Measured
    part: Structure
    matrix: sparse.csr_array
    scenario: int
    payer: int

    @property
    def mean(self) -> Floats:
        return np.asarray(self.part.fractions @ self.matrix)


class Mean(NamedTuple):
    """Costs `weight` times a structure's mean dose."""

    weight: float
    part: Structure
    scenario: int
    payer: int


class Terms:
    """The rows of A are the voxels, then each structure's in each scenario, then the user's own."""

    def __init__(self, case: Case, prescription: Prescription) -> None:
        prescription = convex_form(case, prescription)
        goals = prescription.structures
        is_robust = any(goal.robust for goal in goals.values())
        self.doses = [sparse.csr_array(each) for each in case.doses[: None if is_robust else 1]]
        self.dose, self.beam = self.doses[0], case.beamlet_beam
        voxels, columns = case.dose.shape
        most = prescription.max_intensity
        self.most = np.broadcast_to(np.inf if most is None else most, case.beam_count)[self.beam]
        has_worst = any(goal.robust == "worst" for goal in goals.values())
        self.scenarios = range(len(self.doses) if has_worst else 0)  # those of the worst case
        self.extremes: list[Extreme] = []
        self.figures: list[Figure] = []
        self.means: list[Mean] = []
        self.lower, self.upper = np.full(voxels, -np.inf), np.full(voxels, np.inf)
        self.payer = np.full(voxels, OBJECTIVE)  # of each row's hinges
        self.highest = np.full((len(self.doses), voxels), np.inf)  # each scenario's max_dose
        self._blocks = [self.dose]
        self._hinges: list[tuple[Ints, Hinge, float | Floats]] = []
        for name, goal in goals.items():
            for scenario, chance in enumerate(case.scenario_weights if goal.robust else [1.0]):
                weighted = goal if goal.robust == "worst" else goal.weighted(float(chance))
                self._add_goal(weighted, case.structures[name], scenario)
        self.first_own_row = len(self.lower)
        for row in prescription.rows:
            if np.isfinite(row.lower).any() or np.isfinite(row.upper).any() or row.hinges:
                self._add_rows(row.matrix, row.lower, row.upper, row.hinges)
            if row.peak and row.peak.weight:
                self.extremes.append(Extreme(row.matrix, HOT, row.peak.weight, row.peak.dose))
        self.constant = prescription.constant
        self.own_cost = np.zeros(columns) if prescription.cost is None else prescription.cost
        # By payer, with the objective's last.
        self.dose_costs = np.zeros((len(self.scenarios) + 1, columns))
        for each in self.means:
            weights = np.bincount(each.part.voxels, each.weight * each.part.fractions, voxels)
            self.dose_costs[each.payer] += weights @ self.doses[each.scenario]
        self.matrix = sparse.csr_array(sparse.vstack(self._blocks, format="csr"))
        self.matrix.eliminate_zeros()
        self.is_signed = self.matrix.min(axis=1).toarray().ravel() < 0
        self.hinges = self._in_slots()
        # No number here or in `column_bounds` passes through more operations than this counts.
        steps = 2 * len(self.lower) + columns + len(self._hinges) + len(self.means) + len(goals)
        self.rounding = Rounding(steps + sum(each.matrix.shape[0] for each in self.extremes) + 99)

    def _add_goal(self, goal: Goal, part: Structure, scenario: int) -> None:
        own, floor = part.voxels, np.where(goal.min_dose > 0, goal.min_dose, -np.inf)
        payer, rows = scenario if goal.robust == "worst" else OBJECTIVE, own
        matrix = self.doses[scenario][own]
        self.highest[scenario, own] = np.minimum(self.highest[scenario, own], goal.max_dose)
        if not scenario:
            self.lower[own] = np.maximum(self.lower[own], floor)
            self.upper[own] = np.minimum(self.upper[own], goal.max_dose)
        low, high = (floor, goal.max_dose) if scenario else (-np.inf, np.inf)
        is_apart = scenario or payer != OBJECTIVE
        if any(np.isfinite(end).any() for end in (low, high)) or (is_apart and goal.voxel_hinges):
            rows = self._add_rows(matrix, low, high, (), payer)
        self._hinges += [(rows, hinge, hinge.voxel_weights(part)) for hinge in goal.voxel_hinges]
        self.means += [Mean(goal.weight, part, scenario, payer)] if goal.weight else []
        limits = goal.min_mean_dose or -np.inf, goal.max_mean_dose
        if np.isfinite(limits).any() or goal.mean_hinges:
            mean = sparse.csr_array(np.asarray(part.fractions @ matrix)[None])
            self._add_rows(mean, *limits, goal.mean_hinges, payer)
        for side, weight in (HOT, goal.max_dose_weight), (COLD, goal.min_dose_weight):
            if weight:
                self.extremes.append(Extreme(matrix, side, weight, 0.0, own, scenario, payer))
        self.figures += [Figure(term, part, matrix, scenario, payer) for term in goal.measures]

    def shares(self, scenario: int | None = None) -> Floats:
        """What each payer's costs count if this scenario is the worst, or else in their mean."""
        count = len(self.scenarios)
        own = np.full(count, 1 / max(count, 1)) if scenario is None else np.eye(count)[scenario]
        return np.append(own, 1.0)

    def column(self, j: int) -> tuple[Ints, Floats]:
        """The rows of A that have an entry in it, and those entries."""
        at = slice(*self._by_column.indptr[j : j + 2])
        return self._by_column.indices[at].astype(np.intp), self._by_column.data[at]

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()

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
        payer: int = OBJECTIVE,
    ) -> Ints:
        rows = len(self.lower) + np.arange(matrix.shape[0])
        self._blocks.append(matrix)
        self.lower = np.append(self.lower, np.broadcast_to(lower, rows.shape))
        self.upper = np.append(self.upper, np.broadcast_to(upper, rows.shape))
        self._hinges += [(rows, hinge, hinge.weight) for hinge in hinges]
        self.payer = np.append(self.payer, np.full(len(rows), payer))
        return rows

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
