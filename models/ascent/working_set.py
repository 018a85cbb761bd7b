"""The columns and rows that one iteration works on. Nothing here changes once it is made."""

import copy
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from beamtree.bnb.arrays import OFF, Fixings, Floats, Ints
from beamtree.cases.arrays import Mask
from beamtree.models import settings
from beamtree.models.ascent.plain_rows import PlainRows, plain_columns
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.model import NO_BEAM, Model, PrimalDual
from beamtree.models.numeric.panels import padded
from beamtree.models.row_choice import choose_rows

Violations: TypeAlias = tuple[Ints, Floats]  # rows of the table, and by how much each is broken

NO_VIOLATIONS: Violations = np.zeros(0, np.intp), np.zeros(0)


class Layout:
    """Leaves out the columns and the y that are 0 everywhere below the fixings `fixed`.

    A beam's columns that are seldom in `use` come last, so that products can skip their panels.
    They also take shorter steps: the linear solve then nearly holds them at 0, where they mostly
    belong, which makes it a better preconditioner for the others. So do beams that are seldom used.
    """

    def __init__(self, model: Model, fixed: Fixings, use: Floats | None = None) -> None:
        self.is_open: Mask = fixed != OFF
        self.beams: Ints = np.flatnonzero(self.is_open)  # kernels number them in this order
        group = np.where(model.column_beam == NO_BEAM, model.beams, model.column_beam)
        kept = np.flatnonzero(model.open_columns(fixed) & plain_columns(model))
        use, top = np.zeros(model.columns) if use is None else use, np.zeros(model.beams + 1)
        np.maximum.at(top, group[kept], use[kept])
        is_seldom = use < settings.SELDOM * top[group]
        x = kept[np.lexsort((is_seldom[kept], group[kept]))]
        self.starts = np.searchsorted(group[x], [*self.beams, model.beams, model.beams + 1])
        self.source: Ints = np.concatenate([x, model.columns + self.beams])
        self.size = padded(max(len(self.source), 1))
        self.place = np.full(model.columns + model.beams, -1)  # the inverse of `source`
        self.place[self.source] = np.arange(len(self.source))
        self.x_upper = self.padded(model.x_upper[x], 0)
        self.step_factor = self.padded(_step_factors(use[x] + 1, top[group[x]] + 1), 1)

    @property
    def may_invert(self) -> bool:
        return self.size <= settings.MOST_INVERTED_COLUMNS

    def padded(self, values: Floats, filler: float) -> Floats:
        return np.append(values, np.full(self.size - len(values), filler))


def _step_factors(use: Floats, top: Floats) -> Floats:
    """On τ, from each column's use and that of its beam's commonest. They average 1 in use."""
    if not len(use):
        return use
    factors = np.maximum((use / top) ** settings.USE_POWER, settings.SHORTEST_STEP)
    factors *= np.maximum((top / top.max()) ** settings.BEAM_POWER, 2 * settings.SHORTEST_STEP)
    return np.asarray(factors / np.average(factors, weights=use))


class WorkingSet:
    """The `limits` as single rows, and each of the `groups` of rows with hinges as one mean.

    A measure's voxels that are in neither are held in means of like ones. `row_use` has the
    usual size of each table row's multiplier, as a part of that of a typical row.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        limits: Ints,
        groups: Sequence[Ints],
        table: PlainRows | None = None,
        row_use: Floats | None = None,
    ) -> None:
        self._row_use = np.ones(len(model.rows)) if row_use is None else row_use
        self.table = table = table or PlainRows(model)
        self.model, self.layout, self.limits, self._groups = model, layout, limits, groups
        is_alone = np.zeros(len(model.rows), bool)
        is_alone[limits] = True
        groups = [group[~is_alone[group]] for group in groups]
        if table.like_voxels:
            is_alone[np.concatenate([limits, *groups])] = True
            groups += [group[~is_alone[group]] for group in table.like_voxels]
        singles = np.concatenate([limits, *(group for group in groups if len(group) == 1)])
        self._singles = np.sort(singles)
        self.row_set = RowSet(table, self._singles, [g for g in groups if len(g) > 1])

    @property
    def row_step_factor(self) -> Floats:
        """On σ. A limit that mostly binds is held the more firmly, and the others less."""
        use = np.append(self._row_use, 1.0)[np.minimum(self.row_set.ids, len(self._row_use))]
        return np.asarray(np.clip(use, 0.1, 10) ** -settings.ROW_POWER)

    def on(self, layout: Layout) -> "WorkingSet":
        """The same rows on other columns."""
        other = copy.copy(self)
        other.layout = layout
        return other

    def missing_limits(self, point: PrimalDual) -> Violations:
        if not self.table.is_lazy.any():
            return NO_VIOLATIONS
        return self.missing_at(self.model.rows.own_activity(point.x, point.y), point.x)

    def missing_at(self, activity: Floats, x: Floats) -> Violations:
        """The rows that should be held alone and are not, given the table's activity at x.

        Those are the limits that it noticeably breaks, and voxels whose mean hides a measure.
        """
        violation = self.table.costs.violation(activity)
        violation[violation <= settings.NOTICEABLE * self.model.dose_level] = 0
        if measures := self.row_set.measures:
            violation = np.maximum(violation, measures.hidden(activity, x))
        violation[self._singles] = 0
        broken = np.flatnonzero(violation)
        return broken, violation[broken]

    def narrowed(
        self, layout: Layout, points: Sequence[PrimalDual], missing: Sequence[Violations]
    ) -> "WorkingSet":
        """For a few points: the limits that they use, and a spread of those that they miss."""
        model = self.model
        kept = np.unique(np.concatenate([self._used_limits(point) for point in points]))
        rows, amounts = map(np.concatenate, zip(*missing, strict=True))
        wanted, place = np.unique(rows, return_inverse=True)
        violation = np.bincount(place, amounts).astype(float)
        room = max(settings.FAST_NEW_ROWS, int(settings.FAST_GROWTH * len(kept)))
        new = choose_rows(model, wanted, violation, room, settings.PARALLEL)
        limits = np.union1d(kept, new)
        return WorkingSet(model, layout, limits, self._groups, self.table, self._row_use)

    def lacks_limits(self, point: PrimalDual, missing: int) -> bool:
        """Whether so many `missing` limits are too many, beside those that the point uses."""
        return missing > settings.TOLERATED_MISSING * len(self._used_limits(point)) + 5

    def _used_limits(self, point: PrimalDual) -> Ints:
        (ids, multipliers), table = point.duals, self.table
        used = table.source[ids[(multipliers != 0) & (ids < len(table.source))]]
        return np.unique(used[table.is_lazy[used]])
