"""Which rows the iteration should work on, as they follow the search."""

import numpy as np

from beamtree.bnb.arrays import Fixings, Floats, Ints
from beamtree.cases.errors import InputError
from beamtree.models import settings
from beamtree.models.ascent.aggregation import Aggregation
from beamtree.models.ascent.profile import Profile
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.ascent.working_set import Layout, WorkingSet, broken_limits
from beamtree.models.model import Model, PrimalDual
from beamtree.models.row_choice import choose_rows
from beamtree.models.workers import Workers


class WorkingRows:
    """Takes in limits that points violate, drops those long unused, and regroups the hinges.

    It hands out what it holds as a frozen `snapshot`, which is the same object until a renewal.
    """

    def __init__(self, model: Model, fixed: Fixings, profile: Profile, workers: Workers) -> None:
        self._model, self._fixed, self._profile, self._workers = model, fixed, profile, workers
        if not model.is_separable:
            raise InputError("a gEUD, or a worst case of penalties, needs --bounding lp")
        self._layout = Layout(model, fixed)
        self._limits = _first_rows(model) if profile.lazy_limits else model.limited_rows
        self.aggregation = Aggregation(model.rows) if profile.aggregates else None
        self._snapshot: WorkingSet | None = None
        self._wanted, self._use = np.zeros((2, len(model.rows)))
        self._duals_seen = 0.0
        self.column_use = np.zeros(model.columns)  # how many of the points seen used each
        self._points_seen = self._broken = 0
        self._hidden: list[float] = []

    @property
    def snapshot(self) -> WorkingSet:
        if self._snapshot is None:
            with self._workers.timing("working rows"):
                self._snapshot = WorkingSet(self._model, self._layout, self._limits, self._groups())
            self._recent_use = np.zeros(len(self._snapshot.row_set))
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

    def see_duals(self, row_set: RowSet, use: Floats, lanes: int) -> None:
        """`use` sums, over some `lanes`, each multiplier's size as a part of its lane's average."""
        if self._snapshot and row_set is self._snapshot.row_set:
            self._recent_use += use[: len(row_set)]
            self._duals_seen += lanes

    def see_missing(self, limits: Ints, violation: Floats) -> None:
        self._wanted[limits] += violation
        self._points_seen += 1
        self._broken += len(limits)

    def see_point(self, point: PrimalDual, is_sample: bool = True) -> int:
        """Gives the number of limits outside the set that the point breaks."""
        model, held = self._model, self._limits
        activity = model.rows.activity(point.x, point.y)
        self.column_use += point.x > 0
        row_set = self._snapshot.row_set if self._snapshot else None
        if self.aggregation and is_sample:
            cost, size = self.aggregation.see(activity, float(model.cost @ point.x))
            if row_set is not None and size:
                seen = row_set.costs.value(row_set.shares @ activity).sum()
                self._hidden.append((cost - seen) / size)
        if row_set is not None:
            held = row_set.ids[row_set.ids < len(activity)]
        limits, violation = broken_limits(model, activity, held)
        self.see_missing(limits, violation)
        return len(limits)

    def see_exact(self, point: PrimalDual | None, duals: tuple[Ints, Floats]) -> None:
        """Note the limits that bind in an exact solve, and take its point as a sample."""
        model = self._model
        if point and self.aggregation:
            self.see_point(point)
        rows, multipliers = model.rows.on_table(*duals)
        is_binding = np.abs(multipliers) > 1e-4 * np.abs(multipliers).max(initial=0)
        rows = rows[is_binding & model.rows.costs.is_limited[rows]]
        self._wanted[rows] += 3 * settings.NOTICEABLE * model.dose_level

    def renew(self, growth: float, least: int, prune: bool = True) -> None:
        """Take in up to `growth` times the limits that stay, or `least` if that is more."""
        profile = self._profile
        if not (profile.lazy_limits or profile.aggregates):
            return
        if profile.lazy_limits:
            if self._snapshot:
                place = self._snapshot.row_set.place[self._limits]
                self._use[self._limits] += self._recent_use[place]
            self._wanted[self._limits] = 0
            wanted, kept = np.flatnonzero(self._wanted), self._limits
            if prune and len(kept) > profile.limits_always_kept:
                kept = kept[self._use[kept] > settings.IN_USE * self._duals_seen]
            room = max(least, int(growth * len(kept)))
            new = choose_rows(self._model, wanted, self._wanted[wanted], room, settings.PARALLEL)
            self._limits = np.sort(np.append(kept, new))
        self._snapshot, self._hidden = None, []
        self._layout = Layout(self._model, self._fixed, self.column_use)
        self._wanted[:] = self._points_seen = self._broken = 0
        self._use *= settings.MEMORY
        self._duals_seen *= settings.MEMORY

    def _groups(self) -> list[Ints]:
        if self.aggregation:
            clock = self._workers.clock
            return self.aggregation.groups(self._limits, self._layout.may_invert, clock)
        return list(np.flatnonzero(self._model.rows.costs.is_hinged)[:, None])


def _first_rows(model: Model) -> Ints:
    """A spread of the limits that ask for dose."""
    needed = np.flatnonzero(model.rows.costs.violation(np.zeros(len(model.rows))) > 0)
    shuffled = np.random.default_rng(0).permutation(needed)
    return np.sort(choose_rows(model, shuffled, np.ones(len(needed)), settings.FIRST_ROWS))
