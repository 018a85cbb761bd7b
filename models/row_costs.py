"""The convex cost of each row: all that any solver knows about limits and penalties.

For a row with the activity z, and with e⁺ = max(z − r, 0) and e⁻ = max(r − z, 0) at each knot r,

    g(z) = Σ over knots of  w₀·e⁻ + w₁·e⁺ + w₂·(e⁻)² + w₃·(e⁺)²     for lower ≤ z ≤ upper

and g is infinite outside that box. Between two knots its slope is α + β·z. The prox and the
conjugate both solve a monotone equation in that slope, piece by piece (Parikh and Boyd 2014,
"Proximal Algorithms", sections 2.5 and 6.1).

A multiplier π is minus the slope: positive where a row wants more dose.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.arrays import Mask
from beamtree.models.numeric.sparse import ByRow

UNDER, OVER, SQUARED_UNDER, SQUARED_OVER = range(4)

# Stands for 1/β on a linear piece, whose minimum then lands on one of its ends.
_STEEP = 1e200


class Hinges(NamedTuple):
    """One hinge on each of some rows. `kind` is UNDER, OVER, SQUARED_UNDER or SQUARED_OVER."""

    rows: Ints
    kind: int
    knot: float | Floats
    weight: float | Floats


class ProxTable(NamedTuple):
    """For kernels. The prox is gain·v + offset on the piece where it lands, within the box."""

    box: Floats  # rows × (lower, upper)
    knots: Floats  # rows × slots. Piece p lies between knots p − 1 and p
    pieces: Floats  # rows × pieces × (gain, offset)


@dataclass(frozen=True, eq=False)
class RowCosts:
    """Others read `lower` and `upper`, and ask the methods about the hinges."""

    lower: Floats
    upper: Floats
    knots: Floats  # rows × slots, ascending. A spare slot has no weight
    weights: Floats  # rows × slots × 4

    @classmethod
    def of(cls, lower: ArrayLike, upper: ArrayLike, hinges: Sequence[Hinges] = ()) -> Self:
        """Hinges with one knot on one row share a slot."""
        low, high = (np.array(limit, float) for limit in np.broadcast_arrays(lower, upper))
        listed = [np.broadcast_arrays(*each) for each in hinges] or [tuple(np.zeros((4, 0), int))]
        row, kind, knot, weight = (np.concatenate(part) for part in zip(*listed, strict=True))
        order = np.lexsort((knot, row))
        row, kind, knot, weight = (
            part[order][weight[order] > 0] for part in (row, kind, knot, weight)
        )
        is_first = np.diff(row, prepend=-1) > 0
        slot: Ints = np.cumsum(is_first | (np.diff(knot, prepend=0) > 0), dtype=np.intp)
        slot -= slot[is_first][np.cumsum(is_first) - 1]
        knots = np.full((len(low), slot.max(initial=-1) + 1), -np.inf)
        knots[row, slot] = knot
        weights = np.zeros((*knots.shape, 4))
        np.add.at(weights, (row, slot, kind), weight)
        return cls(
            low, high, np.nan_to_num(np.maximum.accumulate(knots, axis=1), neginf=0), weights
        )

    @classmethod
    def joined(cls, parts: Sequence["RowCosts"]) -> Self:
        slots = max(part.knots.shape[1] for part in parts)
        wide = [part._with_slots(slots) for part in parts]
        return cls(*(np.concatenate(arrays) for arrays in zip(*wide, strict=True)))

    def padded(self, count: int) -> "RowCosts":
        """Filled up to so many rows, with some that have no limit and cost nothing."""
        if not (more := count - len(self)):
            return self
        parts = self.lower, self.upper, self.knots, self.weights
        return RowCosts(
            *(
                np.concatenate([part, np.full((more, *part.shape[1:]), filler)])
                for part, filler in zip(parts, (-np.inf, np.inf, 0.0, 0.0), strict=True)
            )
        )

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Ints | Mask | slice) -> "RowCosts":
        return RowCosts(self.lower[rows], self.upper[rows], self.knots[rows], self.weights[rows])

    @cached_property
    def is_limited(self) -> Mask:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    @cached_property
    def is_hinged(self) -> Mask:
        return np.asarray(self.weights.any(axis=(1, 2)))

    @cached_property
    def is_smooth(self) -> Mask:
        """Where g has squared hinges and nothing else."""
        has_kink = self.weights[:, :, [UNDER, OVER]].any(axis=(1, 2))
        return np.asarray(self.is_hinged & ~self.is_limited & ~has_kink)

    @cached_property
    def is_quadratic(self) -> Mask:
        """Where g is one parabola on the whole line."""
        slopes, curvatures = self.slopes
        is_one = np.isclose(slopes, slopes[:, :1], rtol=1e-12, atol=0).all(axis=1)
        is_one &= np.isclose(curvatures, curvatures[:, :1], rtol=1e-12, atol=0).all(axis=1)
        return np.asarray(is_one & (curvatures[:, 0] > 0) & ~self.is_limited)

    @cached_property
    def asks_for_dose(self) -> Mask:
        """Where g falls as z rises from 0."""
        return (self.lower > 0) | (self.slope(np.zeros(len(self))) < 0)

    @property
    def hinges(self) -> list[Hinges]:
        """Those that have a weight, with one entry for each kind."""
        found = []
        for kind in range(4):
            at = self.weights[:, :, kind].nonzero()
            found.append(Hinges(at[0], kind, self.knots[at], self.weights[:, :, kind][at]))
        return found

    @property
    def references(self) -> Floats:
        """The activities at which a hinge bends, over all rows."""
        return self.knots[self.weights.any(axis=2)]

    @property
    def lowest_wanted(self) -> Floats:
        """The least activity that a row's lower limit or first hinge names."""
        return np.maximum(self.lower, self.knots[:, 0]) if self.knots.size else self.lower

    @property
    def centre(self) -> Floats:
        """An activity in the midst of each row's hinges."""
        return np.asarray(self.knots.mean(axis=1))

    @cached_property
    def total_weight(self) -> Floats:
        """The sum of each row's weights."""
        return np.asarray(self.weights.sum(axis=(1, 2)))

    @property
    def proportions(self) -> Floats:
        """Each hinge's part of its row's weight. Rows that agree in these can share a mean."""
        total = np.where(self.total_weight > 0, self.total_weight, 1.0)
        return self.weights.reshape(len(self), -1) / total[:, None]

    @property
    def largest_curvature(self) -> Floats:
        """The largest g″ of each row."""
        return np.asarray(self.slopes[1].max(axis=1))

    @property
    def parabolas(self) -> tuple[Floats, Floats]:
        """α and β, with g′(z) = α + β·z on the rows that are `is_quadratic`."""
        return self.slopes[0][:, 0], self.slopes[1][:, 0]

    @property
    def checksums(self) -> list[float]:
        """Sums that any change of a limit or a hinge would move, but rounding would not."""
        parts = self.lower, self.upper, self.knots, self.weights
        return [float(np.abs(part).sum(where=np.isfinite(part))) for part in parts]

    def steepness(self, distance: float) -> Floats:
        """The summed sizes of each row's slopes, with every hinge this far beyond its knot."""
        return np.asarray(self.weights.sum(axis=1) @ np.repeat([1, 2 * distance], 2))

    def overdose_only(self, rows: Mask) -> "RowCosts":
        """The hinges that rise with the activity, on these rows. No limit, and nothing else."""
        weights = self.weights * np.isin(range(4), (OVER, SQUARED_OVER)) * rows[:, None, None]
        no_limit = np.full(len(self), np.inf)
        return RowCosts(-no_limit, no_limit, self.knots, weights)

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """α and β, rows × pieces. Piece p lies between knots p − 1 and p."""
        under, over, squared_under, squared_over = np.moveaxis(self.weights, 2, 0)
        return (
            _by_piece(
                -under - 2 * squared_under * self.knots, over - 2 * squared_over * self.knots
            ),
            _by_piece(2 * squared_under, 2 * squared_over),
        )

    @property
    def constants(self) -> Floats:
        """γ, rows × pieces, where g = γ + α·z + β/2·z²."""
        under, over, squared_under, squared_over = np.moveaxis(self.weights, 2, 0)
        knots = self.knots
        return _by_piece(
            (under + squared_under * knots) * knots, (squared_over * knots - over) * knots
        )

    def violation(self, z: Floats) -> Floats:
        """How far each activity lies outside its box. Negative where there is slack."""
        return np.maximum(self.lower - z, z - self.upper)

    def value(self, z: Floats) -> Floats:
        """g(z) for each row, without the box: `violation` judges that."""
        total = np.zeros(len(self))
        for slot, (under, over, squared_under, squared_over) in enumerate(self._weights_by_slot):
            beyond = z - self.knots[:, slot]
            size = np.abs(beyond)
            total += size * np.where(
                beyond > 0, over + squared_over * size, under + squared_under * size
            )
        return total

    def slope(self, z: Floats) -> Floats:
        """g′(z), from the right, without the box."""
        at = self._pieces_at(z)
        return np.asarray(self.slopes[0][at] + self.slopes[1][at] * z)

    def curvature(self, z: Floats) -> Floats:
        """g″(z), from the right."""
        return self.slopes[1][self._pieces_at(z)]

    def prox(self, v: Floats, step: float | Floats) -> Floats:
        """The z that minimises g(z) + (z − v)² / (2·step)."""
        gain, offset = self.prox_pieces(step)
        return self._on_its_piece(gain * v[:, None] + offset)

    def prox_pieces(self, step: float | Floats) -> tuple[Floats, Floats]:
        """On each piece the prox is gain·v + offset. Both are rows × pieces."""
        (slopes, curvatures), steps = self.slopes, np.reshape(step, (-1, 1))
        gain = 1 / (1 + steps * curvatures)
        return gain, -steps * slopes * gain

    def prox_table(self, step: float | Floats) -> ProxTable:
        """All that a kernel needs for `prox`."""
        box = np.column_stack([self.lower, self.upper])
        return ProxTable(box, self.knots, np.stack(self.prox_pieces(step), 2))

    def rise_table(self) -> tuple[Floats, Floats]:
        """For kernels, the knots, and rows × pieces × (α, β, γ): g − g(0) = γ + α·z + β/2·z²."""
        constants = self.constants - self.value(np.zeros(len(self)))[:, None]
        return self.knots, np.stack([*self.slopes, constants], axis=2)

    def conjugate(self, pi: Floats) -> Floats:
        """The least of g(z) + π·z, which is −g*(−π). Finite for `usable` multipliers."""
        slopes, curvatures = self.slopes
        excess = pi[:, None] + slopes
        with np.errstate(divide="ignore", invalid="ignore"):
            stationary = -excess / curvatures
        # A level piece is least everywhere, so take its point nearest to 0.
        z = self._on_its_piece(np.where((excess == 0) & (curvatures == 0), 0.0, stationary))
        is_finite = np.isfinite(z)
        z = np.where(is_finite, z, 0.0)
        return np.where(is_finite, self.value(z) + pi * z, -np.inf)

    @cached_property
    def multiplier_range(self) -> tuple[Floats, Floats]:
        """The least and the largest π with a finite conjugate."""
        slopes, curvatures = self.slopes
        return (
            np.where((self.upper < np.inf) | (curvatures[:, -1] > 0), -np.inf, -slopes[:, -1]),
            np.where((self.lower > -np.inf) | (curvatures[:, 0] > 0), np.inf, -slopes[:, 0]),
        )

    def usable(self, pi: Floats) -> Floats:
        """The nearest multipliers with a finite conjugate; 0 for one that is no number."""
        return np.clip(np.where(np.isfinite(pi), pi, 0.0), *self.multiplier_range)

    def conjugate_pieces(self) -> Floats:
        """For kernels, rows × pieces × (a, b, α, 1/β, β/2, γ): g = γ + α·z + β/2·z² on [a, b].

        An end that no usable multiplier can reach is made finite. An empty piece has γ = ∞.
        """
        slopes, curvatures = self.slopes
        far = np.full((len(self), 1), np.inf)
        edges = np.concatenate([-far, self.knots, far], axis=1)
        low = np.maximum(edges[:, :-1], self.lower[:, None])
        high = np.minimum(edges[:, 1:], self.upper[:, None])
        is_empty, inside = low > high, np.clip(0.0, low, high)
        is_linear = curvatures == 0
        low = np.where(is_empty | (is_linear & np.isinf(low)), inside, low)
        high = np.where(is_empty | (is_linear & np.isinf(high)), inside, high)
        inverse = np.divide(1, curvatures, out=np.full_like(low, _STEEP), where=~is_linear)
        constants = np.where(is_empty, np.inf, self.constants)
        return np.stack([low, high, slopes, inverse, curvatures / 2, constants], axis=2)

    def scaled(self, factor: Floats) -> "RowCosts":
        """The same costs on rows that are `factor` times as large."""
        per_unit = factor[:, None, None] ** -np.array([1.0, 1.0, 2.0, 2.0])
        knots = self.knots * factor[:, None]
        return RowCosts(self.lower * factor, self.upper * factor, knots, self.weights * per_unit)

    def only_on(self, rows: Mask) -> "RowCosts":
        """The other rows have no limit, and cost nothing."""
        lower, upper = np.where(rows, self.lower, -np.inf), np.where(rows, self.upper, np.inf)
        return RowCosts(lower, upper, self.knots, self.weights * rows[:, None, None])

    def weighted(self, factor: float | Floats) -> "RowCosts":
        """The same limits, with each row's hinges `factor` times as steep."""
        weights = self.weights * np.reshape(factor, (-1, 1, 1))
        return RowCosts(self.lower, self.upper, self.knots, weights)

    def aggregated(self, shares: ByRow) -> "RowCosts":
        """Costs G for the mean rows `shares` @ A, with G(Σ λ_k·z_k) ≤ Σ g_k(z_k).

        Each row of `shares` holds positive λ that sum to 1. Limits and knots are the λ-weighted
        means, and a weight is the least w_k / λ_k. The inequality is Jensen's, for each hinge.
        """
        per_share = self.weights[shares.indices] / shares.data[:, None, None]
        weights = np.minimum.reduceat(per_share, shares.indptr[:-1], axis=0)
        lower, upper, knots = (np.asarray(shares @ v) for v in (self.lower, self.upper, self.knots))
        return RowCosts(lower, upper, knots, weights)

    @cached_property
    def _weights_by_slot(self) -> Floats:
        return np.ascontiguousarray(self.weights.transpose(1, 2, 0))

    def _pieces_at(self, z: Floats) -> tuple[Ints, Ints]:
        return np.arange(len(self)), np.count_nonzero(z[:, None] >= self.knots, axis=1)

    def _on_its_piece(self, candidates: Floats) -> Floats:
        """The root of a rising function, given the root of each piece's own formula."""
        z = candidates[:, 0]
        for slot, knot in enumerate(self.knots.T):
            z = np.where(z > knot, np.maximum(candidates[:, slot + 1], knot), z)
        return np.clip(z, self.lower, self.upper)

    def _with_slots(self, slots: int) -> tuple[Floats, Floats, Floats, Floats]:
        more = (0, 0), (0, slots - self.knots.shape[1])
        knots = np.pad(self.knots, more, "edge" if self.knots.size else "constant")
        return self.lower, self.upper, knots, np.pad(self.weights, (*more, (0, 0)))


def _by_piece(below: Floats, above: Floats) -> Floats:
    """Sums of what each slot adds to the pieces below its knot, and to those above it."""
    total = np.zeros((len(below), below.shape[1] + 1))
    if not below.size:
        return total
    total[:, :-1] = np.cumsum(below[:, ::-1], axis=1)[:, ::-1]
    total[:, 1:] += np.cumsum(above, axis=1)
    return total
