"""Upper bounds on the intensities, which the safe bound needs, derived without losing an optimum.

    by limits      the intensity at which a column alone breaks an upper limit
    by dominance   the intensity beyond which raising a column costs more, whatever the others are
    by cost        the intensity at which a column alone costs more than a ceiling

The first holds for every feasible plan. The second keeps an optimal plan of every beam set, but
not under a heuristic cut that may need more intensity. The third holds for every plan under the
ceiling, cuts or none.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.cases.arrays import Mask
from beamtree.models import settings
from beamtree.models.formulation.helpers import charged_rows
from beamtree.models.formulation.terms import Term, Terms
from beamtree.models.numeric.jit import kernel, leaf_kernel
from beamtree.models.numeric.sparse import (
    ByColumn,
    Indices,
    activity_range,
    least_ratios,
    with_small_indices,
)
from beamtree.models.row_costs import RowCosts
from beamtree.models.row_measures import NONE
from beamtree.models.row_store import RowStore

MOST_GRAY = 1e13  # from one column; HiGHS refuses a coefficient not much larger
_BISECTIONS = 9
_CLEAR = 1e-9  # of what the other columns add to a row, whose rounding may dwarf a small bound
_MOST_RAISES = 1000  # a chain of n columns takes about n²/4
_ENTRIES_AT_ONCE = 4_000_000  # between two looks at the clock


class _Pieces(NamedTuple):
    """Row costs for the kernel: on a piece, g = constant + slope·z + curvature/2·z²."""

    lower: Floats
    upper: Floats
    knots: Annotated[Floats, 2]
    pieces: Annotated[Floats, 3]  # rows × pieces × (slope, curvature, constant)
    least_rest: Floats  # the least that the other columns can add to the row
    most_rest: Floats


class ColumnBounds:
    """On the rows of `store`, which holds those of `terms` and no helper's."""

    def __init__(self, terms: Terms, store: RowStore, clock: Clock) -> None:
        self._terms, self._store, self._clock = terms, store, clock
        self._columns = len(terms.cost)
        self.is_signed = np.zeros(len(store), bool)
        self.is_signed[store.matrix.indices[store.matrix.data < 0]] = True
        costs = store.costs
        doses = np.concatenate(
            [costs.lower, costs.references, [each.named_dose for each in terms.measures]]
        )
        self.top_dose = float(doses.max(initial=0.0)) or 1.0  # the highest that a term names

    def by_limits(self) -> Floats:
        caps = np.where(self.is_signed, np.inf, np.maximum(self._store.costs.upper, 0))
        bounds = least_ratios(self._store.matrix, caps)[: self._columns]
        for measure in self._terms.measures:
            bounds = np.minimum(bounds, measure.column_limits())
        return bounds

    def by_dominance(self, x_upper: Floats) -> Floats:
        """Lowers `x_upper` to where the objective's least slope along the column is not negative.

        Costs are convex, so the slope is least where the other columns add least to a row, or most
        if the column's entry is negative. A limit that lowering the column might break counts as
        an infinitely steep descent.
        """
        for _ in range(settings.DOMINANCE_ROUNDS if self.is_signed.any() else 1):
            x_upper = self._dominated(x_upper, x_upper)
        return x_upper

    def by_mutual_dominance(self, x_upper: Floats, boundless: Mask) -> Floats:
        """Bounds for columns that only hold one another back, as smoothing rows make them do.

        None of them has a bound while the others have none. So theirs are raised together from 0,
        until each is dominated at its own while the others are within theirs.
        """
        bounds = np.where(boundless, 0.0, x_upper)
        lead = max(float(bounds.max()), self.top_dose / float(self._store.peak.max()))
        for _ in range(_MOST_RAISES):
            needed = self._dominated(np.where(boundless, x_upper, 0.0), bounds)
            if np.all(needed <= bounds):
                return bounds
            if np.any(np.isinf(needed)):
                break
            bounds = np.where(needed > 0, np.maximum(bounds, needed + lead), bounds)
        return x_upper

    def _dominated(self, x_upper: Floats, others: Floats) -> Floats:
        """One round of `by_dominance`, while all other columns are within the bounds `others`."""
        least, most = np.zeros((2, len(self._store)))
        if self.is_signed.any():
            least[self.is_signed], most[self.is_signed] = activity_range(self._signed_rows, others)
            least, most = least - _CLEAR * np.abs(least), most + _CLEAR * np.abs(most)
        found = [
            self._tightened(_pieces(costs, least[rows], most[rows]), linear, None, x_upper, matrix)
            for rows, matrix, costs, linear in self._objectives()
        ]
        return np.asarray(np.max(found, axis=0))

    def _objectives(self) -> Iterator[tuple[Ints | slice, ByColumn, RowCosts, Floats]]:
        """The objective if each scenario is the worst: its rows, their costs, and its least slopes.

        A slope of their maximum is at least the least of theirs.
        """
        terms, store = self._terms, self._store

        def slopes(own: list[Term]) -> Floats:
            measures = (term.measure.least_slope() for term in own if term.measure)
            return sum(measures, terms.linear_cost(own))

        linear, count = slopes(terms.charged_to(NONE)), len(terms.doses)
        if not terms.has_worst_case:
            yield slice(None), store.matrix, store.costs, linear
            return
        charged = charged_rows(terms.dose.shape[0], terms.groups)
        for scenario in range(count):
            costs = store.costs.weighted((charged == NONE) + count * (charged == scenario))
            rows = np.flatnonzero(costs.is_hinged | costs.is_limited)
            matrix = with_small_indices(store.by_row[rows].tocsc())
            yield rows, matrix, costs[rows], linear + count * slopes(terms.charged_to(scenario))

    @cached_property
    def _signed_rows(self) -> ByColumn:
        return self._store.matrix[np.flatnonzero(self.is_signed), : self._columns]

    def by_cost(self, ceiling: float, x_upper: Floats, wanted: Mask) -> Floats:
        """Lowers the `wanted` bounds to where a column's own cost uses up the `ceiling`.

        An overdose hinge on a row with no negative entry costs at least the sum of what it would
        for each column alone. A measure costs at least its minorant, and any other hinge 0.
        """
        terms, costs = self._terms, self._store.costs
        linear, constant = terms.cost, terms.constant
        for slopes, offset in (measure.minorant() for measure in terms.measures):
            linear, constant = linear + slopes, constant + offset
        rising = _pieces(costs.overdose_only(~self.is_signed))
        pays = linear < 0
        turns = self._tightened(rising, linear, None, np.where(pays, x_upper, 0.0))
        budget = ceiling - constant - float(linear[pays] @ turns[pays])
        if budget == math.inf:
            return x_upper
        found = self._tightened(rising, linear, budget, np.where(wanted, x_upper, 0.0))
        return np.where(wanted, found, x_upper)

    def cost_of_nothing(self) -> float:
        """The objective at zero intensity; infinite if that breaks a limit."""
        terms, zero = self._terms, np.zeros(len(self._store))
        if np.any(self._store.costs.violation(zero) > 0):
            return math.inf
        peaks = sum(measure.at_zero() for measure in terms.measures)
        return terms.constant + peaks + float(self._store.costs.value(zero).sum())

    def extravagant_cost(self, max_beams: int) -> float:
        """What a plan would cost with several times the highest dose in every row."""
        terms, costs = self._terms, self._store.costs
        dose = settings.EXTRAVAGANT_DOSE * self.top_dose
        by_row = np.maximum(*(costs.value(np.full(len(costs), z)) for z in (0.0, dose)))
        by_column = np.maximum(terms.cost, 0) * dose / self._store.peak
        by_beam = np.sort(np.bincount(terms.case.beamlet_beam, by_column))
        peaks = sum(measure.dearest(dose) for measure in terms.measures)
        return terms.constant + float(by_row.sum() + by_beam[-max_beams:].sum() + peaks or 1.0)

    def _tightened(
        self,
        pieces: _Pieces,
        linear: Floats,
        budget: float | None,
        x_upper: Floats,
        matrix: "ByColumn | None" = None,
    ) -> Floats:
        """Lowers each bound to where the column's own cost passes the `budget`.

        With no budget, to where the slope of that cost passes 0. `linear` is its linear part.
        """
        matrix, found = self._store.matrix if matrix is None else matrix, x_upper.copy()
        guess = self.top_dose / self._store.peak
        chunks = matrix.nnz // _ENTRIES_AT_ONCE + 1
        for columns in np.array_split(np.flatnonzero(x_upper), chunks):
            self._clock.check()
            entries = matrix.indptr, matrix.indices, matrix.data
            budget_or_nan = math.nan if budget is None else budget
            _tighten(*entries, pieces, linear, budget_or_nan, columns, guess, found)
        return found


