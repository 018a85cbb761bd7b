"""From multipliers to a bound on the cost of every beam set, by weak duality.

For any π on the rows z = A·x, a plan in the box costs at least

    constant + Σ_k min_z [g_k(z) + π_k·z] + Σ_j upper_j · min(0, (cost − Aᵀπ)_j) · y_beam(j)

Each step is rounded to the safe side.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints
from beamtree.checker.column_bounds import Box
from beamtree.checker.proof_file import Row
from beamtree.checker.rounding import Rounding
from beamtree.checker.terms import COLD, HOT, OBJECTIVE, Extreme, Figure, Hinges, Terms

_WIDE = 1e6  # times the size of its near end: a row's range


class Eud(NamedTuple):
    """The row `figure` has no entries. Its value is the gEUD of the `rows`."""

    rows: Ints
    figure: int
    side: float
    fractions: Floats
    exponent: float

    def figure_multiplier(self, amounts: Floats) -> float:
        """A π with −side·Σ amounts·z ≥ π·gEUD(z) for all z ≥ 0, by Hölder's inequality.

        Each power is off by a few roundings times its exponent, and the last undoes the first's.
        """
        ratios, power = amounts / self.fractions, self.exponent / (self.exponent - 1)
        if not (scale := ratios.max() if power > 0 else ratios.min()):
            return 0.0
        norm = scale * (self.fractions @ (ratios / scale) ** power) ** (1 / power)
        doubt = Rounding(len(ratios) + 999).margin(4 + 4 / abs(power))
        return float(-self.side * norm * (1 + self.side * doubt))


class Relaxation:
    """The terms in a box, where helper columns and more rows stand for those that are no sums."""

    def __init__(self, terms: Terms, box: Box, beams: int) -> None:
        self.terms, self.beams, self.loss = terms, beams, box.loss
        self.cost, self.upper = terms.dose_costs[OBJECTIVE] + terms.own_cost, box.upper
        self.constants, self.cost_of_nothing = [terms.constant], box.cost_of_nothing
        self.hinges, self.payer = terms.hinges, terms.payer
        self.euds: list[Eud] = []
        self._blocks, self._limits = [terms.matrix], [(terms.lower, terms.upper)]
        columns = len(box.upper)
        self._column_payer = np.full(columns, OBJECTIVE)
        reach = [terms.activity(dose, box.upper)[1] for dose in terms.doses]
        self._highest = np.minimum(reach, terms.highest)
        for extreme in terms.extremes:
            self._add_extreme(extreme, box.upper)
        for figure in terms.figures:
            self._add_figure(figure)
        self._measure()
        self.worst_rows = np.arange(len(terms.scenarios)) + len(self.low)
        if terms.scenarios:
            self._add_worst_case(columns)
        own = terms.dose_costs[OBJECTIVE] + abs(terms.own_cost)
        self.cost_size = np.append(own, abs(self.cost[columns:]))
        helpers = len(self.cost) - columns
        self.beam = np.append(terms.beam, np.full(helpers, beams))  # a helper is always on
        is_empty = np.any(self.low > self.high)
        self.dearest = -np.inf if is_empty else self._dearest(columns, OBJECTIVE)

    def _measure(self) -> None:
        """Each row lies between `low` and `high`, both finite."""
        terms, blocks = self.terms, [self._widened(block) for block in self._blocks]
        self.matrix = sparse.csr_array(sparse.vstack(blocks, format="csr"))
        self.rounding = terms.rounding.after(len(self.cost) - len(terms.own_cost) + self.beams)
        lower, upper = map(np.concatenate, zip(*self._limits, strict=True))
        least, most = terms.activity(self.matrix, self.rounding.up(self.upper))
        for eud in self.euds:
            most[eud.figure] = self.rounding.up(most[eud.rows].max())
        self.low, self.high = np.maximum(lower, least), np.minimum(upper, most)

    def _dearest(self, columns: int, payer: int) -> float:
        """The most that a payer's terms cost in the box. A higher bound shows there is no plan."""
        terms, own = self.terms, self.terms.own_cost * (payer == OBJECTIVE)
        means = (each for each in terms.means if each.payer == payer)
        doses = sum(w * part.fractions @ self._highest[s, part.voxels] for w, part, s, _ in means)
        by_voxels = doses + np.maximum(own, 0) @ self.upper[:columns]
        linear = self.rounding.up(terms.dose_costs[payer] + own, terms.dose_costs[payer] + abs(own))
        helpers = (np.maximum(self.cost, 0) * self.upper * (self._column_payer == payer))[columns:]
        ends = (self.hinges.values(z).sum(axis=0) for z in (self.low, self.high))
        parts = [min(by_voxels, np.maximum(linear, 0) @ self.upper[:columns]), helpers.sum()]
        parts += [np.maximum(*ends)[self.payer == payer].sum()]
        parts += self.constants * (payer == OBJECTIVE)
        return self.rounding.after(self.rounding.operations).sum_up(parts)

    def _add_extreme(self, term: Extreme, upper: Floats) -> None:
        """The extreme is `floor` plus a helper, which bounds each of its rows."""
        if term.voxels is None:
            low, high = (z - term.offset for z in self.terms.activity(term.matrix, upper))
            low, high = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
        else:
            low, high = np.zeros(1), self._highest[term.scenario, term.voxels]
        floor, top = (low.max(), high.max()) if term.side == HOT else (low.min(), high.min())
        self.constants.append(term.side * term.weight * floor)
        helper = sparse.csr_array(-np.ones((term.matrix.shape[0], 1)))
        rows = sparse.hstack([self._widened(term.matrix), helper])
        self._add_columns([term.side * term.weight], [top - floor], term.payer)
        self._add_rows(rows, term.side, term.offset + floor)

    def _add_figure(self, figure: Figure) -> None:
        """Rows for its doses, and then one row whose value is the figure."""
        term, part, side = figure.term, figure.part, figure.term.side
        tops, count = self._highest[figure.scenario, part.voxels], len(part.voxels)
        doses, excesses = self._widened(figure.matrix), -side * sparse.eye_array(count)
        bound, line = term.bound, figure.mean
        if (
            term.kind == "tail"
        ):  # a threshold, and each dose beyond it (Rockafellar and Uryasev 2000)
            parts = part.fractions / (term.parameter / 100)
            top = term.bound if side == HOT and term.is_limit else tops.max()
            line = np.concatenate([0 * self.cost, [1.0], side * parts])
            beyond = np.minimum(tops, top / parts) if side == HOT else np.full(count, top)
            self._add_columns(np.zeros(count + 1), np.append(top, beyond))
            threshold = sparse.csr_array(-np.ones((count, 1)))
            self._add_rows(sparse.hstack([doses, threshold, excesses]), side, 0.0)
        elif term.kind == "excess":
            line = np.append(0 * self.cost, side * part.fractions)
            bound += (side == COLD) * part.outside * term.parameter
            self._add_columns(np.zeros(count), tops if side == HOT else 0 * tops + term.parameter)
            self._add_rows(sparse.hstack([doses, excesses]), side, term.parameter)
        elif term.parameter != 1:
            rows, line = self._add_rows(doses, HOT, np.inf), 0 * line
            self.euds.append(Eud(rows, rows[-1] + 1, side, part.fractions, term.parameter))
        if term.is_limit:
            self._add_rows(line[None], side, bound)
            return
        # With its helpers at their best, a figure is between no dose and the highest.
        top = self.terms.rounding.up(tops.max()) if side == HOT else 0.0
        (row,) = self._add_rows(line[None], side, top, figure.payer)
        for each, value in zip(
            self.hinges, (side, bound, term.weight, term.power == 2), strict=True
        ):
            each[0, row] = value

    def _add_worst_case(self, columns: int) -> None:
        """It costs `floor` plus a helper. Each scenario's row, with its hinges, is at most that."""
        terms, rounding = self.terms, self.rounding
        top = max(self._dearest(columns, scenario) for scenario in terms.scenarios)
        own = self.cost * (self._column_payer == np.array(terms.scenarios)[:, None])
        floor = float(rounding.down(np.minimum(own, 0) @ self.upper).min())
        own[:, :columns] = terms.dose_costs[:OBJECTIVE]
        self.cost = self.cost * (self._column_payer == OBJECTIVE)
        self.constants.append(floor)
        self._add_columns([1.0], [top - floor])
        self._add_rows(np.column_stack([own, -np.ones(len(own))]), HOT, floor)
        self._measure()
        self.high[self.worst_rows] = floor  # the hinges may take a row beyond its entries' reach

    def _add_columns(
        self, cost: Floats | list[float], upper: Floats | list[float], payer: int = OBJECTIVE
    ) -> None:
        self.cost = np.append(self.cost, cost)
        self.upper = np.append(self.upper, self.terms.rounding.up(np.asarray(upper)))
        self._column_payer = np.append(self._column_payer, np.full(len(cost), payer))

    def _add_rows(
        self, rows: Any, side: float, limit: float | Floats, payer: int = OBJECTIVE
    ) -> Ints:
        """They are at most `limit` (hot), or at least (cold). Gives their numbers."""
        self._blocks.append(block := sparse.csr_array(rows))
        count = block.shape[0]
        limits = np.full(count, limit), np.full(count, -side * np.inf)
        self._limits.append(limits[::-1] if side == HOT else limits)
        spare = (0, int(not len(self.hinges.weight))), (0, count)  # a figure may need a slot
        self.hinges = Hinges._make(np.pad(each, spare) for each in self.hinges)
        self.payer = np.append(self.payer, np.full(count, payer))
        return np.arange(len(self.payer) - count, len(self.payer))

    def _widened(self, rows: sparse.csr_array) -> sparse.csr_array:
        entries = rows.data, rows.indices, rows.indptr
        return sparse.csr_array(entries, shape=(rows.shape[0], len(self.cost)))


