"""A working set, packed and factorised; and the operators that a search has in use."""

import copy
from typing import Self

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, Fixings, Floats
from beamtree.bnb.limits import Clock
from beamtree.cases.arrays import Mask
from beamtree.models import settings
from beamtree.models.ascent.lane_bounds import Float64Data
from beamtree.models.ascent.linear_solve import KnownParabolas, System, cheaper_form
from beamtree.models.ascent.profile import Profile
from beamtree.models.ascent.projection import Columns
from beamtree.models.ascent.steps import balanced_scale, column_steps
from beamtree.models.ascent.working_rows import WorkingRows
from beamtree.models.ascent.working_set import Layout, WorkingSet
from beamtree.models.model import Model, PrimalDual
from beamtree.models.numeric.panels import pack_means, padded
from beamtree.models.workers import Workers


class Operator:
    """Never changed once built, so batches in several threads can share it.

    Its steps are `step_scale` times `steps`, which are over the model's (x, y).
    """

    def __init__(
        self,
        working: WorkingSet,
        profile: Profile,
        steps: Floats,
        step_scale: float,
        clock: Clock,
        known: KnownParabolas | None = None,
    ) -> None:
        self.working, self.profile = working, profile
        model, layout, row_set = working.model, working.layout, working.row_set
        self.model, self.layout, self.row_set = model, layout, row_set
        self.size = padded(max(len(row_set), 1))
        means = row_set.place, row_set.share, self.size
        self.matrix, exact = pack_means(model.rows.matrix, layout.source, layout.size, *means)
        clock.check()
        cost = layout.padded(working.table.cost[layout.source[: layout.starts[-1]]], 0)
        pieces, usable = row_set.conjugates
        self.data = Float64Data(
            exact,
            pieces,
            usable,
            layout.beams,
            layout.starts,
            cost,
            layout.x_upper,
            model.dose_level,
        )
        self.column_step = layout.padded(steps[layout.source], 1) * layout.step_factor
        known, factor = known or KnownParabolas(), working.row_step_factor
        system = System(self.matrix, self.size, row_set, layout, self.column_step, factor, known)
        form = cheaper_form(system)
        self.entries = form.entries(system)
        self.solve = form(system, step_scale, clock)
        self._scale(step_scale)

    def with_step_scale(self, step_scale: float) -> Self:
        scaled = copy.copy(self)
        scaled._scale(step_scale)
        return scaled

    def balanced_step_scale(self, point: PrimalDual) -> float | None:
        """For a point of its own iteration."""
        count, pi = self.layout.starts[-1], self.row_set.by_row(point.duals[1])
        columns = self.layout.source[:count]
        x, at_pi = point.x[columns], self.model.rows.combination(*point.duals)[columns]
        sigma = self.solve.row_step[: len(pi)]
        return balanced_scale(x, at_pi, self.column_step[:count], pi, sigma)

    def _scale(self, step_scale: float) -> None:
        layout, step = self.layout, step_scale * self.column_step
        self.step_scale = step_scale
        self.columns = Columns.of(layout.starts, self.data.cost, layout.x_upper, step)
        self.iteration = self.solve.iteration(step_scale, self.profile.averaged)


class Operators:
    """The steps of a search, and its operators on the latest snapshot of the working `rows`."""

    def __init__(self, model: Model, fixed: Fixings, profile: Profile, workers: Workers) -> None:
        self.model, self.profile, self.workers = model, profile, workers
        self.rows = WorkingRows(model, fixed, profile, workers)
        self.step_scale, self._known = 1.0, KnownParabolas()
        self._steps = column_steps(model, fixed, profile, self.rows.table)
        self._shared: Operator | None = None
        self._for_sets: Operator | None = None

    @property
    def shared(self) -> Operator:
        """For any node."""
        if self._shared is None or self._shared.working is not self.rows.snapshot:
            self._shared = self._for_sets = None  # so that two are not held at once
            self._shared = self._build(self.rows.snapshot, self.step_scale)
        elif self._shared.step_scale != self.step_scale:
            self._shared, self._for_sets = self._rescaled(self._shared, self.step_scale), None
        return self._shared

    @property
    def for_sets(self) -> Operator:
        """The same rows, with the steps that suit complete beam sets if those are ranked."""
        shared, profile = self.shared, self.profile
        if profile.set_step == 1 or not profile.ranks_sets:
            return shared
        if self._for_sets is None:
            self._for_sets = self._rescaled(shared, profile.set_step * self.step_scale)
        return self._for_sets

    def on_beams(self, is_open: Mask, last: Operator | None) -> Operator:
        """For the nodes of a subtree. It is the `last` one, unless the rows have been renewed."""
        working = self.rows.snapshot
        if last and last.row_set is working.row_set:
            return last
        layout = Layout(
            self.model, np.where(is_open, FREE, OFF).astype(np.int8), self.rows.column_use
        )
        return self._build(working.on(layout), settings.SUBTREE_STEP * self.step_scale)

    def for_own_rows(self, working: WorkingSet) -> Operator:
        """For complete beam sets, on a working set of their own. Any thread may ask."""
        return self._build(working, self.profile.set_step * self.step_scale)

    def _build(self, working: WorkingSet, step_scale: float) -> Operator:
        with self.workers.timing("working rows"):
            return Operator(
                working, self.profile, self._steps, step_scale, self.workers.clock, self._known
            )

    def _rescaled(self, operator: Operator, step_scale: float) -> Operator:
        with self.workers.timing("working rows"):
            return operator.with_step_scale(step_scale)
