"""Which rows the ascent holds, and how multipliers pass from one such set to the next."""

from collections.abc import Callable, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.models.ascent.held_measures import HeldMeasures
from beamtree.models.ascent.plain_rows import PlainRows
from beamtree.models.numeric.simd import Singles
from beamtree.models.row_costs import RowCosts


class RowSet:
    """Single rows of the table, and aggregates. No row of the table is in two of them.

    Rows whose cost is one parabola come last. `dual_ids` are the store's rows that a lane has
    multipliers for: these, the entries of the `measures`, their figures, and the worst case's rows.
    """

    def __init__(self, table: PlainRows, singles: Ints, groups: Sequence[Ints] = ()) -> None:
        """Files each of the `groups` in the store, with shares in proportion to `row_weights`."""
        store = table.model.rows
        members = np.concatenate([singles, *groups])
        sizes = np.array([1] * len(singles) + [len(group) for group in groups], np.intp)
        starts, owner = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(len(sizes)), sizes)
        weights = table.row_weights[members]
        mass = np.bincount(owner, weights, len(sizes)).astype(float)
        ids = members[starts[:-1]]
        order = np.argsort(table.is_parabola[ids], kind="stable")
        self.parabolas = int(np.count_nonzero(table.is_parabola[ids]))
        self._table, self._mass = table, mass[order]
        shape = len(sizes), len(store)
        shares = sparse.csr_array((weights / mass[owner], members, starts), shape=shape)
        # Its rows as means of the table's. Without parabolas they are in order already.
        self.shares = shares[order] if self.parabolas else shares
        self.place = np.full(len(store), -1, np.int32)  # of the row that holds each of the table's
        self.place[members] = np.argsort(order)[owner]
        self.share = np.zeros(len(store))  # and its weight there
        self.share[members] = shares.data
        self.measures = None
        # For `adopted`. An entry counts as a row on a second copy of the table.
        self._all_shares, self._all_places = self.shares, self.place
        means = [shares[len(singles) :]] if groups else []
        entries, is_mean = np.zeros(0, np.intp), np.zeros(0, bool)
        if store.measures:
            self.measures = held = HeldMeasures(table, self.shares, self.place, self.share)
            self._all_shares = sparse.block_diag([self.shares, held.shares], format="csr")
            lengths = np.diff(held.shares.indptr)
            self._all_places = np.append(self.place, np.full(len(store), -1, np.int32))
            entry = len(ids) + np.repeat(np.arange(len(lengths)), lengths)
            self._all_places[len(store) + held.shares.indices] = entry
            self._mass = np.append(self._mass, self._mass[held.rows])
            entries = held.shares.indices[held.shares.indptr[:-1]].astype(np.intp)
            is_mean = lengths > 1
            means += [held.shares[is_mean]] if is_mean.any() else []
        if means:
            filed = store.add_aggregates(sparse.csr_array(sparse.vstack(means, format="csr")))
            ids[len(singles) :], entries[is_mean] = np.split(filed, [len(groups)])
        self.ids: Ints = ids[order]
        others = [self.measures.figures] if self.measures else []
        others += [store.worst.rows] if store.worst else []
        self.dual_ids: Ints = np.concatenate([self.ids, entries, *others])
        self._maps: WeakKeyDictionary[RowSet, Callable[[Singles], object]] = WeakKeyDictionary()

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def costs(self) -> RowCosts:
        costs, shares = self._table.costs, self.shares
        return costs.aggregated(shares) if shares.nnz > len(self) else costs[self.ids]

    @cached_property
    def conjugates(self) -> tuple[Floats, Floats]:
        """For the safe bound: `RowCosts.conjugate_pieces`, and each row's range of multipliers."""
        return self.costs.conjugate_pieces(), np.column_stack(self.costs.multiplier_range)

    def __getstate__(self) -> dict[str, object]:
        """It goes to another process with a warm start, and only to hand on its multipliers."""
        return {key: vars(self)[key] for key in ("ids", "dual_ids", "_all_places", "_mass")}

    def adopted(self, other: "RowSet", multipliers: Singles) -> Singles:
        """Multipliers of another set. Each row takes its members' shares of what held them."""
        if not (len(other) and len(multipliers)):
            return np.zeros(len(self._mass), np.float32)
        if other is self:
            return multipliers
        if other not in self._maps:
            shares, source = self._all_shares, other._all_places[self._all_shares.indices]
            weights = shares.data * np.repeat(self._mass, np.diff(shares.indptr))
            factors = ((source >= 0) * weights / other._mass[source]).astype(np.float32)
            source = np.maximum(source, 0)
            if len(source) > len(self._mass):
                shape = len(self._mass), len(other.dual_ids)
                sums = sparse.csr_array((factors, source, shares.indptr.copy()), shape=shape)
                sums.sum_duplicates()  # before another thread can see it
                self._maps[other] = sums.__matmul__
            else:  # with no means, each row has one source
                self._maps[other] = lambda given: factors * given.take(source)
        return np.asarray(self._maps[other](multipliers))

    def by_row(self, multipliers: Floats) -> Floats:
        """From those of `dual_ids`: each row's own, with those of its measures."""
        own, held = multipliers[: len(self)].astype(float), self.measures
        return own + held.on_rows @ multipliers[len(self) : len(self._mass)] if held else own
