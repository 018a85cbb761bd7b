"""The columns and rows that one iteration works on. Nothing here changes once it is made."""

import copy
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from beamtree.bnb.arrays import OFF, Fixings, Floats, Ints
from beamtree.cases.arrays import Mask
from beamtree.models import settings
from beamtree.models.ascent.row_set import RowSet
from beamtree.models.model import NO_BEAM, Model, PrimalDual
from beamtree.models.numeric.panels import padded
from beamtree.models.row_choice import choose_rows

Violations: TypeAlias = tuple[Ints, Floats]  # rows of the table, and by how much each is broken

NO_VIOLATIONS: Violations = np.zeros(0, np.intp), np.zeros(0)


class Layout:
    """Leaves out the columns and the y that are 0 everywhere below the fixings `fixed`.

    A beam's columns that are seldom in `use` come last, so that products can skip their panels.
    """

    def __init__(self, model: Model, fixed: Fixings, use: Floats | None = None) -> None:
        self.is_open: Mask = fixed != OFF
        self.beams: Ints = np.flatnonzero(self.is_open)  # kernels number them in this order
        group = np.where(model.column_beam == NO_BEAM, model.beams, model.column_beam)
        kept = np.flatnonzero(model.open_columns(fixed))
        is_seldom = np.zeros(model.columns, bool)
        if use is not None:
            top = np.zeros(model.beams + 1)
            np.maximum.at(top, group, use)
            is_seldom = use < settings.SELDOM * top[group]
        x = kept[np.lexsort((is_seldom[kept], group[kept]))]
        self.starts = np.searchsorted(group[x], [*self.beams, model.beams, model.beams + 1])
        self.source: Ints = np.concatenate([x, model.columns + self.beams])
        self.size = padded(max(len(self.source), 1))
        self.place = np.full(model.columns + model.beams, -1)  # the inverse of `source`
        self.place[self.source] = np.arange(len(self.source))
        self.cost, self.x_upper = self.padded(model.cost[x], 0), self.padded(model.x_upper[x], 0)

    @property
    def may_invert(self) -> bool:
        return self.size <= settings.MOST_INVERTED_COLUMNS

    def padded(self, values: Floats, filler: float) -> Floats:
        return np.append(values, np.full(self.size - len(values), filler))


class WorkingSet:
    """The `limits` as single rows, and each of the `groups` of rows with hinges as one mean."""

    def __init__(self, model: Model, layout: Layout, limits: Ints, groups: Sequence[Ints]) -> None:
        self.model, self.layout, self.limits, self._groups = model, layout, limits, groups
        is_alone = np.zeros(len(model.rows), bool)
        is_alone[limits] = True
        groups = [group[~is_alone[group]] for group in groups]
        singles = np.concatenate([limits, *(group for group in groups if len(group) == 1)])
        self._singles = np.sort(singles)
        self.row_set = RowSet(model.rows, self._singles, [g for g in groups if len(g) > 1])

    def on(self, layout: Layout) -> "WorkingSet":
        """The same rows on other columns."""
        other = copy.copy(self)
        other.layout = layout
        return other

    def missing_limits(self, point: PrimalDual) -> Violations:
        if not len(self.model.limited_rows):
            return NO_VIOLATIONS
        return broken_limits(self.model, self.model.rows.activity(point.x, point.y), self._singles)

    def narrowed(
        self, layout: Layout, points: Sequence[PrimalDual], missing: Sequence[Violations]
    ) -> "WorkingSet":
        """For a few points: the limits that they use, and a spread of those that they miss."""
        model = self.model
        kept = np.unique(np.concatenate([_used_limits(model, point) for point in points]))
        rows, amounts = map(np.concatenate, zip(*missing, strict=True))
        wanted, place = np.unique(rows, return_inverse=True)
        violation = np.bincount(place, amounts).astype(float)
        room = max(settings.FAST_NEW_ROWS, int(settings.FAST_GROWTH * len(kept)))
        new = choose_rows(model, wanted, violation, room, settings.PARALLEL)
        return WorkingSet(model, layout, np.union1d(kept, new), self._groups)


def broken_limits(model: Model, activity: Floats, held: Ints) -> Violations:
    """The limits that the table's `activity` noticeably breaks, but for those that are `held`."""
    violation = model.rows.costs.violation(activity)
    violation[held] = 0
    broken = np.flatnonzero(violation > settings.NOTICEABLE * model.dose_level)
    return broken, violation[broken]


def lacks_limits(model: Model, point: PrimalDual, missing: int) -> bool:
    """Whether so many `missing` limits are too many, beside those that the point uses."""
    return missing > settings.TOLERATED_MISSING * len(_used_limits(model, point)) + 5


def _used_limits(model: Model, point: PrimalDual) -> Ints:
    (ids, multipliers), store = point.duals, model.rows
    used = ids[(multipliers != 0) & (ids < len(store))]
    return np.asarray(used[store.costs.is_limited[used]])
