"""Which rows the iteration should work on, as they follow the search."""

import math

import numpy as np

from beamtree.bnb.arrays import Fixings, Floats, Ints
from beamtree.cases.measures import COLD
from beamtree.models import settings
from beamtree.models.ascent.aggregation import Aggregation
from beamtree.models.ascent.plain_rows import PlainRows
from beamtree.models.ascent.profile import Profile
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.ascent.working_set import Layout, WorkingSet
from beamtree.models.model import Model, PrimalDual
from beamtree.models.row_choice import choose_rows
from beamtree.models.workers import Workers

_MEASURE_IN_USE = 0.35  # for `settings.IN_USE`: a measure spreads its multipliers far more evenly
_EVEN_WEIGHT = 0.05  # the part of a worst case's weights that all scenarios share
_NEW_WEIGHTS = 0.2  # a smaller change of them, in sum, is not worth a renewal


class WorkingRows:
    """Takes in limits that points violate, drops those long unused, and regroups the hinges.

    It hands out what it holds as a frozen `snapshot`, which is the same object until a renewal.
    """

    def __init__(self, model: Model, fixed: Fixings, profile: Profile, workers: Workers) -> None:
        self._model, self._fixed, self._profile, self._workers = model, fixed, profile, workers
        self._layout = Layout(model, fixed)
        self.table = table = PlainRows(model)
        self._limits = _first_rows(table) if profile.lazy_limits else np.flatnonzero(table.is_lazy)
        self._scenario_weights = table.scenario_weights  # for the next renewal
        self._best_cost = math.inf
        self.aggregation = Aggregation(table) if profile.aggregates else None
        self._snapshot: WorkingSet | None = None
        self._last: WorkingSet | None = None  # until the next snapshot is made
        self._wanted, self._use = np.zeros((2, len(model.rows)))
        self._watched = np.zeros(len(model.rows))  # the lanes over which each row's use is summed
        self._duals_seen = 0.0
        self.column_use = np.zeros(model.columns)  # how many of the points seen used each
        self._points_seen = self._broken = 0
        self._hidden: list[float] = []
        self._exact_solves = 0  # since the last renewal

    @property
    def snapshot(self) -> WorkingSet:
        if self._snapshot is None:
            with self._workers.timing("working rows"):
                use = 2 * (self._use + 1) / (self._watched + 2)  # about half bind at a time
                self._snapshot = WorkingSet(
                    self._model, self._layout, self._limits, self._groups(), self.table, use
                )
            self._recent_use, self._recent_lanes = np.zeros(len(self._snapshot.row_set)), 0
        return self._snapshot

    @property
    def missing(self) -> float:
        """The limits outside the set that a recent point broke, for each row in it."""
        return self._broken / max(self._points_seen, 1) / max(len(self._limits), 1)

    @property
    def hidden(self) -> float:
        """The part of the cost that the aggregates hid, at the samples since their making."""
        return sum(self._hidden) / max(len(self._hidden), 1)

    @property
    def hides_cost(self) -> bool:
        return self.hidden > 2 * settings.HIDDEN_COST

    @property
    def is_outdated(self) -> bool:
        """Whether the aggregates have let through more exact solves than a renewal costs."""
        return self.aggregation is not None and self._exact_solves >= settings.SOLVES_A_RENEWAL

    @property
    def has_better_weights(self) -> bool:
        """Whether a renewal would weigh the scenarios of the worst case quite differently."""
        change = np.abs(self._scenario_weights - self.table.scenario_weights).sum()
        return bool(change > _NEW_WEIGHTS)

    def see_duals(self, row_set: RowSet, use: Floats, lanes: int) -> None:
        """`use` sums, over some `lanes`, each multiplier's size as a part of its lane's average."""
        if self._snapshot and row_set is self._snapshot.row_set:
            self._recent_use += use[: len(row_set)]
            self._recent_lanes += lanes
            self._duals_seen += lanes

    def see_missing(self, limits: Ints, violation: Floats) -> None:
        self._wanted[limits] += violation
        self._points_seen += 1
        self._broken += len(limits)

    def see_point(self, point: PrimalDual, is_sample: bool = True) -> int:
        """Gives the number of limits outside the set that the point breaks."""
        model = self._model
        activity = model.rows.own_activity(point.x, point.y)
        self.column_use += point.x > 0
        row_set = self._snapshot.row_set if self._snapshot else None
        if self.aggregation and is_sample:
            cost, size = self.aggregation.see(activity, float(self.table.cost @ point.x))
            if row_set is not None and size:
                seen = row_set.costs.value(row_set.shares @ activity).sum()
                self._hidden.append((cost - seen) / size)
        limits, violation = (self._snapshot or self._last or self.snapshot).missing_at(
            activity, point.x
        )
        self.see_missing(limits, violation)
        return len(limits)

    def see_exact(self, point: PrimalDual | None, duals: tuple[Ints, Floats]) -> None:
        """Note the limits that bind in an exact solve, and take its point as a sample."""
        model = self._model
        self._exact_solves += 1
        if point and self.aggregation:
            self.see_point(point)
        rows, multipliers = model.rows.on_table(*duals)
        is_binding = np.abs(multipliers) > 1e-4 * np.abs(multipliers).max(initial=0)
        if point and (worst := model.rows.worst):
            pi = np.bincount(rows, multipliers, len(model.rows)).astype(float)
            self._see_worst_case(point, pi[worst.rows])
        rows = self.table.source[rows[is_binding]]
        rows = rows[self.table.is_lazy[rows]]
        self._wanted[rows] += 3 * settings.NOTICEABLE * model.dose_level

    def _see_worst_case(self, point: PrimalDual, multipliers: Floats) -> None:
        """The weights of the best beam set so far suit the sets that come close to it."""
        model = self._model
        cost = model.objective(point.x, model.rows.activity(point.x, point.y))
        if cost < self._best_cost and multipliers.sum() < 0:
            self._best_cost, weights = cost, multipliers / multipliers.sum()
            self._scenario_weights = (1 - _EVEN_WEIGHT) * weights + _EVEN_WEIGHT / len(weights)

    def renew(self, growth: float, least: int, prune: bool = True) -> None:
        """Take in up to `growth` times the limits that stay, or `least` if that is more."""
        profile = self._profile
        if self._scenario_weights is not self.table.scenario_weights:
            self.table = self.table.with_scenario_weights(self._scenario_weights)
            if self.aggregation:
                self.aggregation.reweigh(self.table)
        elif not (profile.lazy_limits or profile.aggregates):
            return
        if profile.lazy_limits:
            if self._snapshot:
                place = self._snapshot.row_set.place[self._limits]
                self._use[self._limits] += self._recent_use[place]
                self._watched[self._limits] += self._recent_lanes
            self._wanted[self._limits] = 0
            wanted, kept = np.flatnonzero(self._wanted), self._limits
            if prune and len(kept) > profile.limits_always_kept:
                least_use = np.where(self.table.kind[kept], _MEASURE_IN_USE, settings.IN_USE)
                kept = kept[self._use[kept] > least_use * self._duals_seen]
            room = max(least, int(growth * len(kept)))
            new = choose_rows(self._model, wanted, self._wanted[wanted], room, settings.PARALLEL)
            self._limits = np.sort(np.append(kept, new))
        self._last, self._snapshot, self._hidden = self._snapshot or self._last, None, []
        self._layout = Layout(self._model, self._fixed, self.column_use)
        self._wanted[:] = self._points_seen = self._broken = self._exact_solves = 0
        self._use *= settings.MEMORY
        self._watched *= settings.MEMORY
        self._duals_seen *= settings.MEMORY

    def _groups(self) -> list[Ints]:
        if self.aggregation:
            clock = self._workers.clock
            return self.aggregation.groups(self._limits, self._layout.may_invert, clock)
        return list(np.flatnonzero(self.table.costs.is_hinged)[:, None])


def _first_rows(table: PlainRows) -> Ints:
    """A spread of the limits that ask for dose, and of the voxels of such measures."""
    model, is_needed = table.model, table.costs.violation(np.zeros(len(table.costs))) > 0
    for each in model.rows.measures:
        is_needed[each.sources] |= each.side == COLD
    needed = np.flatnonzero(is_needed)
    shuffled = np.random.default_rng(0).permutation(needed)
    return np.sort(choose_rows(model, shuffled, np.ones(len(needed)), settings.FIRST_ROWS))
