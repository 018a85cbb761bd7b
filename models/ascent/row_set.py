"""Which rows the ascent holds, and how multipliers pass from one such set to the next."""

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.models.numeric.simd import Singles
from beamtree.models.numeric.sparse import ByRow
from beamtree.models.row_costs import RowCosts
from beamtree.models.row_store import RowStore


class RowSet:
    """Single rows of the table, and aggregates. No row of the table is in two of them.

    Rows whose cost is one parabola come last.
    """

    def __init__(self, store: RowStore, singles: Ints, groups: Sequence[Ints] = ()) -> None:
        """Files each of the `groups` in the store, with shares in proportion to `row_weights`."""
        members = np.concatenate([singles, *groups])
        sizes = np.array([1] * len(singles) + [len(group) for group in groups], np.intp)
        starts, owner = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(len(sizes)), sizes)
        weights = row_weights(store, members)
        mass = np.bincount(owner, weights, len(sizes)).astype(float)
        ids = members[starts[:-1]]
        order = np.argsort(store.costs.is_quadratic[ids], kind="stable")
        self.parabolas = int(np.count_nonzero(store.costs.is_quadratic[ids]))
        self._store, self._mass = store, mass[order]
        shape = len(sizes), len(store)
        shares = sparse.csr_array((weights / mass[owner], members, starts), shape=shape)
        if len(groups):
            ids[len(singles) :] = store.add_aggregates(shares[len(singles) :])
        self.ids: Ints = ids[order]
        self.shares = shares[order]  # its rows as means of the table's
        self.place = np.full(len(store), -1, np.int32)  # of the row that holds each of the table's
        self.place[members] = np.argsort(order)[owner]
        self.share = np.zeros(len(store))  # and its weight there
        self.share[members] = shares.data
        self._maps: WeakKeyDictionary[RowSet, ByRow] = WeakKeyDictionary()

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def costs(self) -> RowCosts:
        return self._store.costs.aggregated(self.shares)

    @cached_property
    def conjugates(self) -> tuple[Floats, Floats]:
        """For the safe bound: `RowCosts.conjugate_pieces`, and each row's range of multipliers."""
        return self.costs.conjugate_pieces(), np.column_stack(self.costs.multiplier_range)

    def __getstate__(self) -> dict[str, object]:
        """It goes to another process with a warm start, and only to hand on its multipliers."""
        return {key: vars(self)[key] for key in ("ids", "place", "_mass")}

    def adopted(self, other: "RowSet", multipliers: Singles) -> Singles:
        """Multipliers of another set. Each row takes its members' shares of what held them."""
        if other is self:
            return multipliers
        if not len(other):
            return np.zeros(len(self), np.float32)
        if other not in self._maps:
            shares, source = self.shares, other.place[self.shares.indices]
            weights = shares.data * np.repeat(self._mass, np.diff(shares.indptr))
            factors = ((source >= 0) * weights / other._mass[source]).astype(np.float32)
            entries = factors, np.maximum(source, 0), shares.indptr.copy()
            made = sparse.csr_array(entries, shape=(len(self), len(other)))
            made.sum_duplicates()  # before another thread can see it
            self._maps[other] = made
        return np.asarray(self._maps[other] @ multipliers)


def row_weights(store: RowStore, rows: Ints) -> Floats:
    """The sum of each row's weights, or 1 for a row with limits only."""
    total = store.costs.total_weight[rows]
    return np.where(total > 0, total, 1.0)
