"""Each lane's beam sets: its fixings, its groups with their counts, and its other rows on y."""

from collections.abc import Sequence

import numpy as np

from beamtree.bnb.arrays import OFF, ON, Fixings, Ints
from beamtree.bnb.groups import Groups, Labels
from beamtree.bnb.rows import Row
from beamtree.cases.arrays import Mask
from beamtree.models.ascent.lane_bounds import OtherRows
from beamtree.models.ascent.projection import NO_LIMIT, Polytopes, PricedRows
from beamtree.models.ascent.working_set import Layout
from beamtree.models.model import Model
from beamtree.models.numeric.jit import Matrix, Need, kernel
from beamtree.models.numeric.simd import LANES, Block, block


class LanePolytopes:
    """On the beams of a layout. The others are off, so rows lose their terms in them."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._layout, beams = model, layout, len(layout.beams)
        self.label, self.most = block(beams), block(0)
        self._places: dict[Row, list[int]] = {}
        self._sides: list[tuple[Row, float]] = []  # what each price is a multiplier of
        self._own: list[Sequence[Row]] = [()] * LANES
        self._matrix, self._limits = np.zeros((0, beams)), np.zeros(0)  # G and its limits, exact
        self._best_prices = np.zeros((0, LANES))
        self.polytopes = Polytopes(block(beams), block(beams), _rows(0, 0), _rows(0, 0))
        if model.y_rows:
            self._file(model.y_rows)
            self.polytopes.rows.limits[:] = self._limits[:, None]
        self._shared = len(self._sides)

    @property
    def has_rows(self) -> bool:
        return bool(self._sides)

    @property
    def is_crowded(self) -> bool:
        """With rows that no lane has any more."""
        return len(self._sides) > self._shared + 64 + 4 * sum(map(len, self._own))

    def put(self, lane: int, fixed: Fixings, groups: Groups, rows: Sequence[Row]) -> None:
        if len(groups.counts) > len(self.most):
            self._make_room(len(groups.counts))
        low, high, counts, _ = self.polytopes
        lanes = low, high, self.label, self.most, counts.prices
        _fix(fixed, *groups, self._layout.beams, *lanes, lane)
        if rows or self._sides:
            self._put_rows(lane, rows)

    def add_to_bound(self, others: OtherRows) -> None:
        """Adds what the prices of the rows contribute. The counts need none."""
        prices, first = self._usable_prices(), self._layout.starts[-1]
        others.constant[0] -= self._limits @ prices
        others.at_pi[first : first + len(self.label)] -= self._matrix.T @ prices

    def keep_prices(self, lanes: Mask) -> None:
        """The present ones are the best so far in these lanes."""
        np.copyto(self._best_prices, self._usable_prices(), where=lanes)

    def priced(self, lane: int) -> list[tuple[Row, float]]:
        """The rows with a kept price, each with its multiplier in its own units."""
        found: dict[Row, float] = {}
        prices = self._best_prices[:, lane]
        for k in prices.nonzero()[0].tolist():
            row, factor = self._sides[k]
            found[row] = found.get(row, 0.0) + factor * prices.item(k)
        return list(found.items())

    def _usable_prices(self) -> Matrix:
        rows = self.polytopes.rows
        return np.where((rows.limits < NO_LIMIT) & (rows.prices > 0), rows.prices, np.float64(0))

    def _make_room(self, groups: int) -> None:
        old, most = self.polytopes.counts, block(groups)
        counts = _rows(groups, groups * len(self.label) + 1)
        most[: len(self.most)], counts.prices[: len(self.most)] = self.most, old.prices
        self.most, self.polytopes = most, self.polytopes._replace(counts=counts)

    def _put_rows(self, lane: int, rows: Sequence[Row]) -> None:
        if new := [row for row in rows if row not in self._places]:
            self._file(new)
        _, _, _, limits, prices = self.polytopes.rows
        prices[:, lane] = 0
        if rows or self._own[lane]:
            self._own[lane], places = rows, [k for row in rows for k in self._places[row]]
            limits[self._shared :, lane] = NO_LIMIT
            limits[places, lane] = self._limits[places]

    def _file(self, rows: Sequence[Row]) -> None:
        lines, limits = [], []
        for row in dict.fromkeys(rows):
            cut, places = self._model.rows.cut(row), self._places.setdefault(row, [])
            line = np.bincount(row.y_terms[0], cut.values, self._model.beams)[self._layout.beams]
            for sign, limit in (1.0, cut.upper), (-1.0, cut.lower):
                if np.isfinite(limit):
                    places.append(len(self._sides))
                    self._sides.append((row, -sign * cut.scale))
                    lines.append(sign * line)
                    limits.append(sign * limit)
        self._matrix = np.vstack([self._matrix, *lines])
        self._limits = np.append(self._limits, limits)
        self._best_prices = np.pad(self._best_prices, ((0, len(limits)), (0, 0)))
        (sides, beams), old = self._matrix.nonzero(), self.polytopes.rows
        new = _rows(len(self._sides), len(beams))
        new.starts[:] = np.searchsorted(sides, np.arange(len(new.starts)))
        new.beams[:], new.entries[:] = beams, self._matrix[sides, beams, None]
        new.limits[:] = NO_LIMIT
        new.limits[: len(old.limits)], new.prices[: len(old.limits)] = old.limits, old.prices
        self.polytopes = self.polytopes._replace(rows=new)


def _rows(count: int, entries: int) -> PricedRows:
    starts, beams = np.zeros(count + 1, np.intp), np.zeros(entries, np.intp)
    return PricedRows(starts, beams, block(entries), block(count), block(count))


@kernel(allocates=False, need=Need.ASCENT)
def _fix(
    fixed: Fixings,
    label: Labels,
    counts: Labels,
    beams: Ints,
    low: Block,
    high: Block,
    labels: Block,
    most: Block,
    prices: Block,
    lane: int,
) -> None:
    for i in range(len(beams)):
        value = fixed[beams[i]]
        low[i, lane], high[i, lane], labels[i, lane] = value == ON, value != OFF, label[beams[i]]
    for group in range(len(most)):
        most[group, lane], prices[group, lane] = counts[group] if group < len(counts) else 0, 0
