"""The helper columns that the interior-point method does without, and their values at a point.

A voxel's excess over a tail's threshold is a column of the table. Folded, it is a hinge on that
voxel's row, which the tail's own row pays for. The hinges of a worst case have payers already.
"""

from collections.abc import Sequence

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.rows import Row
from beamtree.models.exact.interior import Sides
from beamtree.models.model import Model
from beamtree.models.row_measures import NONE, MeasureRows


class Folding:
    """For a node with these `cuts`. A helper that a cut names stays a column like any other."""

    def __init__(self, model: Model, cuts: Sequence[Row], may_fold: bool) -> None:
        self._model, store, worst = model, model.rows, model.rows.worst
        self._is_named = np.zeros(model.columns + 1, bool)  # the last is for NONE
        for cut in (*model.cuts, *cuts) if store.measures or worst else ():
            self._is_named[cut.x_terms[0]] = True
        has_payer = store.costs.is_hinged & (worst.charged != NONE if worst else False)
        self._unnamed = [
            each
            for each in store.measures
            if each.kind != "eud" and not self._is_named[[each.threshold, *each.excess]].any()
        ]
        self._measures = [  # those that are folded. A payer has no payer itself
            each
            for each in self._unnamed
            if may_fold and len(each.excess) and not has_payer[each.figure]
        ]
        self.is_folded = np.zeros(model.columns, bool)
        for each in self._measures:
            self.is_folded[each.excess] = True
        self.figures = [each.figure for each in store.measures]

    def sides(self, sides: Sides) -> tuple[Sides, Ints]:
        """From those of the table and the node, which it changes. With each side's payer."""
        payer, worst = np.full(len(sides.row), NONE), self._model.rows.worst
        side_of = np.zeros(sides.row.max(initial=0) + 1, np.intp)  # for a row that has just one
        side_of[sides.row] = np.arange(len(sides.row))
        for each in self._measures:
            at = side_of[each.rows]
            payer[at], sides.cap[at], sides.is_hard[at] = side_of[each.figure], each.parts, False
        if worst:
            hinges = np.flatnonzero(~sides.is_hard)
            at = hinges[(payer[hinges] == NONE) & (worst.charged[sides.row[hinges]] != NONE)]
            payer[at] = side_of[worst.rows[worst.charged[sides.row[at]]]]
            sides.cap[at] *= worst.factor
            sides.softness[at] /= worst.factor
        return sides, payer

    def columns_of(self, rows: Ints) -> Ints:
        """The helpers that a program needs, if it holds these rows."""
        found = [m.threshold for m in self._measures if m.threshold != NONE and m.figure in rows]
        worst = self._model.rows.worst
        return np.array([*found, *([worst.column] if worst else [])], np.intp)

    def place_thresholds(self, x: Floats, activity: Floats, held: Ints) -> None:
        """Moves those of the tails that are not `held` to their best, in x and its `activity`."""
        for each in self._measures:
            if each.threshold != NONE and each.figure not in held:
                self._place_threshold(each, x, activity)

    def _place_threshold(self, each: MeasureRows, x: Floats, activity: Floats) -> None:
        if each.kind == "tail":
            best = each.best_threshold(each.doses(activity, x))
        else:
            beyond = self._model.rows.costs[each.rows].violation(activity[each.rows]).max()
            best = x[each.threshold] + each.side * beyond
        move = min(max(best, 0.0), self._model.x_upper[each.threshold]) - x[each.threshold]
        x[each.threshold] += move
        activity[each.rows] -= move
        if each.figure != NONE:
            activity[each.figure] += move

    def completed(self, x: Floats, y: Floats) -> Floats:
        """With every helper that no cut names at its best, so that it costs what its doses do."""
        store, x = self._model.rows, x.copy()
        for each in self._unnamed:
            x[each.excess] = 0
        activity = store.own_activity(x, y) if self._unnamed else np.zeros(0)
        for each in self._unnamed:
            if each.threshold != NONE:
                self._place_threshold(each, x, activity)
            if len(each.excess):
                x[each.excess] = store.costs[each.rows].violation(activity[each.rows]).clip(0)
        if (worst := store.worst) and not self._is_named[worst.column]:
            x[worst.column] = 0
            x[worst.column] = max(store.costs.violation(store.activity(x, y))[worst.rows].max(), 0)
        return x
