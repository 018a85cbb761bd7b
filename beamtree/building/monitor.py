"""What every stage of a run reports to."""

from collections.abc import Iterable

from beamtree.bnb.events import Phase
from beamtree.bnb.limits import Clock
from beamtree.bnb.plugins.api import Observer
from beamtree.bnb.plugins.calls import Broadcast
from beamtree.bnb.statistics import Statistics


class Monitor:
    """A run's clock, observers, statistics and notes. By default it has no limit and is silent."""

    def __init__(
        self,
        clock: Clock | None = None,
        observers: Iterable[Observer] = (),
        statistics: Statistics | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        self.clock = clock or Clock()
        self.observers = list(observers)
        self.statistics = statistics or Statistics()
        self.notes = list(notes)
        self.emit = Broadcast(self.statistics, self.observers)

    def phase(self, text: str) -> None:
        """Begin a stage, unless the run must stop: raises Stopped, or an observer's failure."""
        self.emit.check()
        self.clock.check()
        self.emit(Phase(self.clock.elapsed, text))

    def note(self, text: str) -> None:
        """Tell the user something that the result will keep."""
        if text not in self.notes:
            self.notes.append(text)
        self.emit(Phase(self.clock.elapsed, text, is_note=True))

    def add(self, observer: Observer) -> None:
        """One more observer. Raises the failure of an earlier one."""
        self.emit.check()
        self.observers.append(observer)
        self.emit = Broadcast(self.statistics, self.observers)
