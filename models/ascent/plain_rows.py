"""The table as the ascent sees it: with no helper column of a measure, nor any row that has one.

Measures act on their doses' own rows instead, in `lane_measures`. And the worst case is relaxed to
a weighted mean of its scenarios, which any weights allow and the right ones make exact.
"""

import copy
import heapq
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.rows import Row
from beamtree.cases.arrays import Mask
from beamtree.cases.measures import HOT
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.row_costs import RowCosts

# How many means stand for those of a structure's voxels that are not held otherwise.
_GROUPS = 32  # under a hot tail, an excess or a gEUD, to which many voxels add
_FEW_GROUPS = 4  # under the others, which few voxels decide
_LEAST_GROUP = 3


def plain_columns(model: Model) -> Mask:
    """Those of x that the ascent has."""
    is_plain, worst = np.ones(model.columns + 1, bool), model.rows.worst
    for each in model.rows.measures:
        is_plain[each.threshold] = is_plain[each.excess] = False
    is_plain[worst.column if worst else -1] = False
    return is_plain[:-1]


class PlainRows:
    """`costs`, `cost` and `constant` stand for the model's, at the worst case's `multipliers`."""

    def __init__(self, model: Model) -> None:
        self.model, store = model, model.rows
        self.source = np.arange(len(store))  # the row that the ascent holds in each one's place
        self.kind = np.zeros(len(store), np.intp)  # alike under the same measures, and 0 under none
        self._volumes, is_plain = np.ones(len(store)), np.ones(len(store), bool)
        for each in store.measures:
            self.source[each.rows], self._volumes[each.sources] = each.sources, each.parts
            self.kind[each.sources] += self.kind.max() + 1
            is_plain[each.rows] = False
        is_plain[[each.figure for each in store.euds]] = False
        self._is_plain_column = plain_columns(model)
        if len(helpers := np.flatnonzero(~self._is_plain_column)):
            is_plain[store.matrix[:, helpers].indices] = False
        self._costs = store.costs if is_plain.all() else store.costs.only_on(is_plain)
        self.is_lazy: Mask = self._costs.is_limited | (self.kind > 0)  # held alone when it matters
        self.is_parabola: Mask = self._costs.is_quadratic & (self.kind == 0)
        count = len(store.worst.rows) if store.worst else 0
        self._weigh(np.full(count, 1 / max(count, 1)))

    def plain_cuts(self, cuts: Sequence[Row]) -> Sequence[Row]:
        """Those that name no helper of a measure. The others are left to the exact solvers."""
        if self._is_plain_column.all():
            return cuts
        return [cut for cut in cuts if self._is_plain_column[cut.x_terms[0]].all()]

    def with_scenario_weights(self, weights: Floats) -> Self:
        other = copy.copy(self)
        other._weigh(weights)
        return other

    def _weigh(self, weights: Floats) -> None:
        model, store = self.model, self.model.rows
        self.scenario_weights, self.multipliers = weights, np.zeros(0)
        self.costs: RowCosts = self._costs
        self.cost, self.constant, self.hinge_weights = (
            model.cost,
            model.constant,
            np.ones(len(store)),
        )
        if worst := store.worst:
            self.multipliers = pi = worst.usable(-worst.unit * weights)
            self.hinge_weights = worst.hinge_weights(pi)
            self.costs = self._costs.weighted(self.hinge_weights)
            self.cost = model.cost - store.combination(worst.rows, pi)[: model.columns]
            self.constant += float(pi @ store.costs.upper[worst.rows])
        total = self.costs.total_weight
        self.row_weights = np.where(total > 0, total, self._volumes)  # of a row within a mean

    @cached_property
    def like_voxels(self) -> list[Ints]:
        """Groups of rows that get like doses from each beam. Every measured row is in one."""
        model, store, groups = self.model, self.model.rows, []
        if not store.measures:
            return []
        is_own = (model.column_beam != NO_BEAM) & (model.x_upper > 0)
        at = np.flatnonzero(is_own)
        shape = store.matrix.shape[1], model.beams
        by_beam = sparse.csr_array((1 / store.peak[at], (at, model.column_beam[at])), shape)
        is_spread = np.zeros(len(store), bool)
        for each in store.measures:
            is_spread[each.sources] |= each.kind == "eud" or (
                each.side == HOT and len(each.excess) > 0
            )
        kinds = np.where(self.kind > 0, 2 * self.kind + self._costs.is_hinged, 0)
        for kind in np.unique(kinds[kinds > 0]):
            rows = np.flatnonzero(kinds == kind)
            doses = (store.by_row[rows] @ by_beam).toarray()
            count = _GROUPS if is_spread[rows[0]] else _FEW_GROUPS
            groups += [rows[part] for part in _clusters(doses, count)]
        return groups


def _clusters(points: Floats, count: int) -> list[Ints]:
    """Halves the group that is most spread, across its principal direction, up to `count`."""
    heap: list[tuple[float, int, Ints]] = [(-np.inf, 0, np.arange(len(points)))]
    while len(heap) < count and heap[0][0] < 0 and len(heap[0][2]) > _LEAST_GROUP:
        group = heapq.heappop(heap)[2]
        centred = points[group] - points[group].mean(axis=0)
        scores = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
        first = min(max(int(np.count_nonzero(scores < 0)), 1), len(group) - 1)
        for part in np.split(group[np.argsort(scores)], [first]):
            spread = float(points[part].var(axis=0).sum()) * len(part) * (len(part) > _LEAST_GROUP)
            heapq.heappush(heap, (-spread, int(part.min()), np.sort(part)))
    return [group for *_, group in heap]
