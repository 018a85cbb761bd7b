"""Up to LANES nodes, iterating together."""

import time
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bnb.arrays import OFF, ON, Fixings, Floats, Ints
from bnb.rows import Row, inequalities
from models.ascent.admm import (
    Float64Data,
    Iterates,
    LaneBounds,
    Polytopes,
    Singles,
    certify_lanes,
    iterate,
)
from models.ascent.working_set import WorkingRows
from models.dual_bound import DualBound
from models.model import Model, PrimalDual
from models.numeric.jit import kernel
from models.numeric.panels import WIDTH
from models.numeric.simd import LANES, Block, block
from models.workers import Workers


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

    def priced(self, lane: int, certificate: DualBound, own: bool) -> DualBound:
        """With the multipliers of the shared rows, and with `own` of the lane's rows too."""
        if len(self._limits) == 1:
            return certificate
        # The number of beams needs none: a certificate's bound handles it exactly.
        rows = slice(1, None if own else self._count)
        prices: Floats = self._prices[lane, rows]
        if not np.isfinite(prices.sum()):
            return certificate
        return DualBound(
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


# A certificate knows nothing of a beam that the layout leaves out, so it promises nothing there.
_UNKNOWN = -1e30


class Start(NamedTuple):
    """A guess without its zeros, small enough to keep for every open node."""

    columns: NDArray[np.int32]  # of the model's (x, y)
    values: Singles
    rows: NDArray[np.int32]
    multipliers: Singles

    @classmethod
    def at(cls, guess: PrimalDual) -> Self:
        point, (rows, multipliers) = np.concatenate([guess.x, guess.y]), guess.duals
        columns = point.nonzero()[0]
        return cls(
            columns.astype(np.int32),
            point[columns].astype(np.float32),
            rows.astype(np.int32),
            multipliers.astype(np.float32),
        )


class Batch:
    """On the working rows as they are now."""

    def __init__(self, rows: WorkingRows, crew: Workers | None = None) -> None:
        self._model, self._layout, self.operator = rows.model, rows.layout, rows.operator
        self._crew = crew or rows.crew
        layout, operator = self._layout, self.operator
        self._state = Iterates.zeros(layout.size, operator.size)
        self._rows = LaneRows(rows.model)
        self._fixed: dict[int, Fixings] = {}
        self._truth = Float64Data(
            operator.true_matrix,
            operator.lower,
            operator.upper,
            layout.columns.starts,
            layout.cost,
            layout.most,
        )
        self._proofs = LaneBounds(
            pi=block(operator.size, float),
            pull=block(layout.size, float),
            constants=np.zeros(LANES),
            per_beam=block(rows.model.beams + 1, float),
            estimates=np.zeros(LANES),
        )

    def put(
        self, lane: int, fixed: Fixings, rows: tuple[Row, ...], start: Start | None, pace: float
    ) -> None:
        """Give a lane to a node."""
        state, start = self._state, start or _COLD
        self._fixed[lane] = fixed
        self._rows.low[:, lane], self._rows.high[:, lane] = fixed == ON, fixed != OFF
        self._rows.put(lane, rows)
        _spread(start.columns, start.values, self._layout.place, state.point, lane)
        _spread(start.rows, start.multipliers, self.operator.place, state.pi, lane)
        state.pace[0, lane], state.is_fresh[lane] = pace, True

    def run(self, iterations: int) -> None:
        """Iterate, then certify every lane's multipliers. Holds the GIL only briefly."""
        started = time.perf_counter()
        idle = [lane for lane in range(LANES) if lane not in self._fixed]
        self._rows.low[:, idle] = self._rows.high[:, idle] = 0  # so that they use no column
        columns, polytopes = self._layout.columns, self._rows.polytopes()
        panel_rows, share = iterate(self.operator.rows, columns, polytopes, self._state, iterations)
        iterated = time.perf_counter()
        certify_lanes(self._truth, self._state, self._proofs)
        self._proofs.per_beam[:-1][self._layout.closed] = _UNKNOWN
        self._crew.spend("products", share * (iterated - started), 2 * WIDTH * LANES * panel_rows)
        self._crew.spend("projections", (1 - share) * (iterated - started))
        self._crew.spend("safe bounds", time.perf_counter() - iterated)

    def release(self, lane: int) -> None:
        del self._fixed[lane]

    def certificate(self, lane: int, own: bool) -> DualBound:
        """It holds in the whole tree, unless it uses the lane's `own` rows."""
        proofs = self._proofs
        plain = DualBound(float(proofs.constants[lane]), proofs.per_beam[:-1, lane].copy())
        return self._rows.priced(lane, plain, own)

    def bound(self, lane: int) -> float:
        return self.certificate(lane, own=True).bound(self._fixed[lane], self._model.max_beams)

    def estimate(self, lane: int) -> float:
        return float(self._proofs.estimates[lane])

    def y(self, lane: int) -> Floats:
        first = self._layout.columns.starts[-1]
        return self._state.point[first : first + self._model.beams, lane].astype(float)

    def guess(self, lane: int) -> PrimalDual:
        point, source = np.zeros(len(self._layout.place)), self._layout.source
        point[source] = self._state.point[: len(source), lane]
        return PrimalDual(
            point[: self._model.columns], point[self._model.columns :], self.duals(lane)
        )

    def duals(self, lane: int) -> tuple[Ints, Floats]:
        pi = self._proofs.pi[:, lane]
        at = pi.nonzero()[0]
        return self.operator.ids[at], pi[at]


_COLD = Start.at(PrimalDual(np.zeros(0), np.zeros(0), (np.zeros(0, np.intp), np.zeros(0))))


@kernel
def _spread(
    indices: NDArray[np.int32], values: Singles, place: Ints, out: Block, lane: int
) -> None:
    for row in range(len(out)):
        out[row, lane] = 0
    for at, index in enumerate(indices):
        if place[index] >= 0:
            out[place[index], lane] = values[at]
