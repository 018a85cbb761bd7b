"""The rows that the iteration works on, as they follow the search."""

import numpy as np

from bnb.arrays import Fixings, Floats, Ints
from models import settings
from models.ascent.aggregation import Aggregation
from models.ascent.operator import Layout, Operator
from models.ascent.row_set import RowSet
from models.model import Model
from models.row_choice import choose_rows
from models.workers import Workers


class WorkingRows:
    """Takes in limits that points violate, drops those long unused, and regroups the hinges."""

    def __init__(
        self, model: Model, fixed: Fixings, workers: Workers, lazy: bool, limits: Ints | None = None
    ) -> None:
        """It starts with these rows for their `limits`, or else with some that ask for dose."""
        self.model, self.layout, self.workers = model, Layout(model, fixed), workers
        self._lazy = lazy or len(model.limited_rows) > settings.MOST_ROWS
        if not self._lazy:
            limits = model.limited_rows
        self._limits = _first_rows(model) if limits is None else limits
        self._hinged = np.flatnonzero(model.rows.costs.is_hinged)
        is_large = len(self._hinged) > (settings.AGGREGATE_FROM if lazy else settings.MOST_ROWS)
        self.aggregation = Aggregation(model.rows) if is_large else None
        self._step_scale = 1.0
        self._operator: Operator | None = None
        self._wanted, self._use = np.zeros((2, len(model.rows)))
        self._duals_seen = 0.0
        self._points_seen = self._broken = 0
        self._hidden: list[float] = []

    @property
    def operator(self) -> Operator:
        if self._operator is None:
            with self.workers.timing("working rows"):
                row_set, clock = self._row_set(), self.workers.clock
                self._operator = Operator(self.model, self.layout, row_set, self._step_scale, clock)
                self._recent_use = np.zeros(self._operator.size)
        return self._operator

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
    def hidden_cost(self) -> float:
        """The part of the objective that the aggregates hid, at the samples since their making."""
        return sum(self._hidden) / max(len(self._hidden), 1)

    def see_duals(self, operator: Operator, use: Floats, lanes: int) -> None:
        """`use` sums, over some `lanes`, each multiplier's size as a part of its lane's average."""
        if self._operator and operator.row_set is self._operator.row_set:
            self._recent_use += use
            self._duals_seen += lanes

    def see_point(self, x: Floats, y: Floats, is_sample: bool = True) -> int:
        """Gives the number of limits outside the set that the point breaks."""
        model, operator = self.model, self._operator
        activity = model.rows.activity(x, y)
        if self.aggregation and is_sample:
            cost, size = self.aggregation.see(activity, float(model.cost @ x))
            if operator and size:
                seen = operator.costs.value(operator.row_set.shares @ activity).sum()
                self._hidden.append((cost - seen) / size)
        violation = model.rows.costs.violation(activity)
        violation[self._limits] = 0
        if operator:
            violation[operator.row_set.ids[operator.row_set.ids < len(violation)]] = 0
        broken = np.flatnonzero(violation > settings.NOTICEABLE * model.dose_level)
        self._wanted[broken] += violation[broken]
        self._points_seen += 1
        self._broken += len(broken)
        return len(broken)

    def want(self, rows: Ints) -> None:
        """Note rows of the table that bind at a plan."""
        rows = rows[self.model.rows.costs.is_limited[rows]]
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
            kept = self._limits[is_in_use] if prune else self._limits
            room = max(least, int(growth * len(kept)))
            new = choose_rows(self.model, wanted, self._wanted[wanted], room, settings.PARALLEL)
            self._limits = np.sort(np.append(kept, new))
        self._operator, self._hidden = None, []
        self._wanted[:] = self._points_seen = self._broken = 0
        self._use *= settings.MEMORY
        self._duals_seen *= settings.MEMORY

    def _row_set(self) -> RowSet:
        store = self.model.rows
        if not self.aggregation:
            return RowSet(store, np.union1d(self._limits, self._hinged))
        groups = self.aggregation.groups(self._limits, self.layout.may_invert, self.workers.clock)
        singles = np.concatenate([self._limits, *(group for group in groups if len(group) == 1)])
        return RowSet(store, np.sort(singles), [group for group in groups if len(group) > 1])


def _first_rows(model: Model) -> Ints:
    """A spread of the limits that ask for dose."""
    needed = np.flatnonzero(model.rows.costs.violation(np.zeros(len(model.rows))) > 0)
    shuffled = np.random.default_rng(0).permutation(needed)
    return np.sort(choose_rows(model, shuffled, np.ones(len(needed)), settings.FIRST_ROWS))