class WorkingRows:
    """The rows `shares`·A. Multipliers λ on these stand for π = sharesᵀ·λ on the rows of A."""

    def __init__(self, relaxation: Relaxation, shares: sparse.csr_array) -> None:
        self._relaxation = relaxation
        rows = np.union1d(shares.indices, relaxation.worst_rows).astype(np.intp)
        euds = [eud for eud in relaxation.euds if np.isin([*eud.rows, eud.figure], rows).any()]
        rows = np.unique(np.concatenate([rows, *([*eud.rows, eud.figure] for eud in euds)]))
        self._euds = [(e, rows.searchsorted(e.rows), rows.searchsorted(e.figure)) for e in euds]
        self._worst = rows.searchsorted(relaxation.worst_rows)
        shares, matrix = shares[:, rows], relaxation.matrix[rows]
        self._spread, self._combine = shares.T, (shares @ matrix).T
        is_signed = np.any(shares.data < 0) or np.any(matrix.data < 0)
        self._sizes = (abs(shares) @ abs(matrix)).T if is_signed else self._combine
        self._low, self._high = relaxation.low[rows], relaxation.high[rows]
        self._rounding = relaxation.rounding.after(2 * shares.shape[0])
        hinges = relaxation.hinges
        self._hinged = np.flatnonzero(np.isin(rows, np.flatnonzero(hinges.weight.any(axis=0))))
        self._hinges = hinges = hinges.on(rows[self._hinged])
        self._payer = relaxation.payer[rows[self._hinged]]
        weight = Rounding(4).down(hinges.weight)  # it was a rounded product, and may be again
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
        # A slope that is left by rounding would be multiplied by the far end of a very wide range.
        # So there the μ aim for one that is just sure to favor the near end.
        is_wide = high - low > _WIDE * (1 + np.minimum(np.abs(low), np.abs(high)))
        self._tilt = is_wide * np.sign(low + high) * Rounding(len(weight)).margin(4.0)
        at_knots = (hinges.steepness(z, way) for z in hinges.knot for way in (-1, 1))
        self._kinks = np.max([each.sum(axis=0) for each in at_knots], axis=0, initial=0.0)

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

        A scenario's hinges count −π times, for the π of its row. A gEUD's row takes over from its
        doses those multipliers that have the sign for it.
        """
        pi = pi.copy()
        for eud, doses, figure in self._euds:
            amounts = np.maximum(-eud.side * pi[doses], 0)
            pi[doses], pi[figure] = pi[doses] * (amounts == 0), eud.figure_multiplier(amounts)
        slope, doubt, parts = pi.copy(), np.zeros(len(pi)), []
        if len(at := self._hinged):
            side, knot = self._hinges.side, self._hinges.knot
            share = np.append(np.maximum(-pi[self._worst], 0), 1.0)[self._payer]
            tilt = self._tilt * (np.abs(pi[at]) + self._kinks)
            wanted = (tilt - pi[at]) / np.maximum(share, 1e-100)
            whole = np.clip(self._tangents(wanted), 0, self._steepest)
            mu = share * whole
            slope[at] += np.sum(side * mu, axis=0)
            doubt[at] = Rounding(len(mu)).margin(np.abs(pi[at]) + mu.sum(axis=0))
            parts = [(-side * knot * mu).ravel(), (-mu * self._flatness * whole).ravel()]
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
