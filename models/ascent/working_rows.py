"""The rows that the iteration works on. Missing rows weaken a bound, but never spoil it."""

import numpy as np

from bnb.arrays import Fixings, Floats, Ints
from models.ascent.layout import Layout
from models.ascent.operator import Operator
from models.bounding import Crew
from models.guess import Guess
from models.model import Model
from models.row_choice import choose_rows

_FIRST_ROWS = 300
_MOST_AT_ONCE = 2500  # more are always loaded lazily: the factorisation is cubic in their number
_NOTICEABLE = 0.007  # as a part of the dose level: a smaller violation is left to HiGHS
_IN_USE = 0.12  # a row stays while its mean multiplier is above this part of the average one
_MEMORY = 0.3  # the weight of all earlier use, at a renewal
_PARALLEL = 0.85


class WorkingRows:
    """Follows the search: takes in rows that its points violate, and drops those long unused."""

    def __init__(
        self, model: Model, fixed: Fixings, crew: Crew, lazy: bool, ids: Ints | None = None
    ) -> None:
        self.model, self.layout, self.crew = model, Layout(model, fixed), crew
        self._lazy = lazy = lazy or len(model.limited_rows) > _MOST_AT_ONCE
        self._ids = model.limited_rows if not lazy else _first_rows(model) if ids is None else ids
        self._operator: Operator | None = None
        self._wanted, self._use = np.zeros(len(model.lower)), np.zeros(len(model.lower))
        self._duals_seen = 0.0
        self._points_seen = self._broken = 0

    @property
    def operator(self) -> Operator:
        if self._operator is None:
            with self.crew.timing("working rows"):
                self._operator = Operator(self.model, self.layout, self._ids)
        return self._operator

    @property
    def missing(self) -> float:
        """The rows outside the set that a recent point broke, for each row in it."""
        return self._broken / max(self._points_seen, 1) / max(len(self._ids), 1)

    def see_duals(self, duals: tuple[Ints, Floats]) -> None:
        rows, sizes = duals[0], np.abs(duals[1])
        if total := sizes.sum():
            self._use[rows] += sizes * (len(rows) / total)
            self._duals_seen += 1

    def see_point(self, guess: Guess) -> int:
        """Gives the number of rows outside the set that the point breaks."""
        model = self.model
        violation = model.violation(model.activity(guess.x, guess.y))
        violation[self._ids] = 0
        broken = np.flatnonzero(violation > _NOTICEABLE * model.dose_level)
        self._wanted[broken] += violation[broken]
        self._points_seen += 1
        self._broken += len(broken)
        return len(broken)

    def want(self, rows: Ints) -> None:
        """Note rows that bind at a plan."""
        self._wanted[rows] += 3 * _NOTICEABLE * self.model.dose_level

    def renew(self, growth: float, least: int, prune: bool = True) -> None:
        """Take in up to `growth` times the rows that stay, or `least` if that is more."""
        if not self._lazy:
            return
        self._wanted[self._ids] = 0
        wanted = np.flatnonzero(self._wanted)
        is_in_use = self._use[self._ids] > _IN_USE * self._duals_seen
        kept = self._ids[is_in_use] if prune else self._ids
        room = max(least, int(growth * len(kept)))
        new = choose_rows(self.model, wanted, self._wanted[wanted], room, _PARALLEL)
        self._ids, self._operator = np.sort(np.append(kept, new)), None
        self._wanted[:] = self._points_seen = self._broken = 0
        self._use *= _MEMORY
        self._duals_seen *= _MEMORY


def _first_rows(model: Model) -> Ints:
    """A spread of those that ask for dose."""
    needed = np.flatnonzero(model.violation(np.zeros(len(model.lower))) > 0)
    shuffled = np.random.default_rng(0).permutation(needed)
    return np.sort(choose_rows(model, shuffled, np.ones(len(needed)), _FIRST_ROWS))
