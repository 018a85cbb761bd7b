"""The rows that the iteration works on. Missing rows weaken a bound, but never spoil it."""

import numpy as np

from bnb.arrays import Floats, Ints
from models.ascent.layout import Layout
from models.ascent.operator import Operator
from models.model import Model
from models.row_choice import choose_rows


class WorkingRows:
    """Follows the search: takes in rows that its points violate, and drops those long unused."""

    def __init__(self, model: Model, layout: Layout, lazy: bool) -> None:
        self._model, self._layout, self._lazy = model, layout, lazy
        self._wanted = np.zeros(len(model.lower))
        self._use = np.zeros(len(model.lower))
        self._points = self.renewals = 0
        ids = model.limited_rows
        if lazy:
            at_zero = model.violation(np.zeros(len(model.lower)))
            needed = np.random.default_rng(0).permutation(np.flatnonzero(at_zero > 0))
            ids = np.sort(choose_rows(model, needed, np.ones(len(needed)), 200))
        self.operator = Operator(model, layout, ids)

    def see_duals(self, duals: tuple[Ints, Floats]) -> None:
        rows, sizes = duals[0], np.abs(duals[1])
        if len(rows):
            self._use[rows] += sizes / sizes.mean()
            self._points += 1

    def see_point(self, x: Floats, y: Floats) -> None:
        violation = self._model.violation(self._model.activity(x, y))
        self._wanted += np.maximum(violation - 0.2, 0)

    def want(self, rows: Ints) -> None:
        self._wanted[rows] += 1

    @property
    def missing(self) -> float:
        """How much the recent points broke rows outside the set, for each row in it."""
        outside = self._wanted[self.operator.place < 0]
        return float(outside.sum()) / max(self._points, 1) / self.operator.size

    def renew(self) -> None:
        if not self._lazy:
            return
        ids = self.operator.ids
        self._wanted[ids] = 0
        wanted = np.flatnonzero(self._wanted)
        kept = ids[self._use[ids] > 0.002 * self._points]
        room = int(max(100, 0.3 * len(kept)))
        new = choose_rows(self._model, wanted, self._wanted[wanted], room)
        self._wanted[:] = 0
        self.renewals += 1
        self._use *= 0.5
        self._points = int(self._points * 0.5)
        self.operator = Operator(self._model, self._layout, np.sort(np.append(kept, new)))
