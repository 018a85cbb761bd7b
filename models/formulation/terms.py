"""The terms of a prescription, as linear costs, rows with costs, and a few helper columns.

Limits and penalties are costs on rows. Only a term that ranks its rows needs helper columns: an
extreme (the highest or lowest dose, a peak) has one, and a tail has one for each voxel.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.case import Case, Structure
from beamtree.cases.penalties import Hinge
from beamtree.cases.prescription import Goal, LinearRow, Prescription, TailLimit
from beamtree.models.numeric.sparse import ByRow, activity_range, stacked, widened
from beamtree.models.row_costs import OVER, SQUARED_OVER, SQUARED_UNDER, UNDER, Hinges, RowCosts
from beamtree.models.row_store import VOXELS, Block, RowStore

HOT, COLD = 1.0, -1.0


class Extreme(NamedTuple):
    """Costs `weight` times the largest of side·(matrix @ x − offset)."""

    name: str
    matrix: ByRow
    side: float
    weight: float
    offset: float | Floats = 0.0
    voxels: Ints | None = None  # where its rows are doses


class Tail(NamedTuple):
    name: str
    structure: Structure
    side: float
    limit: TailLimit


class RowGroup(NamedTuple):
    """Rows that will be one block of the row store."""

    name: str
    matrix: ByRow
    costs: RowCosts
    scale: float | Floats = 1.0


class Terms:
    """Collects a prescription's terms. Nothing here depends on the columns' bounds."""

    def __init__(self, case: Case, prescription: Prescription) -> None:
        self.case = case
        self.cost = np.zeros(case.dose.shape[1])
        self.constant = prescription.constant
        self.groups: list[RowGroup] = []
        self.extremes: list[Extreme] = []
        self.tails: list[Tail] = []
        self.mean_weights: list[tuple[Structure, float]] = []
        self._voxel_hinges: list[Hinges] = []
        for name, goal in prescription.structures.items():
            self._add_goal(name, case.structures[name], goal)
        for row in prescription.rows:
            self._add_own(row)
        if prescription.cost is not None:
            self.cost += prescription.cost
        lower, upper = voxel_limits(case, prescription)
        self.voxel_costs = RowCosts.of(
            np.where(lower > 0, lower, -np.inf), upper, self._voxel_hinges
        )

    def _add_goal(self, name: str, structure: Structure, goal: Goal) -> None:
        for hinge in goal.voxel_hinges:
            self._voxel_hinges += _sides(hinge, structure.voxels, hinge.voxel_weights(structure))
        has_mean_row = goal.min_mean_dose > 0 or goal.max_mean_dose < math.inf or goal.mean_hinges
        if goal.weight or has_mean_row:
            mean = mean_dose(self.case, structure)
            self.cost += goal.weight * mean
            self.mean_weights.append((structure, goal.weight))
            if has_mean_row:
                limits = [goal.min_mean_dose or -math.inf], [goal.max_mean_dose]
                costs = RowCosts.of(*limits, _on_all(goal.mean_hinges, 1))
                self.groups.append(RowGroup(f"{name}: mean", sparse.csr_array(mean[None]), costs))
        for key, side in ("max_dose_weight", HOT), ("min_dose_weight", COLD):
            if weight := getattr(goal, key):
                doses, voxels = voxel_rows(self.case, structure), structure.voxels
                self.extremes.append(Extreme(f"{name}: {key}", doses, side, weight, 0.0, voxels))
        for key, side in ("hot_tails", HOT), ("cold_tails", COLD):
            for limit in getattr(goal, key):
                self.tails.append(
                    Tail(f"{name}: {key} ({limit.percent:g}%)", structure, side, limit)
                )

    def _add_own(self, row: LinearRow) -> None:
        self.groups += own_rows(self.case, row)
        if row.peak and row.peak.weight:
            scale = float(_dose_sized(self.case, row).min())
            weight, offset = row.peak.weight / scale, scale * row.peak.dose
            self.extremes.append(
                Extreme(f"row {row.name}: peak", scale * row.matrix, HOT, weight, offset)
            )

    def store(self, helper_rows: Iterable[RowGroup] = (), helpers: int = 0) -> RowStore:
        groups, columns = [*self.groups, *helper_rows], len(self.cost) + helpers
        return row_store(self.case, self.voxel_costs, groups, columns)


class Helpers:
    """Helper columns and their rows. Each is a dose, bounded without losing any optimum."""

    def __init__(self, case: Case, x_upper: Floats, highest: Floats) -> None:
        """`x_upper` bounds the case's columns, and `highest` each voxel's dose."""
        self._case, self._x_upper, self._highest = case, x_upper, highest
        self.cost, self.upper = np.zeros((2, 0))
        self.constant = 0.0
        self.groups: list[RowGroup] = []

    def add_columns(self, cost: ArrayLike, upper: ArrayLike) -> Ints:
        cost, first = np.asarray(cost, dtype=float), len(self._x_upper) + len(self.cost)
        self.cost = np.append(self.cost, cost)
        self.upper = np.append(self.upper, np.broadcast_to(upper, cost.shape))
        return np.arange(first, first + len(cost))

    def add_extreme(self, term: Extreme) -> None:
        """The extreme is `floor` plus one helper, which bounds every row."""
        if term.voxels is None:
            low, high = (z - term.offset for z in activity_range(term.matrix, self._x_upper))
        else:
            low, high = np.zeros(1), self._highest[term.voxels]
        floor, top = (low.max(), high.max()) if term.side == HOT else (low.min(), high.min())
        self.constant += term.side * term.weight * float(floor)
        extreme = self.add_columns([term.side * term.weight], [top - floor])
        self.add_rows(term.name, term.matrix, term.side, term.offset + floor, [(extreme, -1.0)])

    def add_tail(self, tail: Tail, room: float = 0.0, give: Ints | None = None) -> None:
        """Rockafellar and Uryasev's rows: a threshold, and each voxel's dose beyond it.

        The limit may be exceeded by the column `give`, which is at most `room`.
        """
        name, structure, side, limit = tail
        tops, parts = self._highest[structure.voxels], structure.fractions / (limit.percent / 100)
        if side == HOT:
            highest_threshold = limit.dose + room
            highest_excess = np.minimum(tops, highest_threshold / parts)
        else:
            highest_threshold = highest_excess = tops.max()
        threshold = self.add_columns([0.0], [highest_threshold])
        excess = self.add_columns(np.zeros(len(tops)), highest_excess)
        doses = voxel_rows(self._case, structure)
        self.add_rows(name, doses, side, 0.0, [(threshold, -1.0), (excess, -side)])
        tail_mean = np.zeros((1, excess[-1] + 1))
        tail_mean[0, threshold], tail_mean[0, excess] = 1.0, side * parts
        giving = [] if give is None else [(give, -side)]
        self.add_rows(f"{name}: mean", sparse.csr_array(tail_mean), side, limit.dose, giving)

    def add_rows(
        self,
        name: str,
        matrix: ByRow,
        side: float,
        limit: float | Floats,
        helpers: list[tuple[Ints, float]],
    ) -> None:
        """Each row plus its helpers is at most (hot) or at least (cold) `limit`."""
        count = matrix.shape[0]
        matrix = widened(matrix, len(self._x_upper) + len(self.cost))
        for columns, coefficient in helpers:
            where = np.arange(count), np.broadcast_to(columns, count)
            matrix = matrix + sparse.csr_array((np.full(count, coefficient), where), matrix.shape)
        limits = np.broadcast_to(limit, count)
        costs = RowCosts.of(-math.inf, limits) if side == HOT else RowCosts.of(limits, math.inf)
        self.groups.append(RowGroup(name, matrix, costs))


def own_rows(case: Case, row: LinearRow) -> Iterator[RowGroup]:
    """A user's rows, unless they have neither a limit nor a hinge."""
    count, scale = row.matrix.shape[0], _dose_sized(case, row)
    lower, upper = np.broadcast_to(row.lower, count), np.broadcast_to(row.upper, count)
    costs = RowCosts.of(lower, upper, _on_all(row.hinges, count))
    if costs.is_limited.any() or row.hinges:
        matrix = sparse.csr_array(sparse.diags_array(scale) @ row.matrix)
        yield RowGroup(f"row {row.name}", matrix, costs.scaled(scale), scale)


