"""A model's measures on the ascent's rows: their data, their safe bound, and what they miss.

Each working row with a measure's voxels is one *entry* of that measure. A mean of voxels in their
place is a relaxation, by Jensen's inequality. An entry has an amount μ ≥ 0, which is the multiplier
−side·μ on the measure's own rows of the table, so a bound is the one that `dual_bound` would give.

With w = side·z − offset, every measure is convex, and is held against a `bound` by a price λ:

    least ≤ λ ≤ most,   at a cost of   λ·(measure(w) − bound) − softness·λ²/2
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.measures import HOT
from beamtree.models.ascent.plain_rows import PlainRows
from beamtree.models.numeric.simd import Singles
from beamtree.models.numeric.sparse import ByRow, Indices
from beamtree.models.row_costs import OVER, SQUARED_OVER, SQUARED_UNDER, UNDER
from beamtree.models.row_measures import NONE, MeasureRows, eud_gradient, power_mean

# As parts of the dose level:
_HIDDEN = 1e-3  # means may hide this much of a measure
_NOTICEABLE = 0.012  # a voxel that hides less of it, for each unit of its weight, stays in its mean


class Terms(NamedTuple):
    """One value for each measure."""

    side: Floats
    bound: Floats
    least: Floats
    most: Floats
    softness: Floats
    floor: Floats  # the lowest threshold, or NaN if it has none
    exponent: Floats  # of a gEUD, or else 1


class HeldMeasures:
    """On working rows that are the means `shares` of the table's, as in `RowSet`."""

    def __init__(self, table: PlainRows, shares: ByRow, place: Indices, share: Floats) -> None:
        self._model, store = table.model, table.model.rows
        self.terms = Terms(*np.array([_terms(table, each) for each in store.measures]).T.copy())
        rows: list[Ints] = []
        parts, offsets, self._entries = [], [], []
        for each in store.measures:
            own, entry = np.unique(place[each.sources], return_inverse=True)
            weights, limits = share[each.sources], store.costs[each.rows]
            is_concave_sum = 0 < each.exponent < 1
            part = np.full(len(own), 0.0 if is_concave_sum else np.inf)
            (np.maximum if is_concave_sum else np.minimum).at(part, entry, each.parts / weights)
            offset = limits.upper if each.side == HOT else -limits.lower
            self._entries.append(sum(len(earlier) for earlier in rows) + entry)
            rows.append(own.astype(np.intp))
            parts.append(np.ones(len(own)) if each.kind == "extreme" else part)
            offsets.append(np.bincount(entry, weights * (0 if each.kind == "eud" else offset)))
        self.rows: Ints = np.concatenate(rows)
        self.parts, self.offsets = np.concatenate(parts), np.concatenate(offsets)
        self.starts = np.cumsum([0, *map(len, rows)])
        self._measure = np.repeat(np.arange(len(rows)), np.diff(self.starts))
        self.signs = -self.terms.side[self._measure]  # from an amount to a multiplier
        self._share, self._held = share, shares
        entry, copies = (
            np.concatenate(self._entries),
            np.concatenate([m.rows for m in store.measures]),
        )
        weights, shape = share[table.source[copies]], (len(self.rows), len(store))
        self.shares = sparse.csr_array((weights, (entry, copies)), shape)  # over the measures' rows
        where = self.rows, np.arange(len(self.rows))
        self.on_rows = sparse.csr_array(
            (np.ones(len(self.rows)), where), (shares.shape[0], shape[0])
        )
        is_linear = [each.figure != NONE and each.kind != "eud" for each in store.measures]
        self._with_figures = np.flatnonzero(is_linear)
        self.figures = np.array([store.measures[at].figure for at in self._with_figures], np.intp)
        thresholds = np.array([each.threshold for each in store.measures])
        self._with_thresholds = np.flatnonzero(thresholds != NONE)
        excesses = [each.excess for each in store.measures]
        self.helpers = np.concatenate([thresholds[self._with_thresholds], *excesses])
        self._of_excesses = np.concatenate(
            [at[: len(each)] for at, each in zip(self._entries, excesses, strict=True)]
        )

    def priced(self, amounts: Floats) -> tuple[Floats, Floats, Floats]:
        """From entries × lanes of any amounts: usable multipliers, those of the `figures`, and
        what both add to the constant of each lane's bound."""
        side, bound, least, most, softness, floor, exponent = (t[:, None] for t in self.terms)
        mu, firsts = np.where(amounts < np.inf, np.maximum(amounts, 0), 0), self.starts[:-1]
        ratios, has_threshold = mu / self.parts[:, None], ~np.isnan(floor)
        sums, price = np.add.reduceat(mu, firsts), np.maximum.reduceat(ratios, firsts)
        price = np.maximum(price, sums * has_threshold)
        for at in np.flatnonzero(exponent != 1):
            own, power = slice(*self.starts[at : at + 2]), exponent[at] / (exponent[at] - 1)
            scale = price[at] if power > 0 else ratios[own].min(axis=0)
            relative = np.divide(ratios[own], scale, out=np.ones_like(mu[own]), where=scale > 0)
            price[at] = scale * (self.parts[own] @ relative**power) ** (1 / power)
        allowed = np.clip(price, least, most)
        factor = np.minimum(
            np.divide(allowed, price, out=np.ones_like(price), where=price > 0), 1.001
        )
        mu *= factor[self._measure]
        unspent = np.where(has_threshold, floor, 0.0) * (allowed - factor * sums)
        constant = (unspent - allowed * (bound + softness * allowed / 2)).sum(axis=0)
        multipliers = self.signs[:, None] * mu, (-side * allowed)[self._with_figures]
        return *multipliers, constant - self.offsets @ mu

    def helper_values(self, thresholds: Singles, excesses: Singles) -> Floats:
        """For the columns `helpers`, from one lane's values by measure and by entry."""
        own = (self.terms.side * thresholds)[self._with_thresholds]
        values = np.concatenate([own, excesses[self._of_excesses]])
        return np.asarray(np.fmin(np.fmax(values, 0), self._model.x_upper[self.helpers]))

    def hidden(self, activity: Floats, x: Floats) -> Floats:
        """For each row of the table, about how many Gy of a measure its mean hides at a point."""
        found, level = np.zeros(len(activity)), self._model.dose_level
        for at, each in enumerate(self._model.rows.measures):
            z, entry = each.doses(activity, x), self._entries[at] - self.starts[at]
            seen = np.bincount(entry, self._share[each.sources] * z)[entry]
            true, held, by_voxel = self._compared(each, z, seen)
            if (
                true - max(held, self.terms.bound[at] if each.figure != NONE else held)
                > _HIDDEN * level
            ):
                found[each.sources] = np.maximum(found[each.sources], by_voxel)
        return found * (found > _NOTICEABLE * level)

    def _compared(self, each: MeasureRows, z: Floats, seen: Floats) -> tuple[float, float, Floats]:
        """Side times the measure of the doses z, and of their means; and each voxel's part."""
        side, parts = each.side, each.parts
        if each.kind == "eud":
            true, held = (side * power_mean(d, parts, each.exponent) for d in (z, seen))
            q, q_seen = (eud_gradient(d, parts, each.exponent) for d in (z, seen))
            return true, held, np.abs((z - seen) * (q - q_seen)) / q.max()
        costs = self._model.rows.costs
        limits = (costs.upper if side == HOT else costs.lower)[each.rows]
        if each.kind == "extreme":
            beyond = side * (z - limits)
            held = float(np.max(beyond - side * (z - seen)))
            return float(beyond.max()), held, beyond - held
        figures = []
        for doses in z, seen:
            threshold = each.best_threshold(doses) if each.kind == "tail" else 0.0
            beyond = side * (doses - limits - threshold)
            figures.append(side * threshold + float(parts @ np.maximum(beyond, 0)))
        own = beyond + side * (z - seen)
        return figures[0], figures[1], np.abs(own) * ((own > 0) != (beyond > 0))


def _terms(table: PlainRows, each: MeasureRows) -> tuple[float, ...]:
    model, side, floor = table.model, each.side, np.nan
    if each.threshold != NONE:
        floor = 0.0 if side == HOT else -model.x_upper[each.threshold]
    if each.figure == NONE:
        weight = side * table.cost[each.threshold]
        return side, 0.0, weight, weight, 0.0, floor, 1.0
    costs = model.rows.costs[each.figure : each.figure + 1].weighted(
        table.hinge_weights[each.figure]
    )
    bound, most, softness = (costs.upper if side == HOT else costs.lower)[0], np.inf, 0.0
    for rows, kind, knot, weight in costs.hinges:
        if len(rows):
            bound = np.max(knot)
            most = np.max(weight) if kind in (UNDER, OVER) else np.inf
            softness = 0.5 / np.max(weight) if kind in (SQUARED_UNDER, SQUARED_OVER) else 0.0
    return side, side * bound, 0.0, most, softness, floor, each.exponent
