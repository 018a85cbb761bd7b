"""The rows on y of a batch: those that all lanes share, and each lane's own."""

import numpy as np

from bnb.arrays import Floats
from bnb.rows import Row, inequalities
from models.ascent.lanes import LANES, block
from models.ascent.projection import Polytopes
from models.certificate import Certificate
from models.model import Model


class LaneRows:
    """The first shared row is the number of beams."""

    def __init__(self, model: Model) -> None:
        self.low, self.high = block(model.beams), block(model.beams)
        self._beams = model.beams
        self._shared = inequalities((model.cardinality, *model.y_rows), model.beams)
        self._count = len(self._shared[1])
        self._own: list[tuple[Row, ...]] = [()] * LANES
        self._prices: Floats = np.zeros((LANES, self._count))
        self._join()

    def put(self, lane: int, rows: tuple[Row, ...]) -> None:
        """Rows with x are left out."""
        self._prices[lane] = 0
        if rows or self._own[lane]:
            self._own[lane] = tuple(row for row in rows if not row.x)
            self._is_joined = False

    def polytopes(self) -> Polytopes:
        if not self._is_joined:
            self._join()
        return self._polytopes

    def priced(self, lane: int, certificate: Certificate, own: bool) -> Certificate:
        """With the multipliers of the shared rows, and with `own` of the lane's rows too."""
        if len(self._limits) == 1:
            return certificate
        # The number of beams needs none: a certificate's bound handles it exactly.
        rows = slice(1, None if own else self._count)
        prices: Floats = self._prices[lane, rows]
        if not np.isfinite(prices.sum()):
            return certificate
        return Certificate(
            certificate.constant - float(prices @ self._limits[rows]),
            certificate.per_beam + prices @ self._matrix[rows],
        )

    def _join(self) -> None:
        own = list(dict.fromkeys(row for rows in self._own for row in rows))
        parts = [self._shared, *(inequalities((row,), self._beams) for row in own)]
        self._matrix = np.concatenate([matrix for matrix, _ in parts])
        self._limits = np.concatenate([limits for _, limits in parts])
        held = [[True, *(row in rows for row in own)] for rows in map(set, self._own)]
        is_held = np.repeat(held, [len(limits) for _, limits in parts], axis=1)
        shared_prices, self._prices = self._prices[:, : self._count], np.zeros(is_held.shape)
        self._prices[:, : self._count] = shared_prices
        row, beam = self._matrix.nonzero()
        self._polytopes = Polytopes(
            self.low,
            self.high,
            starts=np.searchsorted(row, np.arange(len(self._limits) + 1)),
            beams=np.ascontiguousarray(beam),
            coefficients=self._matrix[row, beam],
            limits=np.where(is_held, self._limits, np.inf),
            prices=self._prices,
        )
        self._is_joined = True
