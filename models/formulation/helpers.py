"""Rows on their way into the table, and the helper columns that some of them bring."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.models.numeric.sparse import ByColumn, ByRow, stacked, widened
from beamtree.models.row_costs import RowCosts
from beamtree.models.row_store import VOXELS, Block, RowStore

HOT, COLD = 1.0, -1.0


class RowGroup(NamedTuple):
    """Rows that will be one block of the row store."""

    name: str
    matrix: ByRow
    costs: RowCosts
    scale: float | Floats = 1.0
    is_users: bool = False


class Helpers:
    """Helper columns and their rows. Each is a dose, bounded without losing any optimum."""

    def __init__(self, x_upper: Floats) -> None:
        """`x_upper` bounds the case's columns."""
        self.x_upper = x_upper
        self.cost, self.upper = np.zeros((2, 0))
        self.constant = 0.0
        self.groups: list[RowGroup] = []

    def add_columns(self, cost: ArrayLike, upper: ArrayLike) -> Ints:
        cost, first = np.asarray(cost, dtype=float), len(self.x_upper) + len(self.cost)
        self.cost = np.append(self.cost, cost)
        self.upper = np.append(self.upper, np.broadcast_to(upper, cost.shape))
        return np.arange(first, first + len(cost))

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
        matrix = widened(matrix, len(self.x_upper) + len(self.cost))
        for columns, coefficient in helpers:
            where = np.arange(count), np.broadcast_to(columns, count)
            matrix = matrix + sparse.csr_array((np.full(count, coefficient), where), matrix.shape)
        limits = np.broadcast_to(limit, count)
        costs = RowCosts.of(-math.inf, limits) if side == HOT else RowCosts.of(limits, math.inf)
        self.groups.append(RowGroup(name, matrix, costs))


def row_store(
    voxels: "tuple[ByColumn, RowCosts] | None", groups: list[RowGroup], columns: int, beams: int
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
    return RowStore(matrix, costs, columns, blocks)
