"""From multipliers to a bound on the cost of every beam set, by weak duality.

For any π on the rows z = A·x, a plan in the box costs at least

    constant + Σ_k min_z [g_k(z) + π_k·z] + Σ_j upper_j · min(0, (cost − Aᵀπ)_j) · y_beam(j)

Each step is rounded to the safe side.
"""

from typing import Any

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.checker.column_bounds import Box
from beamtree.checker.proof_file import Row
from beamtree.checker.rounding import Rounding
from beamtree.checker.terms import HOT, Extreme, Tail, Terms


class Relaxation:
    """The terms in a box, where helper columns and more rows stand for extremes and tails."""

    def __init__(self, terms: Terms, box: Box, beams: int) -> None:
        self.terms, self.beams, self.loss = terms, beams, box.loss
        self.cost, self.upper = terms.dose_cost + terms.own_cost, box.upper
        self.constants, self.cost_of_nothing = [terms.constant], box.cost_of_nothing
        self._blocks, self._limits = [terms.matrix], [(terms.lower, terms.upper)]
        self._highest = np.minimum(terms.activity(terms.matrix, box.upper)[1], terms.upper)
        for extreme in terms.extremes:
            self._add_extreme(extreme, box.upper)
        for tail in terms.tails:
            self._add_tail(tail)
        columns, helpers = len(box.upper), len(self.cost) - len(box.upper)
        self.cost_size = np.append(terms.dose_cost + abs(terms.own_cost), abs(self.cost[columns:]))
        self.beam = np.append(terms.beam, np.full(helpers, beams))  # a helper is always on
        blocks = [self._widened(block) for block in self._blocks]
        self.matrix = sparse.csr_array(sparse.vstack(blocks, format="csr"))
        self.rounding = terms.rounding.after(helpers + beams)
        # Each row lies between `low` and `high`, both finite.
        lower, upper = map(np.concatenate, zip(*self._limits, strict=True))
        least, most = terms.activity(self.matrix, self.rounding.up(self.upper))
        self.low, self.high = np.maximum(lower, least), np.minimum(upper, most)
        self.dearest = -np.inf if np.any(self.low > self.high) else self._dearest(columns)

    def _dearest(self, columns: int) -> float:
        """No plan in the box costs more, so a higher bound shows that there is none."""
        terms, count = self.terms, len(self.terms.lower)
        doses = terms.voxel_cost @ self._highest[: len(terms.voxel_cost)]
        by_voxels = doses + np.maximum(terms.own_cost, 0) @ self.upper[:columns]
        most = np.maximum(self.rounding.up(self.cost, self.cost_size), 0) * self.upper
        ends = (terms.hinges.values(z[:count]).sum(axis=0) for z in (self.low, self.high))
        parts = [min(by_voxels, most[:columns].sum()), most[columns:].sum(), *self.constants]
        parts.append(np.maximum(*ends).sum())
        return self.rounding.after(self.rounding.operations).sum_up(parts)

    def _add_extreme(self, term: Extreme, upper: Floats) -> None:
        """The extreme is `floor` plus a helper, which bounds each of its rows."""
        if term.voxels is None:
            low, high = (z - term.offset for z in self.terms.activity(term.matrix, upper))
            low, high = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
        else:
            low, high = np.zeros(1), self._highest[term.voxels]
        floor, top = (low.max(), high.max()) if term.side == HOT else (low.min(), high.min())
        self.constants.append(term.side * term.weight * floor)
        helper = sparse.csr_array(-np.ones((term.matrix.shape[0], 1)))
        rows = sparse.hstack([self._widened(term.matrix), helper])
        self._add_columns([term.side * term.weight], [top - floor])
        self._add_rows(rows, term.side, term.offset + floor)

    def _add_tail(self, tail: Tail) -> None:
        """A threshold, and each voxel's dose beyond it (Rockafellar and Uryasev 2000)."""
        tops, parts, count = (
            self._highest[tail.voxels],
            tail.fractions / tail.part,
            len(tail.voxels),
        )
        helpers = sparse.csr_array(-np.ones((count, 1))), -tail.side * sparse.eye_array(count)
        rows = sparse.hstack([self._widened(self.terms.dose[tail.voxels]), *helpers])
        mean = np.concatenate([0 * self.cost, [1.0], tail.side * parts])
        hot = np.append(tail.dose, np.minimum(tops, tail.dose / parts))
        upper = hot if tail.side == HOT else np.full(count + 1, tops.max())
        self._add_columns(np.zeros(count + 1), upper)
        self._add_rows(rows, tail.side, 0.0)
        self._add_rows(mean[None], tail.side, tail.dose)

    def _add_columns(self, cost: Floats | list[float], upper: Floats | list[float]) -> None:
        self.cost = np.append(self.cost, cost)
        self.upper = np.append(self.upper, self.terms.rounding.up(np.asarray(upper)))

    def _add_rows(self, rows: Any, side: float, limit: float | Floats) -> None:
        """They are at most `limit` (hot), or at least (cold)."""
        self._blocks.append(block := sparse.csr_array(rows))
        limits = np.full(block.shape[0], limit), np.full(block.shape[0], -side * np.inf)
        self._limits.append(limits[::-1] if side == HOT else limits)

    def _widened(self, rows: sparse.csr_array) -> sparse.csr_array:
        entries = rows.data, rows.indices, rows.indptr
        return sparse.csr_array(entries, shape=(rows.shape[0], len(self.cost)))


