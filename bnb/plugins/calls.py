"""Calls plug-ins: times each call, and pins any failure on the plug-in."""

import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from beamtree.bnb.events import Bounded, Event, NodeDone
from beamtree.bnb.limits import SearchError, Stopped
from beamtree.bnb.plugins.api import Observer, name_of
from beamtree.bnb.statistics import PluginStatistics, Statistics

T = TypeVar("T")


class PluginError(SearchError):
    """A plug-in raised, or returned nonsense. `node` is 0 if that happened at no node."""

    def __init__(self, what: str, node: int = 0, cause: str = "") -> None:
        super().__init__(what, node, cause)
        self.what, self.node, self.cause = what, node, cause

    def __str__(self) -> str:
        where = f" at node {self.node}" if self.node else ""
        return f"{self.what}{where}: {self.cause}" if self.cause else self.what


class Guard:
    """The one way to call a plug-in. Its `name` is that of its own row of the statistics."""

    def __init__(
        self, plugin: Callable[[Any], object], kind: str, statistics: Statistics, name: str = ""
    ) -> None:
        self.plugin = plugin
        self.kind = kind
        self.name = name or name_of(plugin)
        if self.name in statistics.plugins and statistics.plugins[self.name].kind != kind:
            self.name = f"{self.name} ({kind})"
        self.statistics = statistics.plugins.setdefault(self.name, PluginStatistics(kind))

    def call(self, argument: object, node: int, accept: Callable[[Any], T]) -> T:
        """Call the plug-in. `accept` reads its answer, and raises if that is nonsense."""
        started = time.perf_counter()
        try:
            return accept(self.plugin(argument))
        except (Stopped, SearchError):
            raise
        except (Exception, SystemExit) as error:
            what = f"the {self.kind} '{self.name}' failed"
            cause = _describe(error)
            if self.kind in ("separator", "propagator") and _is_plan(argument):
                cause += f"\nIt was shown a plan, as a {self.kind} is: no y is fractional there."
            raise PluginError(what, node, cause) from error
        finally:
            self.statistics.calls += 1
            self.statistics.seconds += time.perf_counter() - started


def guarded(
    plugins: Iterable[Callable[[Any], object]], kind: str, statistics: Statistics
) -> list[Guard]:
    """A guard for each. The second with one name is called "NAME #2", and so on."""
    seen: Counter[str] = Counter()
    guards = []
    for plugin in plugins:
        seen[name := name_of(plugin)] += 1
        own = name if seen[name] == 1 else f"{name} #{seen[name]}"
        guards.append(Guard(plugin, kind, statistics, own))
    return guards


def expect(answer: object, kind: type[T]) -> T:
    if not isinstance(answer, kind):
        raise TypeError(f"it gave {answer!r:.80}, not a {kind.__name__}")
    return answer


def _is_plan(view: Any) -> bool:
    with suppress(ValueError):  # it is not bounded yet
        return bool(view.id == 0 or not view.fractional)
    return False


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
    """Passes each event to the statistics and the observers.

    An observer that fails is dropped, and the others still see the whole stream. Only those with
    `wants_proofs = True` get the events `Bounded`.
    """

    def __init__(self, statistics: Statistics, observers: Sequence[Observer]) -> None:
        self._statistics = statistics
        self._guards = guarded(observers, "observer", statistics)
        self.wants_proofs = any(map(_wants_proofs, self._guards))
        self.failure: SearchError | None = None

    def __call__(self, event: Event | Bounded) -> None:
        guards = self._guards
        if isinstance(event, Bounded):
            guards = list(filter(_wants_proofs, guards))
        else:
            self._statistics(event)
        for guard in guards:
            try:
                guard.call(event, event.id if isinstance(event, NodeDone) else 0, _ignore)
            except SearchError as error:
                self._guards = [other for other in self._guards if other is not guard]
                self.failure = self.failure or error

    def check(self) -> None:
        """Raise the first failure of an observer, if there was one."""
        if self.failure:
            raise self.failure


def _wants_proofs(guard: Guard) -> bool:
    return bool(getattr(guard.plugin, "wants_proofs", False))


def _ignore(answer: object) -> None:
    pass
