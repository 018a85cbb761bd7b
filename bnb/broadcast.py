"""Hands each event to the statistics and the observers."""

from collections.abc import Sequence

from bnb.events import Event, NodeDone
from bnb.guard import Guard, PluginError
from bnb.plugins import Observer
from bnb.statistics import Statistics


class Broadcast:
    """An observer that fails is dropped, and the others still see the whole stream."""

    def __init__(self, statistics: Statistics, observers: Sequence[Observer]) -> None:
        self._statistics = statistics
        self._guards = [Guard(observer, "observer", statistics) for observer in observers]
        self.failure: PluginError | None = None

    def __call__(self, event: Event) -> None:
        self._statistics(event)
        for guard in tuple(self._guards):
            try:
                guard.call(event, event.id if isinstance(event, NodeDone) else 0, _ignore)
            except PluginError as error:
                self._guards.remove(guard)
                self.failure = self.failure or error


def _ignore(answer: object) -> None:
    pass