class WorkingRows:
    """The rows `shares`·A. Multipliers λ on these stand for π = sharesᵀ·λ on the rows of A."""

    def __init__(self, relaxation: Relaxation, shares: sparse.csr_array) -> None:
        self._relaxation = relaxation
        rows = np.unique(shares.indices).astype(np.intp)
        shares, matrix = shares[:, rows], relaxation.matrix[rows]
        self._spread, self._combine = shares.T, (shares @ matrix).T
        is_signed = np.any(shares.data < 0) or np.any(matrix.data < 0)
        self._sizes = (abs(shares) @ abs(matrix)).T if is_signed else self._combine
        self._low, self._high = relaxation.low[rows], relaxation.high[rows]
        self._rounding = relaxation.rounding.after(2 * shares.shape[0])
        hinges = relaxation.terms.hinges
        self._hinged = np.flatnonzero(np.isin(rows, np.flatnonzero(hinges.weight.any(axis=0))))
        self._hinges = hinges = hinges.on(rows[self._hinged])
        weight = Rounding(2).down(hinges.weight)  # it was a rounded product
        is_curved = hinges.is_squared & (weight > 0)
        self._steepest = np.where(is_curved, np.inf, weight)
        self._flatness = 1 / np.where(is_curved, 4 * weight, np.inf)
        # Each hinge's steepness at the corners of its row's cost, by that cost's slope.
        low, high = self._low[self._hinged], self._high[self._hinged]
        corners = [low, *np.clip(hinges.knot, low, high), high]
        steepness = np.array([hinges.steepness(z, way) for z in corners for way in (-1, 1)])
        slopes = np.sum(steepness * hinges.side, axis=1)
        order = np.argsort(slopes, axis=0)
        self._slopes = np.take_along_axis(slopes, order, axis=0)
        self._steepness = np.take_along_axis(steepness, order[:, None], axis=0)

    def bound(self, given: Floats, cuts: list[tuple[Row, float]]) -> tuple[float, Floats]:
        """c and p, such that every plan in the box that keeps the cuts costs at least c + p·y."""
        model, rounding = self._relaxation, self._rounding.after(len(cuts))
        twice = rounding.after(rounding.operations)  # room for the sum over a node's beams
        reduced = model.cost - self._combine @ given
        size = model.cost_size + self._sizes @ np.abs(given)
        constants = [*model.constants, -model.loss]
        on_y = np.zeros(model.beams)
        for row, multiplier in cuts:
            constants.append(multiplier * (row.lower if multiplier > 0 else row.upper))
            on_y += twice.down(-multiplier * row.y)
            reduced[row.columns] -= multiplier * row.values
            size[row.columns] += np.abs(multiplier * row.values)
        gains = model.upper * np.minimum(rounding.down(reduced, size), 0)
        by_beam = twice.down(np.bincount(model.beam, gains, model.beams + 1).astype(float))
        parts = np.concatenate([constants, by_beam[-1:], *self._least_costs(self._spread @ given)])
        return rounding.sum_down(parts), by_beam[:-1] + on_y

    def _least_costs(self, pi: Floats) -> list[Floats]:
        """Terms whose sum is at most Σ_k min_z [g_k(z) + π_k·z].

        A hinge w·(e⁺)² is at least μ·e − μ²/4w for any μ ≥ 0, and w·e⁺ is at least μ·e for any
        0 ≤ μ ≤ w. What is left is linear in z, and so is least at an end of the row's range.
        """
        slope, doubt, parts = pi.copy(), np.zeros(len(pi)), []
        if len(at := self._hinged):
            side, knot = self._hinges.side, self._hinges.knot
            mu = np.clip(self._tangents(-pi[at]), 0, self._steepest)
            slope[at] += np.sum(side * mu, axis=0)
            doubt[at] = Rounding(len(mu)).margin(np.abs(pi[at]) + mu.sum(axis=0))
            parts = [(-side * knot * mu).ravel(), (-mu * self._flatness * mu).ravel()]
        low, high = (slope * z - doubt * np.abs(z) for z in (self._low, self._high))
        return [*parts, np.minimum(low, high)]

    def _tangents(self, slope: Floats) -> Floats:
        """The μ that add up to this slope, or come nearest. A wrong choice only weakens a bound."""
        slope, rows = np.clip(slope, self._slopes[0], self._slopes[-1]), np.arange(len(slope))
        after = np.maximum(np.count_nonzero(self._slopes < slope, axis=0), 1)
        ahead, behind = self._slopes[after, rows] - slope, slope - self._slopes[after - 1, rows]
        first, second = self._steepness[after - 1, :, rows].T, self._steepness[after, :, rows].T
        ahead = np.where(behind > 0, ahead, 1.0)
        return np.asarray((first * ahead + second * behind) / (ahead + behind))