def _pieces(costs: RowCosts, least: Floats | None = None, most: Floats | None = None) -> _Pieces:
    zero = np.zeros(len(costs))
    rests = zero if least is None else least, zero if most is None else most
    return _Pieces(costs.lower, costs.upper, *costs.rise_table(), *rests)


@kernel
def _tighten(
    starts: Indices,
    rows: Indices,
    values: Floats,
    costs: _Pieces,
    linear: Floats,
    budget: float,
    columns: Ints,
    guess: Floats,
    bounds: Floats,
) -> None:
    """Bisects for where a column's cost passes the `budget`; with NaN, where its slope passes 0."""
    for j in columns:
        own_rows, own_values = rows[starts[j] : starts[j + 1]], values[starts[j] : starts[j + 1]]
        low, high = 0.0, 0.0
        while not _is_past(own_rows, own_values, costs, linear[j], budget, high):
            low, high = high, min(max(2 * high, 2 * guess[j]), bounds[j])
            if low == high or high > MOST_GRAY * guess[j]:
                low = high = bounds[j]
                break
        if low == high:
            bounds[j] = high
            continue
        # Most voxels of a large case stay under their hinges, and need no second look.
        kept_rows, kept_values = np.empty_like(own_rows), np.empty_like(own_values)
        count = 0
        for at, k in enumerate(own_rows):
            kept_rows[count], kept_values[count] = k, own_values[at]
            slope, curvature, constant = costs.pieces[k, 0]
            is_idle = slope == curvature == constant == 0 and costs.lower[k] == -np.inf
            is_idle &= own_values[at] > 0 and costs.least_rest[k] == 0
            for knot in costs.knots[k, :1]:
                is_idle &= own_values[at] * high <= knot
            count += not is_idle
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if _is_past(kept_rows[:count], kept_values[:count], costs, linear[j], budget, middle):
                high = middle
            else:
                low = middle
        bounds[j] = min(high * (1 + 1e-6), bounds[j])  # clear of rounding


@leaf_kernel
def _is_past(
    rows: Indices, values: Floats, costs: _Pieces, linear: float, budget: float, x: float
) -> bool:
    total_slope, total_cost = linear, linear * x
    for at in range(len(rows)):
        k, entry = np.uint32(rows[at]), values[at]
        z = entry * x + (costs.least_rest[k] if entry > 0 else costs.most_rest[k])
        if z <= costs.lower[k] > -np.inf if entry > 0 else z >= costs.upper[k] < np.inf:
            return False
        piece = 0
        for slot in range(costs.knots.shape[1]):
            # At a knot, take the slope that favours raising the column.
            piece += z > costs.knots[k, slot] if entry > 0 else z >= costs.knots[k, slot]
        slope, curvature = costs.pieces[k, piece, 0], costs.pieces[k, piece, 1]
        bend = curvature * z if curvature else 0.0
        total_slope += entry * (slope + bend)
        total_cost += costs.pieces[k, piece, 2] + (slope + bend / 2) * z
    return total_slope >= 0 if np.isnan(budget) else total_cost > budget
