"""Checks that the proof's bounds on the intensities lose no optimum of any beam set."""

import numpy as np

from beamtree.cases.arrays import Floats, Ints
from beamtree.checker.proof_file import Row, require
from beamtree.checker.terms import COLD, HOT, Terms


class Box:
    """0 ≤ x ≤ `upper`. For each beam set, the best plan in the box costs at most `loss` more than
    the best of all, unless that one costs more than `ceiling`. Raises Unproved.
    """

    def __init__(self, terms: Terms, stated: Floats, ceiling: float, rules: list[Row]) -> None:
        self._terms, self._columns = terms, terms.matrix.tocsc()
        self._hard = np.minimum(terms.most, self._by_limits())
        widened = np.maximum(stated, 0) * (1 + 4 * terms.error)  # they were rounded to nearest
        self.upper, self.ceiling, self.loss = np.minimum(widened, self._hard), np.inf, 0.0
        self._is_doubtful = self.upper < self._hard
        if self._is_doubtful.any():
            self._by_dominance(rules)
        if self._is_doubtful.any():
            self._by_cost(ceiling)

    def _column(self, j: int) -> tuple[Ints, Floats]:
        at = slice(*self._columns.indptr[j : j + 2])
        return self._columns.indices[at].astype(np.intp), self._columns.data[at]

    def _by_limits(self) -> Floats:
        """Where a column alone breaks an upper limit on a row with no negative entry."""
        terms = self._terms
        caps = np.where(terms.is_signed, np.inf, np.maximum(terms.upper, 0))
        columns = map(self._column, range(len(terms.most)))
        bounds = np.array([np.min(caps[rows] / abs(a), initial=np.inf) for rows, a in columns])
        for tail in terms.tails:
            if tail.side == HOT:  # a hot tail's mean is no lower than its structure's
                bounds = np.fmin(bounds, tail.dose / terms.mean_dose(tail.voxels, tail.fractions))
        return bounds * (1 + terms.error)

    def _by_dominance(self, rules: list[Row]) -> None:
        """At its bound, lowering the column breaks no limit and costs nothing, whatever the others
        are within theirs. By convexity, an optimum in the box is then an optimum without it.
        """
        terms, error = self._terms, self._terms.error
        least, most = terms.activity(terms.matrix, self.upper)
        linear = [terms.dose_cost, terms.own_cost]
        linear += [t.weight * (t.side * t.matrix).min(axis=0).toarray() for t in terms.extremes]
        slopes = np.vstack(linear)
        is_needed = np.zeros(len(self.upper), bool)
        for tail in terms.tails:
            is_needed |= (tail.side == COLD) & (terms.mean_dose(tail.voxels, tail.fractions) > 0)
        for rule in rules:
            helps = np.isfinite(np.where(rule.values > 0, rule.lower, rule.upper))
            is_needed[rule.columns[helps & (rule.columns < len(is_needed))]] = True
        for j in np.flatnonzero(self._is_doubtful & ~is_needed).tolist():
            rows, a = self._column(j)
            # A convex cost's slope along the column is least where the others pull against it.
            own, rest = a * self.upper[j], np.where(a > 0, least[rows], most[rows])
            z = own * (1 - error) + rest * (1 + error)
            if np.any(np.where(a > 0, z <= terms.lower[rows], z >= terms.upper[rows])):
                continue
            hinges = terms.hinges.on(rows)
            parts = np.append(a * hinges.side * hinges.steepness(z, -a), slopes[:, j])
            margin = error * np.abs(parts).sum()
            if (slope := parts.sum() - margin) >= 0:
                self._is_doubtful[j] = False
            elif slope >= -2 * margin and self._hard[j] < np.inf:  # level, for all we can tell
                self._is_doubtful[j] = False
                self.loss -= 2 * slope * self._hard[j]

    def _by_cost(self, ceiling: float) -> None:
        """At its bound the column's own cost exceeds all that a plan under the ceiling can spend.

        A column's own cost has the linear terms, each extreme's mean row, and the rise of the
        overdose hinges on rows with no negative entry. A plan costs at least the sum of these.
        """
        terms, error = self._terms, self._terms.error
        linear, size = terms.dose_cost + terms.own_cost, terms.dose_cost + abs(terms.own_cost)
        budget = [ceiling, -terms.constant]
        for each in terms.extremes:
            linear = linear + each.weight * each.side * each.matrix.mean(axis=0)
            size = size + each.weight * abs(each.matrix).mean(axis=0)
            budget += [each.weight * each.side * np.mean(each.offset)]
            budget += [each.weight * error * np.mean(np.abs(each.offset))]
        linear = linear - error * size
        is_rising = (terms.hinges.side == HOT) & ~terms.is_signed
        rising = terms.hinges._replace(weight=terms.hinges.weight * is_rising * (1 - error))
        for j in np.flatnonzero(linear < 0).tolist():  # it earns, up to where its own cost turns
            (rows, a), turn = self._column(j), min(self._hard[j], 2.0**200)
            hinges, a, earns_until = rising.on(rows), a * (1 - error), self._hard[j]
            for ratio in [1.0, *2.0**2.0 ** np.arange(8, -25, -1)]:
                if np.sum(a * hinges.steepness(a * turn / ratio, -1)) >= -linear[j]:
                    earns_until = turn = turn / ratio
            budget.append(-linear[j] * earns_until)
        allowed = sum(budget) + error * sum(map(abs, budget))
        for j in np.flatnonzero(self._is_doubtful).tolist():
            (rows, a), x = self._column(j), self.upper[j]
            hinges = rising.on(rows)
            rise = hinges.values(a * x * (1 - error)).sum() - hinges.values(0 * a).sum() / (
                1 - error
            )
            require(
                rise + linear[j] * x - error * abs(linear[j] * x) > allowed,
                f"nothing shows that column {j + 1} (beam {terms.beam[j] + 1}) needs no more "
                f"intensity than {x:.9g}",
            )
        self.ceiling = ceiling
