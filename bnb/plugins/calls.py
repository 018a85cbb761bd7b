"""Calls plug-ins: times each call, and pins any failure on the plug-in."""

import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from bnb.events import Event, NodeDone
from bnb.limits import Stopped
from bnb.plugins.api import Observer, name_of
from bnb.statistics import PluginStatistics, Statistics

T = TypeVar("T")


class PluginError(Exception):
    """A plug-in raised, or returned nonsense."""


class Guard:
    def __init__(self, plugin: Callable[[Any], object], kind: str, statistics: Statistics) -> None:
        self.plugin = plugin
        self.kind = kind
        self.name = name_of(plugin)
        self.statistics = statistics.plugins.setdefault(self.name, PluginStatistics(kind))

    def call(self, argument: object, node: int, accept: Callable[[Any], T]) -> T:
        """Call the plug-in. `accept` reads its answer, and raises if that is nonsense."""
        started = time.perf_counter()
        try:
            return accept(self.plugin(argument))
        except Stopped:
            raise
        except (Exception, SystemExit) as error:
            where = f" at node {node}" if node else ""
            raise PluginError(
                f"the {self.kind} '{self.name}' failed{where}: {_describe(error)}"
            ) from error
        finally:
            self.statistics.calls += 1
            self.statistics.seconds += time.perf_counter() - started


def expect(answer: object, kind: type[T]) -> T:
    if not isinstance(answer, kind):
        raise TypeError(f"it gave {answer!r:.80}, not a {kind.__name__}")
    return answer


def _describe(error: BaseException) -> str:
    """The error, with the plug-in's own frames and none of the search's."""
    package = Path(__file__).parents[1]
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if package not in Path(frame.filename).parents]
    summary = f"{type(error).__name__}: {error}"
    if not own:
        return summary
    return "".join(
        [summary, "\nTraceback (most recent call last):\n", *traceback.format_list(own), summary]
    )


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