def _dose_sized(case: Case, row: LinearRow) -> Floats:
    """For each of the rows, the power of two that makes its entries the size of doses."""
    highest = case.dose.data.max(initial=0.0) or 1.0
    sizes = abs(row.matrix).max(axis=1).toarray().ravel()
    return np.asarray(
        np.exp2(np.log2(highest / np.where(sizes > 0, sizes, sizes.max() or 1)).round())
    )


def row_store(
    case: Case, voxel_costs: RowCosts | None, groups: list[RowGroup], columns: int
) -> RowStore:
    """The voxels if they have costs, then a block for each group, over `columns` of x and the y."""
    width = columns + case.beam_count
    if voxel_costs is None:
        matrix, voxel_costs = sparse.csc_array((0, width)), RowCosts.of([], [])
    else:
        matrix = widened(case.dose, width)
    blocks = [Block(VOXELS, range(len(voxel_costs)))]
    for group in groups:
        first = blocks[-1].ids.stop
        blocks.append(Block(group.name, range(first, first + len(group.costs)), group.scale))
    if groups:
        below = sparse.vstack([widened(group.matrix, width) for group in groups], format="csr")
        matrix = stacked(matrix, sparse.csr_array(below))
    costs = RowCosts.joined([voxel_costs, *(group.costs for group in groups)])
    return RowStore(matrix, costs, columns, blocks)


def voxel_limits(case: Case, prescription: Prescription) -> tuple[Floats, Floats]:
    """C and U for every voxel: the strictest over its structures; 0 and infinity by default."""
    lower, upper = np.zeros(case.dose.shape[0]), np.full(case.dose.shape[0], math.inf)
    for name, goal in prescription.structures.items():
        voxels = case.structures[name].voxels
        lower[voxels] = np.maximum(lower[voxels], goal.min_dose)
        upper[voxels] = np.minimum(upper[voxels], goal.max_dose)
    return lower, upper


def mean_dose(case: Case, structure: Structure) -> Floats:
    """What each column gives the structure on average."""
    parts = np.bincount(structure.voxels, structure.fractions, case.dose.shape[0])
    return np.asarray(parts @ case.dose)


def voxel_rows(case: Case, structure: Structure) -> ByRow:
    return case.dose[structure.voxels, :].tocsr()


def _on_all(hinges: Iterable[Hinge], count: int) -> list[Hinges]:
    return [side for hinge in hinges for side in _sides(hinge, np.arange(count), hinge.weight)]


def _sides(hinge: Hinge, rows: Ints, weight: float | Floats) -> Iterator[Hinges]:
    if hinge.under:
        yield Hinges(rows, UNDER if hinge.power == 1 else SQUARED_UNDER, hinge.reference, weight)
    if hinge.over:
        yield Hinges(rows, OVER if hinge.power == 1 else SQUARED_OVER, hinge.reference, weight)
