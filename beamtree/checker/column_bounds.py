"""Checks that the proof's bounds on the intensities lose no optimum of any beam set."""

from fractions import Fraction

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.checker.proof_file import Row, require
from beamtree.checker.rounding import UNDERFLOW
from beamtree.checker.terms import COLD, HOT, OBJECTIVE, Hinges, Terms


class Box:
    """0 ≤ x ≤ `upper`. For each beam set, the best plan in the box costs at most `loss` more than
    the best of all, unless that one costs more than `ceiling`. Raises Unproved.
    """

    def __init__(self, terms: Terms, stated: Floats, ceiling: float, rules: list[Row]) -> None:
        self._terms, self._rounding = terms, terms.rounding
        self._hard = np.minimum(terms.most, self._by_limits())
        # They were rounded to nearest. One that is all but 0 would underflow in products.
        widened = terms.rounding.after(3 * terms.rounding.operations).up(stated)
        widened = np.where(stated > 0, np.maximum(widened, UNDERFLOW), 0.0)
        self.upper, self.ceiling = np.minimum(widened, self._hard), np.inf
        self._is_doubtful = self.upper < self._hard
        # Where a slope is level for all we can tell: how far below 0 it may be, and up to where.
        self._descent, self._reach = np.zeros(len(stated)), self._hard.copy()
        if self._is_doubtful.any():
            self._by_dominance(rules)
        if self._is_doubtful.any():
            self._by_cost(ceiling)
        is_level = self._descent > 0
        self.loss = self._rounding.sum_up(self._descent[is_level] * self._reach[is_level])
        self.cost_of_nothing = self._cost_of_nothing(rules)

    def _cost_of_nothing(self, rules: list[Row]) -> float:
        """The cost of zero intensity, if that is a plan of every beam set that has any. Else +∞."""
        terms = self._terms
        for rule in rules:
            helps = np.isfinite(np.where(rule.values > 0, rule.lower, rule.upper))
            if np.any(helps | (rule.columns >= len(self.upper))):
                return np.inf
        is_cold = any(f.term.is_limit and f.term.asks_for_dose for f in terms.figures)
        if is_cold or np.any(terms.lower > 0) or np.any(terms.upper < 0):
            return np.inf
        peaks = [each.weight * float(np.max(-each.side * each.offset)) for each in terms.extremes]
        shares = terms.shares()  # without dose, all scenarios cost the same
        for term, *_, payer in terms.figures:
            peaks += [shares[payer] * term.weight * term.bound**term.power] * (term.side == COLD)
        hinges = terms.hinges.values(np.zeros(len(terms.lower))).sum(axis=0) @ shares[terms.payer]
        return self._rounding.sum_up([terms.constant, *peaks, hinges])

    def _by_limits(self) -> Floats:
        """Where a column alone breaks an upper limit on a row with no negative entry."""
        terms = self._terms
        caps = np.where(terms.is_signed, np.inf, np.maximum(terms.upper, 0))
        columns = map(terms.column, range(len(terms.most)))
        bounds = np.array([np.min(caps[rows] / abs(a), initial=np.inf) for rows, a in columns])
        for each in terms.figures:
            # A hot figure is no less than the mean, and an excess than the mean less its dose.
            if (term := each.term).side == HOT and term.is_limit:
                most, mean = term.bound + (term.kind == "excess") * term.parameter, each.mean
                bounds[mean > 0] = np.minimum(bounds[mean > 0], most / mean[mean > 0])
        return self._rounding.up(bounds)

    def _by_dominance(self, rules: list[Row]) -> None:
        """At its bound, lowering the column breaks no limit and costs nothing, whatever the others
        are within theirs. By convexity, an optimum in the box is then an optimum without it.
        """
        terms, rounding = self._terms, self._rounding
        least, most = terms.activity(terms.matrix, self.upper)
        linear = [*terms.dose_costs, terms.own_cost]
        linear += [t.weight * (t.side * t.matrix).min(axis=0).toarray() for t in terms.extremes]
        slopes = np.vstack(linear)
        payers = [*terms.scenarios, OBJECTIVE, OBJECTIVE, *(t.payer for t in terms.extremes)]
        # A slope of the worst case is at least the least of its scenarios' slopes.
        cases = np.array([terms.shares(each) for each in terms.scenarios] or [terms.shares()])
        is_needed = np.zeros(len(self.upper), bool)
        for figure in terms.figures:
            is_needed |= (figure.term.side == COLD) & (figure.mean > 0)
        for rule in rules:
            helps = np.isfinite(np.where(rule.values > 0, rule.lower, rule.upper))
            is_needed[rule.columns[helps & (rule.columns < len(is_needed))]] = True
        for j in np.flatnonzero(self._is_doubtful & ~is_needed).tolist():
            rows, a = terms.column(j)
            # A convex cost's slope along the column is least where the others pull against it.
            own, rest = a * self.upper[j], np.where(a > 0, least[rows], most[rows])
            z = own + rest - np.sign(a) * rounding.margin(np.abs(own) + np.abs(rest))
            if np.any(np.where(a > 0, z <= terms.lower[rows], z >= terms.upper[rows])):
                continue
            hinges = terms.hinges.on(rows)
            by_hinges = a * hinges.side * hinges.steepness(z, -a)
            parts = np.append(by_hinges.sum(axis=0), slopes[:, j])
            sizes = np.append(np.abs(by_hinges).sum(axis=0), np.abs(slopes[:, j]))
            counted = cases[:, np.append(terms.payer[rows], payers)]
            sums, margins = counted @ parts, rounding.margin(counted @ sizes)
            slope, margin = sums[lowest := np.argmin(sums - margins)], float(margins[lowest])
            if slope >= margin:
                self._is_doubtful[j] = False
            elif slope >= -margin and self._hard[j] < np.inf:
                self._descent[j], self._is_doubtful[j] = 2 * margin, False
            elif slope >= -margin and self._is_exactly_level(j, hinges, by_hinges):
                self._is_doubtful[j] = False
            elif slope >= -margin:  # its cost must say how far the column can go
                self._descent[j] = 2 * margin

    def _by_cost(self, ceiling: float) -> None:
        """At its bound the column's own cost exceeds all that a plan under the ceiling can spend.

        A column's own cost has the linear terms, the mean row of each extreme and hot figure, and
        the rise of the overdose hinges on rows with no negative entry. A plan costs at least these.
        """
        terms, rounding = self._terms, self._rounding
        shares = terms.shares()  # the worst case costs at least its scenarios' mean
        by_means = shares @ terms.dose_costs
        linear, size = by_means + terms.own_cost, by_means + abs(terms.own_cost)
        budget = [ceiling, -terms.constant]
        for each in terms.extremes:
            weight = shares[each.payer] * each.weight
            linear = linear + weight * each.side * each.matrix.mean(axis=0)
            size = size + weight * abs(each.matrix).mean(axis=0)
            offsets = np.broadcast_to(each.offset, each.matrix.shape[0])
            budget += [weight * rounding.sum_up(each.side * offsets / len(offsets))]
        for figure in terms.figures:
            if (term := figure.term).side == HOT and not term.is_limit:
                touch = (term.power == 2) * max(term.bound, 1.0)  # where a tangent meets the square
                slope = shares[figure.payer] * term.weight * (2 * touch or 1.0)
                linear, size = linear + slope * figure.mean, size + slope * figure.mean
                budget += [slope * (term.bound + touch / 2)]
        is_unsure, linear = np.abs(linear) < rounding.margin(size), rounding.down(linear, size)
        for j in np.flatnonzero(is_unsure).tolist():
            linear[j] = 0.0 if self._exact_cost(j, "mean") >= 0 else linear[j]
        is_rising = ((terms.hinges.side == HOT) & ~terms.is_signed) * shares[terms.payer]
        rising = terms.hinges._replace(weight=rounding.down(terms.hinges.weight * is_rising))
        for j in np.flatnonzero(linear < 0).tolist():
            budget.append(-linear[j] * self._earns_until(j, -linear[j], rising))
        allowed = rounding.sum_up(budget)
        for j in np.flatnonzero(self._is_doubtful).tolist():
            (rows, a), x = terms.column(j), self.upper[j]
            hinges = rising.on(rows)
            at_x, at_0 = hinges.values(rounding.down(a * x)).sum(), hinges.values(0 * a).sum()
            if rounding.sum_down([at_x, -at_0, linear[j] * x]) > allowed:
                self._descent[j] = 0.0
                continue
            require(
                self._descent[j] and linear[j] > 0 and allowed < np.inf,
                f"nothing shows that column {j + 1} (beam {terms.beam[j] + 1}) needs no more "
                f"intensity than {x:.9g}",
            )
            self._reach[j] = max(allowed, 0.0) / linear[j]
        self.ceiling = ceiling

    def _earns_until(self, j: int, gain: float, rising: Hinges) -> float:
        """An intensity beyond which the column's own cost no longer falls."""
        (rows, a), turn = self._terms.column(j), min(self._hard[j], 2.0**200)
        hinges, a, found = rising.on(rows), self._rounding.down(a), self._hard[j]
        for ratio in [1.0, *2.0**2.0 ** np.arange(8, -25, -1)]:
            if np.sum(a * hinges.steepness(a * turn / ratio, -1)) >= gain:
                found = turn = turn / ratio
        return float(found)

    def _is_exactly_level(self, j: int, hinges: Hinges, parts: Floats) -> bool:
        """Whether its slope is at least 0 in exact arithmetic. `parts` are the hinges' slopes.

        Only the linear hinges of a user's rows are exact data. Any other must not pull downward.
        """
        rows, a = self._terms.column(j)
        is_exact = ~hinges.is_squared & (rows >= self._terms.first_own_row)
        slots, at = np.nonzero(is_exact & (parts != 0))
        pairs = zip(a[at], (hinges.side * hinges.weight)[slots, at], strict=True)
        slope = sum((Fraction(entry) * Fraction(weight) for entry, weight in pairs), Fraction())
        cases = self._terms.scenarios or [None]
        least = min(self._exact_cost(j, "least", scenario) for scenario in cases)
        return bool(np.all(is_exact | (parts >= 0))) and slope + least >= 0

    def _exact_cost(self, j: int, entry: str, scenario: int | None = None) -> Fraction:
        """The column's linear cost, with each extreme's "least" or "mean" entry. A margin cannot
        tell its sign where terms cancel. The worst case counts as `scenario`, or as the mean.
        """
        terms, count = self._terms, len(self._terms.scenarios)
        shares = [
            Fraction(1, count) if scenario is None else each == scenario for each in range(count)
        ]
        total = Fraction(terms.own_cost[j])
        for weight, part, place, payer in terms.means:
            doses = terms.doses[place][:, [j]].toarray().ravel()[part.voxels]
            mean = sum(
                Fraction(f) * Fraction(d) for f, d in zip(part.fractions, doses, strict=True)
            )
            total += [*shares, 1][payer] * Fraction(weight) * mean
        for each in terms.extremes:
            own = list(map(Fraction, each.side * each.matrix[:, [j]].toarray().ravel()))
            value = min(own) if entry == "least" else sum(own, Fraction()) / len(own)
            total += [*shares, 1][each.payer] * Fraction(each.weight) * value
        return total
