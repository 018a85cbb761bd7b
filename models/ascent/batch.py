"""Up to LANES nodes, iterating together."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnb.arrays import OFF, ON, Fixings, Floats, Ints
from bnb.rows import Row, inequalities
from models.ascent.iteration import Iterates, iterate, restart
from models.ascent.lanes import LANES, Block, block, load, smaller, store, zero_like
from models.ascent.layout import Layout
from models.ascent.operator import Operator
from models.ascent.panels import WIDTH, Panels, gather
from models.ascent.projection import Polytopes
from models.certificate import Certificate
from models.jit import kernel
from models.model import Model


class Start(NamedTuple):
    """A primal and a dual point to go on from, with their zeros left out."""

    columns: NDArray[np.int32]  # of the model's (x, y)
    values: NDArray[np.float32]
    rows: NDArray[np.int32]
    multipliers: NDArray[np.float32]

    @classmethod
    def at(cls, x: Floats, y: Floats, duals: tuple[Ints, Floats]) -> "Start":
        point = np.concatenate([x, y])
        columns = point.nonzero()[0]
        return cls(
            columns.astype(np.int32),
            point[columns].astype(np.float32),
            duals[0].astype(np.int32),
            duals[1].astype(np.float32),
        )


class Batch:
    def __init__(self, model: Model, layout: Layout, operator: Operator) -> None:
        self._model, self._layout, self.operator = model, layout, operator
        self._state = Iterates(
            *(block(layout.size) for _ in range(4)),
            *(block(operator.size) for _ in range(7)),
            pace=block(1),
        )
        self._state.pace[:] = 1
        self._low, self._high = block(model.beams), block(model.beams)
        self._fresh = np.zeros(LANES, bool)
        self._own_rows: list[tuple[Row, ...]] = [()] * LANES
        self._polytopes: Polytopes | None = None
        self._shared = len(inequalities((model.cardinality, *model.y_rows), model.beams)[1])
        self._prices = np.zeros((LANES, self._shared))
        self._cost, self._most = model.cost[layout.x], model.most[layout.x]
        self._constants, self._per_beam = np.zeros(LANES), block(model.beams + 1, float)
        self._pi, self._pull = block(operator.size, float), block(layout.size, float)
        self._lower = np.nan_to_num(operator.lower, neginf=0)[:, None]
        self._upper = np.nan_to_num(operator.upper, posinf=0)[:, None]
        self._estimates = np.zeros(LANES)
        self.products = 0

    def put(
        self, lane: int, fixed: Fixings, rows: tuple[Row, ...], start: Start | None, pace: float
    ) -> None:
        """Give a lane to a node. Of `rows`, only those on y alone count."""
        state = self._state
        self._low[:, lane], self._high[:, lane] = fixed == ON, fixed != OFF
        state.point[:, lane] = state.pi[:, lane] = 0
        if start:
            _spread(start.columns, start.values, self._layout.place, state.point, lane)
            _spread(start.rows, start.multipliers, self.operator.place, state.pi, lane)
        state.pace[0, lane] = pace
        self._prices[lane] = 0
        self._fresh[lane] = True
        if rows or self._own_rows[lane]:
            self._own_rows[lane] = tuple(row for row in rows if not row.x)
            self._polytopes = None
        elif self._polytopes:
            self._polytopes.prices[lane] = 0

    def clear(self, lane: int) -> None:
        """Close all of an idle lane's beams, so that it keeps no column in use."""
        self._low[:, lane] = self._high[:, lane] = 0

    def run(self, iterations: int) -> None:
        """Iterate, then certify every lane's multipliers. Holds the GIL only briefly."""
        rows, state, layout = self.operator.rows, self._state, self._layout
        polytopes = self._polytopes = self._polytopes or self._joined_polytopes()
        if self._fresh.any():
            self.products += restart(rows, state, self._fresh)
            self._fresh[:] = False
        p = iterate(rows, layout.columns, polytopes, state, iterations, -(-2 * iterations // 3))
        self.products += p
        self._prices[:] = polytopes.prices[:, : self._shared]
        _certify(
            self.operator.true_matrix,
            self.operator.lower,
            self.operator.upper,
            layout.columns.starts,
            self._cost,
            self._most,
            state.multipliers,
            self._pi,
            self._pull,
            self._constants,
            self._per_beam,
        )
        self._estimates = layout.columns.cost @ state.point + np.einsum(
            "kl,kl->l", self._pi, np.where(self._pi > 0, self._lower, self._upper) - state.activity
        )

    def certificates(self, lane: int) -> tuple[Certificate, Certificate]:
        """One that holds in the whole tree, and one that also uses the lane's own rows."""
        assert self._polytopes
        general = Certificate(float(self._constants[lane]), self._per_beam[:-1, lane].copy())
        if len(self._limits) == 1:
            return general, general
        # The first row is the number of beams, which a certificate's bound handles exactly.
        prices = np.nan_to_num(self._polytopes.prices[lane], posinf=0.0)
        general = self._priced(general, prices, slice(1, self._shared))
        return general, self._priced(general, prices, slice(self._shared, None))

    def estimate(self, lane: int) -> float:
        """The Lagrangian at the lane's point. No bound, but nearer the LP's value than one."""
        return float(self._estimates[lane])

    def point(self, lane: int) -> tuple[Floats, Floats]:
        point = np.zeros(len(self._layout.place))
        point[self._layout.source] = self._state.point[: len(self._layout.source), lane]
        return point[: self._model.columns], point[self._model.columns :]

    def duals(self, lane: int) -> tuple[Ints, Floats]:
        pi = self._pi[:, lane]
        at = pi.nonzero()[0]
        return self.operator.ids[at], pi[at]

    def _priced(self, certificate: Certificate, prices: Floats, rows: slice) -> Certificate:
        return Certificate(
            certificate.constant - float(prices[rows] @ self._limits[rows]),
            certificate.per_beam + prices[rows] @ self._matrix[rows],
        )

    def _joined_polytopes(self) -> Polytopes:
        model = self._model
        own = list(dict.fromkeys(row for rows in self._own_rows for row in rows))
        parts = [inequalities((model.cardinality, *model.y_rows), model.beams)]
        parts += [inequalities((row,), model.beams) for row in own]
        self._matrix = np.concatenate([matrix for matrix, _ in parts])
        self._limits = np.concatenate([limits for _, limits in parts])
        sizes = [len(limits) for _, limits in parts]
        held = [[True, *(row in rows for row in own)] for rows in map(set, self._own_rows)]
        limits = np.where(np.repeat(held, sizes, axis=1), self._limits, np.inf)
        row, beam = self._matrix.nonzero()
        return Polytopes(
            self._low,
            self._high,
            np.searchsorted(row, np.arange(len(self._limits) + 1)),
            np.ascontiguousarray(beam),
            self._matrix[row, beam],
            limits,
            np.pad(self._prices, ((0, 0), (0, len(self._limits) - self._shared))),
        )


@kernel
def _spread(
    indices: NDArray[np.int32], values: NDArray[np.float32], place: Ints, out: Block, lane: int
) -> None:
    for at, index in enumerate(indices):
        if place[index] >= 0:
            out[place[index], lane] = values[at]


@kernel
def _certify(
    matrix: Panels,
    lower: Floats,
    upper: Floats,
    starts: Ints,
    cost: Floats,
    most: Floats,
    multipliers: Block,
    pi: Block,
    pull: Block,
    constants: Floats,
    per_beam: Block,
) -> None:
    """`models.certificate.certify` for all lanes at once, in float64 on the true matrix."""
    constants[:] = 0
    for k in range(len(pi)):
        for lane in range(LANES):
            value = multipliers[k, lane]
            limit = lower[k] if value > 0 else upper[k]
            is_usable = np.isfinite(limit) and np.isfinite(value)
            pi[k, lane] = value if is_usable else 0.0
            constants[lane] += value * limit if is_usable else 0.0
    gather(matrix, np.ones(len(pull) // WIDTH, np.bool_), pi, pull)
    beams = len(per_beam) - 1
    for i in range(beams + 1):
        total = zero_like(pull) - (load(pull, starts[-1] + i) if i < beams else zero_like(pull))
        for j in range(starts[i], starts[i + 1]):
            total = total + smaller(cost[j] - load(pull, j), 0.0) * most[j]
        store(per_beam, i, total)
    constants += per_beam[beams]
