"""The terms of a prescription beyond voxel limits, as costs, helper columns and rows."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bnb.arrays import Floats, Ints
from cases.case import Case, Structure
from cases.prescription import Goal, Penalty, Prescription, TailLimit
from models.numeric.sparse import ByRow

_HOT, _COLD = 1.0, -1.0


def mean_dose(case: Case, structure: Structure) -> Floats:
    """What each column gives the structure on average."""
    parts = np.bincount(structure.voxels, structure.fractions, case.dose.shape[0])
    return np.asarray(parts @ case.dose)


class Terms:
    """Collects them. Each helper column is a dose in Gy, bounded without losing any optimum."""

    def __init__(self, case: Case, most: Floats, highest: Floats) -> None:
        """`most` bounds the case's columns, and `highest` each voxel's dose."""
        self._case, self._dose = case, case.dose
        self._highest = highest
        self._blocks: list[tuple[ByRow, Floats, Floats]] = []
        self.cost = np.zeros(len(most))
        self.most = most
        self.max_objective = 0.0

    @property
    def has_rows(self) -> bool:
        return bool(self._blocks)

    def rows(self, width: int) -> tuple[ByRow, Floats, Floats]:
        blocks, lower, upper = zip(*self._blocks, strict=True)
        matrix = sparse.csr_array(sparse.vstack([_widened(block, width) for block in blocks]))
        return matrix, np.concatenate(lower), np.concatenate(upper)

    def add_goal(self, structure: Structure, goal: Goal) -> None:
        limits_mean = goal.min_mean_dose > 0 or goal.max_mean_dose < math.inf
        if goal.weight or limits_mean:
            mean = mean_dose(self._case, structure)
            self.cost[: len(mean)] += goal.weight * mean
            if goal.weight:
                self.max_objective += goal.weight * float(
                    structure.fractions @ self._tops(structure)
                )
            if limits_mean:
                self._add_row(mean, goal.min_mean_dose or -math.inf, goal.max_mean_dose)
        if goal.max_dose_weight:
            top = self._add_columns([goal.max_dose_weight], [self._tops(structure).max()])
            self._limit_voxels(structure, _HOT, 0.0, [(top, -1.0)])
        for side, penalty in ((_HOT, goal.overdose), (_COLD, goal.underdose)):
            if penalty and penalty.weight:
                self._add_penalty(structure, side, penalty)
        for side, tails in ((_HOT, goal.hot_tails), (_COLD, goal.cold_tails)):
            for tail in tails:
                self._add_tail(structure, side, tail)

    def add_own(self, prescription: Prescription) -> None:
        for row in prescription.rows:
            self._add_row(row.coefficients, row.lower, row.upper, rescale=True)
        if (cost := prescription.cost) is not None:
            self.cost[: len(cost)] += cost
            self.max_objective += float(np.maximum(cost, 0) @ self.most[: len(cost)])

    def _add_penalty(self, structure: Structure, side: float, penalty: Penalty) -> None:
        """One column a voxel, for its dose beyond the soft limit."""
        room = self._tops(structure) - penalty.dose if side == _HOT else penalty.dose
        excess = self._add_columns(penalty.weight * structure.fractions, np.maximum(room, 0))
        self._limit_voxels(structure, side, penalty.dose, [(excess, -side)])

    def _add_tail(self, structure: Structure, side: float, tail: TailLimit) -> None:
        """Rockafellar and Uryasev's rows: a threshold, and each voxel's dose beyond it."""
        tops, parts = self._tops(structure), structure.fractions / (tail.percent / 100)
        if side == _HOT:
            highest_threshold, room = tail.dose, np.minimum(tops, tail.dose / parts)
        else:
            highest_threshold, room = tops.max(), np.full(len(tops), tops.max())
        threshold = self._add_columns([0.0], [highest_threshold])
        excess = self._add_columns(np.zeros(len(tops)), room)
        self._limit_voxels(structure, side, 0.0, [(threshold, -1.0), (excess, -side)])
        tail_mean = np.zeros(len(self.cost))
        tail_mean[threshold], tail_mean[excess] = 1.0, side * parts
        self._add_row(tail_mean, *_one_sided(side, tail.dose))

    def _tops(self, structure: Structure) -> Floats:
        return self._highest[structure.voxels]

    def _add_columns(self, cost: ArrayLike, most: ArrayLike) -> Ints:
        cost = np.asarray(cost, dtype=float)
        most = np.broadcast_to(most, cost.shape)
        self.max_objective += float(cost @ most)
        self.cost, self.most = np.append(self.cost, cost), np.append(self.most, most)
        return np.arange(len(self.cost) - len(cost), len(self.cost))

    def _limit_voxels(
        self, structure: Structure, side: float, limit: float, helpers: list[tuple[Ints, float]]
    ) -> None:
        """A row a voxel: its dose plus the helpers is at most (hot) or at least (cold) `limit`."""
        count = len(structure.voxels)
        block = _widened(self._dose[structure.voxels, :].tocsr(), len(self.cost))
        for columns, coefficient in helpers:
            where = np.arange(count), np.broadcast_to(columns, count)
            block = block + sparse.csr_array((np.full(count, coefficient), where), block.shape)
        lower, upper = _one_sided(side, limit)
        self._blocks.append((block, np.full(count, lower), np.full(count, upper)))

    def _add_row(self, values: Floats, lower: float, upper: float, rescale: bool = False) -> None:
        scale = 1.0
        if rescale and values.any() and self._dose.nnz:
            scale = self._dose.data.max() / np.abs(values).max()
        block = sparse.csr_array(scale * values[None, :])
        self._blocks.append((block, np.array([scale * lower]), np.array([scale * upper])))


def _one_sided(side: float, limit: float) -> tuple[float, float]:
    return (-math.inf, limit) if side == _HOT else (limit, math.inf)


def _widened(block: ByRow, width: int) -> ByRow:
    return sparse.csr_array((block.data, block.indices, block.indptr), (block.shape[0], width))
