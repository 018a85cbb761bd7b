"""The rows that the iteration works on, as they follow the search."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from beamtree.bnb.arrays import Fixings, Floats, Ints
from beamtree.models import settings
from beamtree.models.ascent.aggregation import Aggregation
from beamtree.models.ascent.operator import Layout, Operator, column_steps
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.model import Model, PrimalDual
from beamtree.models.row_choice import choose_rows
from beamtree.models.workers import Workers


class WorkingRows:
    """Takes in limits that points violate, drops those long unused, and regroups the hinges."""

    def __init__(self, model: Model, fixed: Fixings, workers: Workers, lazy: bool) -> None:
        self.model, self.workers = model, workers
        self._steps = column_steps(model, fixed)
        self.layout = Layout(model, fixed, self._steps)
        self._lazy = lazy or len(model.limited_rows) > settings.MOST_ROWS
        self._limits = _first_rows(model) if self._lazy else model.limited_rows
        hinged = np.flatnonzero(model.rows.costs.is_hinged)
        is_large = len(hinged) > (settings.AGGREGATE_FROM if lazy else settings.MOST_ROWS)
        self.aggregation = Aggregation(model.rows) if is_large else None
        self._groups = list(hinged[:, None]) if not is_large else []
        self._step_scale, self._is_narrowed = 1.0, False
        self._operator: Operator | None = None
        self._for_sets: Operator | None = None
        self._wanted, self._use = np.zeros((2, len(model.rows)))
        self._duals_seen = 0.0
        self._fixed, self._column_use = fixed, np.zeros(model.columns)
        self._points_seen = self._broken = 0
        self._hidden: list[float] = []

    def narrowed(
        self,
        fixed: Fixings,
        duals: Sequence[tuple[Ints, Floats]],
        missing: Sequence[tuple[Ints, Floats]],
    ) -> "WorkingRows":
        """For a few nodes below `fixed`: the limits that they use, and a spread of those they miss.

        It has the same steps and aggregates, and follows nothing.
        """
        other, model = copy.copy(self), self.model
        kept = np.unique(np.concatenate([self._used_limits(*each) for each in duals]))
        wanted, place = np.unique(
            np.concatenate([rows for rows, _ in missing]), return_inverse=True
        )
        violation = np.bincount(place, np.concatenate([amounts for _, amounts in missing])).astype(
            float
        )
        room = max(settings.FAST_NEW_ROWS, int(settings.FAST_GROWTH * len(kept)))
        other._limits = np.union1d(
            kept, choose_rows(model, wanted, violation, room, settings.PARALLEL)
        )
        other.layout, other._operator = Layout(model, fixed, self._steps, self._column_use), None
        other._step_scale = self._step_scale_for_sets
        other.aggregation, other._is_narrowed = None, True
        return other

    @property
    def operator(self) -> Operator:
        if self._operator is None:
            with self.workers.timing("working rows"):
                row_set, clock = self._row_set(), self.workers.clock
                self._operator = Operator(self.model, self.layout, row_set, self._step_scale, clock)
                self._recent_use = np.zeros(self._operator.size)
        return self._operator

    @property
    def operator_for_sets(self) -> Operator:
        """The same rows, with the steps that suit complete beam sets."""
        operator, scale = self.operator, self._step_scale_for_sets
        if scale == operator.step_scale or not self.aggregation:
            return operator
        if not self._for_sets or self._for_sets.row_set is not operator.row_set:
            with self.workers.timing("working rows"):
                self._for_sets = operator.with_step_scale(scale)
        return self._for_sets

    @property
    def _step_scale_for_sets(self) -> float:
        is_short = self._is_narrowed or self.model.is_smooth
        return self._step_scale * (1 if is_short else settings.SET_STEP)

    @property
    def step_scale(self) -> float:
        return self._step_scale

    @step_scale.setter
    def step_scale(self, scale: float) -> None:
        self._step_scale = scale
        if self._operator and scale != self._operator.step_scale:
            with self.workers.timing("working rows"):
                self._operator = self._operator.with_step_scale(scale)

    @property
    def missing(self) -> float:
        """The limits outside the set that a recent point broke, for each row in it."""
        return self._broken / max(self._points_seen, 1) / max(len(self._limits), 1)

    @property
    def hides_cost(self) -> bool:
        """Whether the aggregates hid too much of the cost, at the samples since their making."""
        return sum(self._hidden) / max(len(self._hidden), 1) > 2 * settings.HIDDEN_COST

    def balanced_step_scale(self, point: PrimalDual) -> float | None:
        """The one at which x and Aᵀπ are equally far from 0, each in its own norm.

        `point` comes from the present operator.
        """
        layout, pi = self.layout, point.duals[1].astype(float)
        columns, step = layout.source[: layout.starts[-1]], layout.step[: layout.starts[-1]]
        x, at_pi = point.x[columns], self.model.rows.combination(*point.duals)[columns]
        primal, dual = float(x**2 @ (1 / step)), float(at_pi**2 @ (step * (x > 0)))
        # Where columns cost nothing, Aᵀπ vanishes on those in use, and only π itself has a size.
        dual = max(dual, float(pi**2 @ self.operator.row_step[: len(pi)]) / 4)
        ratio = settings.STEP_BALANCE * math.sqrt(primal / dual) if dual > 0 else 0.0
        if not 0 < ratio < math.inf:
            return None
        return min(max(ratio, 1 / settings.STEP_RANGE), settings.STEP_RANGE)

    def see_duals(self, operator: Operator, use: Floats, lanes: int) -> None:
        """`use` sums, over some `lanes`, each multiplier's size as a part of its lane's average."""
        if self._operator and operator.row_set is self._operator.row_set:
            self._recent_use += use
            self._duals_seen += lanes

    def missing_limits(
        self, point: PrimalDual, activity: Floats | None = None
    ) -> tuple[Ints, Floats]:
        """Those outside the set that the point breaks, and by how much."""
        model = self.model
        if not len(model.limited_rows):
            return np.zeros(0, np.intp), np.zeros(0)
        if activity is None:
            activity = model.rows.activity(point.x, point.y)
        violation = model.rows.costs.violation(activity)
        violation[self._limits] = 0
        if self._operator:
            ids = self._operator.row_set.ids
            violation[ids[ids < len(violation)]] = 0
        broken = np.flatnonzero(violation > settings.NOTICEABLE * model.dose_level)
        return broken, violation[broken]

    def lacks_limits(self, point: PrimalDual, missing: int) -> bool:
        """Whether so many `missing` limits are too many, beside those that the point uses."""
        return missing > settings.SETTLED * len(self._used_limits(*point.duals)) + 5

    def see_missing(self, limits: Ints, violation: Floats) -> None:
        self._wanted[limits] += violation
        self._points_seen += 1
        self._broken += len(limits)

    def see_point(self, point: PrimalDual, is_sample: bool = True) -> int:
        """Gives the number of limits outside the set that the point breaks."""
        model, operator = self.model, self._operator
        activity = model.rows.activity(point.x, point.y)
        self._column_use += point.x > 0
        if self.aggregation and is_sample:
            cost, size = self.aggregation.see(activity, float(model.cost @ point.x))
            if operator and size:
                seen = operator.costs.value(operator.row_set.shares @ activity).sum()
                self._hidden.append((cost - seen) / size)
        limits, violation = self.missing_limits(point, activity)
        self.see_missing(limits, violation)
        return len(limits)

    def want(self, rows: Ints, multipliers: Floats) -> None:
        """Note the limits that bind at a plan, given its multipliers on rows of the table."""
        is_binding = np.abs(multipliers) > 1e-4 * np.abs(multipliers).max(initial=0)
        rows = rows[is_binding & self.model.rows.costs.is_limited[rows]]
        self._wanted[rows] += 3 * settings.NOTICEABLE * self.model.dose_level

    def renew(self, growth: float, least: int, prune: bool = True) -> None:
        """Take in up to `growth` times the limits that stay, or `least` if that is more."""
        if not (self._lazy or self.aggregation):
            return
        if self._lazy:
            if self._operator:
                place = self._operator.row_set.place[self._limits]
                self._use[self._limits] += self._recent_use[place]
            self._wanted[self._limits] = 0
            wanted = np.flatnonzero(self._wanted)
            is_in_use = self._use[self._limits] > settings.IN_USE * self._duals_seen
            # Beside the aggregates, dropping a few limits saves less than their return costs.
            is_minor = self.aggregation and len(self._limits) <= settings.MOST_AGGREGATES
            kept = self._limits[is_in_use] if prune and not is_minor else self._limits
            room = max(least, int(growth * len(kept)))
            new = choose_rows(self.model, wanted, self._wanted[wanted], room, settings.PARALLEL)
            self._limits = np.sort(np.append(kept, new))
        self._operator, self._hidden = None, []
        self.layout = Layout(self.model, self._fixed, self._steps, self._column_use)
        self._wanted[:] = self._points_seen = self._broken = 0
        self._use *= settings.MEMORY
        self._duals_seen *= settings.MEMORY

    def _used_limits(self, ids: Ints, multipliers: Floats) -> Ints:
        store = self.model.rows
        used = ids[(multipliers != 0) & (ids < len(store))]
        return np.asarray(used[store.costs.is_limited[used]])

    def _row_set(self) -> RowSet:
        store = self.model.rows
        if self.aggregation:
            self._groups = self.aggregation.groups(
                self._limits, self.layout.may_invert, self.workers.clock
            )
        is_alone = np.zeros(len(store), bool)
        is_alone[self._limits] = True
        groups = [group[~is_alone[group]] for group in self._groups]
        singles = np.concatenate([self._limits, *(group for group in groups if len(group) == 1)])
        return RowSet(store, np.sort(singles), [group for group in groups if len(group) > 1])


def _first_rows(model: Model) -> Ints:
    """A spread of the limits that ask for dose."""
    needed = np.flatnonzero(model.rows.costs.violation(np.zeros(len(model.rows))) > 0)
    shuffled = np.random.default_rng(0).permutation(needed)
    return np.sort(choose_rows(model, shuffled, np.ones(len(needed)), settings.FIRST_ROWS))
