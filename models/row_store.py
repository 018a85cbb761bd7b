"""Every row of a model, each with its cost and an id that never changes.

    the table     named blocks, fixed when the model is built: voxels, goals, up-front cuts
    aggregates    weighted means of table rows, appended as the ascent refines its relaxation
    cuts          rows on y, and separated cuts, global or local, filed when first seen

A robust structure has a block of the table for each scenario.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from threading import Lock
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.rows import Row
from beamtree.models.numeric.sparse import (
    ByColumn,
    ByRow,
    by_rows,
    column_peaks,
    combination,
    stacked,
    with_small_indices,
)
from beamtree.models.row_costs import RowCosts
from beamtree.models.row_measures import NONE, MeasureRows, WorstCase, eud_gauge, power_mean

VOXELS, CUTS = "voxels", "cuts"

_NEW_IDS = Lock()


class Block(NamedTuple):
    """Consecutive rows of the table. Each is `scale` times the row that the user gave."""

    name: str
    ids: range
    scale: float | Floats = 1.0
    is_users: bool = False  # then the rows are no doses, and each has a tolerance of its own


class Aggregates(NamedTuple):
    """Row `first` + g is `shares[g]` @ the table, at the cost `RowCosts.aggregated` gives it."""

    first: int
    shares: ByRow


class StoredCut(NamedTuple):
    """`scale` times a Row, over (x, y), so that its activity is about the size of a dose."""

    id: int
    columns: Ints
    values: Floats
    lower: float
    upper: float
    scale: float


class RowStore:
    """Rows run over the `columns` of x, then over y. Row k of the first block is voxel k."""

    def __init__(
        self,
        matrix: ByColumn,
        costs: RowCosts,
        columns: int,
        blocks: Sequence[Block],
        measures: Sequence[MeasureRows] = (),
        worst: WorstCase | None = None,
    ) -> None:
        self.matrix, self.costs, self.columns = with_small_indices(matrix), costs, columns
        self.blocks, self.measures, self.worst = tuple(blocks), tuple(measures), worst
        self.euds = tuple(each for each in measures if each.kind == "eud")
        self.aggregates: list[Aggregates] = []
        self._cuts: WeakKeyDictionary[Row, StoredCut] = WeakKeyDictionary()
        self._next_id = len(costs)

    def __len__(self) -> int:
        """The rows in the table."""
        return len(self.costs)

    def __reduce__(self) -> tuple[object, ...]:
        parts = self.matrix, self.costs, self.columns, self.blocks, self.measures, self.worst
        return RowStore, parts

    def ids_of(self, name: str) -> range:
        return next((block.ids for block in self.blocks if block.name == name), range(0))

    @cached_property
    def by_row(self) -> ByRow:
        return by_rows(self.matrix)

    @cached_property
    def peak(self) -> Floats:
        """The largest entry in size of each column of x, or a typical one if it has none."""
        peak = column_peaks(self.matrix)[: self.columns]
        return np.where(peak > 0, peak, np.median(peak[peak > 0]) if peak.any() else 1.0)

    def activity(self, x: Floats, y: Floats) -> Floats:
        """The table at a point. A row of the worst case includes the hinges charged to it."""
        activity = self.own_activity(x, y)
        if worst := self.worst:
            activity[worst.rows] += worst.charges(self.costs.value(activity))
        return activity

    def own_activity(self, x: Floats, y: Floats) -> Floats:
        """Without those hinges. Its time is in proportion to the columns that the point uses."""
        point = np.concatenate([x, y])
        used = (point != 0).nonzero()[0]
        activity = combination(self.matrix, used, point[used])
        for each in self.euds:
            activity[each.figure] = power_mean(activity[each.rows], each.parts, each.exponent)
        return activity

    def cost(self, activity: Floats) -> float:
        """Of the hinges that are part of the objective."""
        values = self.costs.value(activity)
        return float(values[self.worst.charged == NONE].sum() if self.worst else values.sum())

    def conjugate(self, ids: Ints, multipliers: Floats) -> tuple[Ints, Floats, float]:
        """The nearest usable multipliers on rows of the table, and the least of g(z) + π·z.

        The multipliers of a gEUD's doses imply that of its figure, which is therefore left at 0.
        """
        if not (self.euds or self.worst):
            costs = self.costs[ids]
            usable = costs.usable(multipliers)
            return ids, usable, float(costs.conjugate(usable).sum())
        pi, costs = np.zeros(len(self)), self.costs
        pi[ids] = np.where(np.isfinite(multipliers), multipliers, 0.0)
        if worst := self.worst:
            pi[worst.rows] = worst.usable(pi[worst.rows])
            costs = costs.weighted(worst.hinge_weights(pi[worst.rows]))
        usable, by_doses = costs.usable(pi), []
        for each in self.euds:
            amounts = np.maximum(-each.side * (pi[each.rows] + pi[each.figure] * each.parts), 0)
            wanted = -each.side * eud_gauge(amounts, each.parts, each.exponent)
            usable[each.figure] = allowed = costs[each.figure : each.figure + 1].usable(
                np.full(1, wanted)
            )[0]
            by_doses.append(-each.side * amounts * (wanted and allowed / wanted))
        used = np.flatnonzero(usable)
        least = float(costs[used].conjugate(usable[used]).sum())
        for each, own in zip(self.euds, by_doses, strict=True):
            usable[each.rows], usable[each.figure] = own, 0.0
        return np.flatnonzero(usable), usable[usable != 0], least

    def combination(self, ids: Ints, multipliers: Floats) -> Floats:
        """Aᵀπ over (x, y), for rows of the table and aggregates."""
        return combination(self.by_row, *self.on_table(ids, multipliers))

    def on_table(self, ids: Ints, multipliers: Floats) -> tuple[Ints, Floats]:
        """The same combination of table rows alone: an aggregate's π goes to its members, by share.

        The bound from these is no lower, by Jensen's inequality.
        """
        is_used = multipliers != 0
        ids, multipliers = ids[is_used], multipliers[is_used].astype(float, copy=False)
        if not (is_aggregate := ids >= len(self)).any():
            return ids, multipliers
        spread = np.bincount(ids[~is_aggregate], multipliers[~is_aggregate], len(self)).astype(
            float
        )
        for at, shares in self._shares(ids):
            spread += multipliers[at] @ shares
        return spread.nonzero()[0], spread[spread != 0]

    def add_aggregates(self, shares: ByRow) -> Ints:
        """The same ones as last time keep their ids, so that they take no more memory."""
        last = self.aggregates[-1].shares if self.aggregates else None
        parts = "indptr", "indices", "data"
        if not all(
            np.array_equal(getattr(last, part, ()), getattr(shares, part)) for part in parts
        ):
            self.aggregates.append(Aggregates(self._take_ids(shares.shape[0]), shares))
        return self.aggregates[-1].first + np.arange(shares.shape[0])

    def cut(self, row: Row) -> StoredCut:
        """A row outside the table. It is kept, with its id, for as long as the Row is."""
        if (stored := self._cuts.get(row)) is None:
            (x_at, x_by), (y_at, y_by) = row.x_terms, row.y_terms
            size = np.abs(x_by / self.peak[x_at] if len(x_at) else y_by).max(initial=0.0)
            scale = power_of_two(1 / (size or 1.0))
            stored = self._cuts[row] = StoredCut(
                self._take_ids(1),
                np.concatenate([x_at, self.columns + y_at]),
                np.concatenate([x_by, y_by]) * scale,
                row.lower * scale,
                row.upper * scale,
                scale,
            )
        return stored

    def stack(self, rows: Sequence[Row]) -> tuple[ByRow, RowCosts, Floats]:
        """Rows outside the table as a matrix, with their costs and their scales."""
        cuts = [self.cut(row) for row in rows]
        values = np.concatenate([np.zeros(0), *(cut.values for cut in cuts)])
        columns = np.concatenate([np.zeros(0, np.intp), *(cut.columns for cut in cuts)])
        starts = np.cumsum([0, *(len(cut.columns) for cut in cuts)])
        entries = values, columns.astype(np.int32), starts.astype(np.int32)
        lower, upper, scales = np.reshape([cut[-3:] for cut in cuts], (-1, 3)).T
        matrix = sparse.csr_array(entries, shape=(len(cuts), self.matrix.shape[1]))
        return matrix, RowCosts.of(lower, upper), scales

    def with_block(
        self, name: str, matrix: ByRow, costs: RowCosts, scale: float | Floats = 1.0
    ) -> "RowStore":
        block = Block(name, range(len(self), len(self) + len(costs)), scale)
        joined = RowCosts.joined([self.costs, costs])
        worst = self.worst and self.worst._replace(
            charged=np.append(self.worst.charged, np.full(len(costs), NONE))
        )
        table, blocks = stacked(self.matrix, matrix), [*self.blocks, block]
        return RowStore(table, joined, self.columns, blocks, self.measures, worst)

    def _shares(self, ids: Ints) -> Iterator[tuple[Ints, ByRow]]:
        """The places in `ids` of each set of aggregates, and their shares."""
        if (aggregates := np.flatnonzero(ids >= len(self))).size:
            firsts = [each.first for each in self.aggregates]
            source = np.array([bisect_right(firsts, k) - 1 for k in ids[aggregates].tolist()])
            for number in np.unique(source):
                (first, shares), at = self.aggregates[number], aggregates[source == number]
                yield at, shares[ids[at] - first]

    def _take_ids(self, count: int) -> int:
        with _NEW_IDS:
            self._next_id += count
            return self._next_id - count


def power_of_two(size: float) -> float:
    """The nearest one. Scaling by it rounds nothing."""
    return math.ldexp(1.0, round(math.log2(size)))
