"""Rows on their way into the table, and the helper columns that some of them bring."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.measures import HOT
from beamtree.models.numeric.sparse import ByColumn, ByRow, stacked, widened
from beamtree.models.row_costs import RowCosts
from beamtree.models.row_measures import NONE, MeasureRows, WorstCase
from beamtree.models.row_store import VOXELS, Block, RowStore, power_of_two


class RowGroup(NamedTuple):
    """Rows that will be one block of the row store."""

    name: str
    matrix: ByRow
    costs: RowCosts
    scale: float | Floats = 1.0
    is_users: bool = False
    charged: int = NONE  # the scenario of the worst case that pays for its hinges


class Helpers:
    """Helper columns and their rows. Each is a dose, bounded without losing any optimum.

    What is added belongs to the `scenario` of that moment, and is `charged` to that one or to none.
    """

    def __init__(self, x_upper: Floats, first_row: int = 0, has_voxels: bool = True) -> None:
        """`x_upper` bounds the case's columns. The table has so many rows before these."""
        self.x_upper, self.rows, self._has_voxels = x_upper, first_row, has_voxels
        self.cost, self.upper, self.scales = np.zeros((3, 0))
        self.constant = 0.0
        self.groups: list[RowGroup] = []
        self.measures: list[MeasureRows] = []
        self.scenario, self.charged = 0, NONE
        self.payers = np.zeros(0, np.intp)  # what each column was `charged` to
        self._sources: dict[tuple[int, bytes], Ints] = {}

    def add_columns(self, cost: ArrayLike, upper: ArrayLike, scale: float = 1.0) -> Ints:
        """Each is `scale` times the column that a proof speaks of."""
        cost, first = np.asarray(cost, dtype=float), len(self.x_upper) + len(self.cost)
        self.cost = np.append(self.cost, cost)
        self.upper = np.append(self.upper, np.broadcast_to(upper, cost.shape))
        self.scales = np.append(self.scales, np.full(len(cost), scale))
        self.payers = np.append(self.payers, np.full(len(cost), self.charged))
        return np.arange(first, first + len(cost))

    def add_rows(
        self,
        name: str,
        matrix: ByRow,
        side: float,
        limit: float | Floats,
        helpers: list[tuple[Ints, float]],
        scale: float = 1.0,
    ) -> Ints:
        """Each row plus its helpers is at most (hot) or at least (cold) `limit`. Gives the ids."""
        count = matrix.shape[0]
        matrix = widened(matrix, len(self.x_upper) + len(self.cost))
        for columns, coefficient in helpers:
            where = np.arange(count), np.broadcast_to(columns, count)
            matrix = matrix + sparse.csr_array((np.full(count, coefficient), where), matrix.shape)
        limits = np.broadcast_to(limit, count)
        costs = RowCosts.of(-math.inf, limits) if side == HOT else RowCosts.of(limits, math.inf)
        return self.add_group(name, matrix, costs, scale)

    def add_group(self, name: str, matrix: ByRow, costs: RowCosts, scale: float = 1.0) -> Ints:
        self.groups.append(RowGroup(name, matrix, costs, scale, charged=self.charged))
        self.rows += len(costs)
        return np.arange(self.rows - len(costs), self.rows)

    def sources(self, rows: Ints, voxels: Ints | None) -> Ints:
        """The first rows of the table that have the doses of these, which are those of `voxels`."""
        if voxels is None:
            return rows
        if self._has_voxels and not self.scenario:
            return voxels
        return self._sources.setdefault((self.scenario, voxels.tobytes()), rows)

    def add_worst_case(
        self, linear: Floats, hinges: Floats, gray: float
    ) -> tuple[int, Ints, float]:
        """A column that costs what the dearest scenario does. Gives it, its rows and its unit.

        For each scenario, `linear` has the costs of the case's columns, and `hinges` the most that
        its other costs can be. A Gy costs about `gray`. All count 1 / scenarios, as in `WorstCase`.
        """
        count, unit = len(linear), power_of_two(gray or 1.0)
        own = self.cost * (self.payers == np.arange(count)[:, None])
        floor = count * float((np.minimum(own, 0) @ self.upper).min())
        top = count * float((np.maximum(own, 0) @ self.upper + hinges).max())
        self.cost[self.payers != NONE], self.charged = 0.0, NONE
        self.constant += floor
        column = self.add_columns([unit], [(top - floor) / unit], 1 / unit)
        lines = sparse.csr_array(np.hstack([linear, own]) * (count / unit))
        rows = self.add_rows("worst case", lines, HOT, floor / unit, [(column, -1.0)], 1 / unit)
        return int(column[0]), rows, unit


def row_store(
    voxels: "tuple[ByColumn, RowCosts] | None",
    groups: list[RowGroup],
    columns: int,
    beams: int,
    measures: Sequence[MeasureRows] = (),
    worst: tuple[int, Ints, float] | None = None,
) -> RowStore:
    """A dose matrix with its costs, if any, then a block for each group. Over x and then y."""
    width = columns + beams
    dose, voxel_costs = voxels or (sparse.csc_array((0, width)), RowCosts.of([], []))
    matrix, blocks = widened(dose, width), [Block(VOXELS, range(len(voxel_costs)))]
    for group in groups:
        first = blocks[-1].ids.stop
        ids = range(first, first + len(group.costs))
        blocks.append(Block(group.name, ids, group.scale, group.is_users))
    if groups:
        below = sparse.vstack([widened(group.matrix, width) for group in groups], format="csr")
        matrix = stacked(matrix, sparse.csr_array(below))
    costs = RowCosts.joined([voxel_costs, *(group.costs for group in groups)])
    worst_case = worst and WorstCase(*worst[:2], charged_rows(len(voxel_costs), groups), worst[2])
    return RowStore(matrix, costs, columns, blocks, measures, worst_case)


def charged_rows(voxels: int, groups: Sequence[RowGroup]) -> Ints:
    """For each row of the table, what its group is charged to."""
    counts = [voxels, *(len(group.costs) for group in groups)]
    return np.repeat([NONE, *(group.charged for group in groups)], counts)
