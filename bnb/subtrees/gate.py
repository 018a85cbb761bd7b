"""Lets one search use a bounder for a while, and leave it with no node half done."""

from collections.abc import Sequence

from bnb.bounder import Bounder, Relaxation, Task


class Gate:
    """A Bounder. Once closed it has no room, so the search begins nothing new."""

    def __init__(self, bounder: Bounder) -> None:
        self.is_closed = False
        self._bounder = bounder
        self._own: set[Task] = set()

    @property
    def is_drained(self) -> bool:
        return self.is_closed and not self._own

    @property
    def room(self) -> int:
        return 0 if self.is_closed else self._bounder.room

    def submit(self, task: Task) -> None:
        self._own.add(task)
        self._bounder.submit(task)

    def collect(self, cutoff: float) -> list[tuple[Task, Relaxation]]:
        """Without the candidates that an earlier search left behind."""
        decided = [pair for pair in self._bounder.collect(cutoff) if pair[0] in self._own]
        self._own.difference_update(task for task, _ in decided)
        return decided

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[float]:
        return self._bounder.probe(tasks, cutoff)
