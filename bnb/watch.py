"""Watches a search for the first step that loses a known solution."""

import math
from collections.abc import Iterable

from bnb.bounder import Solution
from bnb.events import CutAdded, Event, Fate, NewIncumbent, NodeDone
from bnb.follower import Follower, Location, Outcome
from bnb.reporting import proves
from bnb.rows import Row

# These may drop a feasible solution, once the search has one as good.
_BY_BOUND = (Outcome.FIXING, Outcome.PRUNED, Outcome.SOLVED)


class Watch:
    """An observer. `fault` is the first step that wrongly loses the solution, if one does.

    It must see the search from its root. For a resumed one, pass it the trace's events first.
    """

    name = "debug-solution"

    def __init__(self, solution: Solution, rows: Iterable[Row], gap: float = 0.0) -> None:
        """`rows` are the space's, and `gap` is the search's."""
        self._objective = solution.objective
        self._gap = gap
        self._follower = Follower(solution.selected, rows, solution.x)
        self._incumbent = math.inf
        self.fault: Location | None = self._follower.loss

    @property
    def summary(self) -> str:
        if self.fault:
            return f"The known solution was lost: {self.fault}."
        if loss := self._follower.loss:
            return f"No step lost the known solution before one as good was found; then {loss}."
        return f"No step has lost the known solution, and {self._follower.waiting}."

    def __call__(self, event: Event) -> None:
        if isinstance(event, NewIncumbent):
            self._incumbent = event.solution.objective
        elif self.fault is None:
            self.fault = self._invalid(event) or self._lost_too_soon(event)

    def _invalid(self, event: Event) -> Location | None:
        """A cut or a bound that is wrong, whatever the incumbent."""
        if isinstance(event, CutAdded) and not event.cut.local:
            return self._follower.lost_to(event)
        if (
            isinstance(event, NodeDone)
            and self._follower.holds(event)
            and math.isfinite(event.bound)
            and not proves(self._objective, event.bound)
        ):
            source = event.reason if event.fate is Fate.PRUNED else ""
            text = (
                f"node {event.id} held it, but {repr(source) if source else 'its relaxation'} "
                f"gave the bound {event.bound:.9g}, above its objective {self._objective:.9g}"
            )
            return Location(Outcome.BOUND, event.id, source, text)
        return None

    def _lost_too_soon(self, event: Event) -> Location | None:
        self._follower(event)
        loss = self._follower.loss
        return None if loss and loss.outcome in _BY_BOUND and self._is_matched() else loss

    def _is_matched(self) -> bool:
        if math.isinf(self._incumbent):
            return False
        cutoff = self._incumbent - self._gap * abs(self._incumbent)
        return proves(self._objective, cutoff)
