"""When to stop."""

import math
import time
from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """How a run ended. OPTIMAL and INFEASIBLE hold under the result's `restrictions`."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    NO_PLAN_FOUND = "no_plan_found"  # none under a restriction, but one may exist
    TIME_LIMIT = "time_limit"
    NODE_LIMIT = "node_limit"
    INTERRUPTED = "interrupted"
    ERROR = "error"
    EVALUATED = "evaluated"  # no search: the plan was given, and the notes name what it breaks


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The relative gap that counts as optimal, and budgets in seconds, nodes and bytes."""

    gap: float = 1e-4
    seconds: float | None = None
    nodes: int | None = None
    memory: int | None = None  # None: a share of what the machine has

    def __post_init__(self) -> None:
        if not 0 <= self.gap < 1:
            raise ValueError(f"the gap must be at least 0 and below 1, not {self.gap}")
        for name, value in (("time", self.seconds), ("node", self.nodes), ("memory", self.memory)):
            if value is not None and not value > 0:
                raise ValueError(f"the {name} limit must be above 0, not {value}")


class Stopped(Exception):  # noqa: N818
    """Unwinds long work when its clock says stop."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class SearchError(Exception):
    """A plug-in or a cluster has failed. The search ends with the status "error", and is kept."""


class Clock:
    """A run's time and its stop flag. `interrupt` is safe from a signal handler or a thread."""

    def __init__(self, seconds: float | None = None, already: float = 0.0) -> None:
        """Allow `seconds` from now, to a run that has taken `already`."""
        now = time.perf_counter()
        self._origin = now - already
        self._deadline = math.inf if seconds is None else now + seconds
        self._interrupted = False
        self._paused_at: float | None = None

    @property
    def elapsed(self) -> float:
        return (self._paused_at or time.perf_counter()) - self._origin

    @property
    def expired(self) -> bool:
        return self._interrupted or (self._paused_at or time.perf_counter()) >= self._deadline

    def pause(self) -> None:
        """The time from now until `resume` counts neither as elapsed nor against the limit."""
        self._paused_at = self._paused_at or time.perf_counter()

    def resume(self) -> None:
        if self._paused_at:
            pause = time.perf_counter() - self._paused_at
            self._origin, self._deadline = self._origin + pause, self._deadline + pause
            self._paused_at = None

    def interrupt(self) -> None:
        self._interrupted = True

    def check(self) -> None:
        if self.expired:
            raise Stopped(Status.INTERRUPTED if self._interrupted else Status.TIME_LIMIT)


# An objective near 0 has no relative gap to speak of. This is for a ceiling of 1 or more.
NOISE = 1e-9


def noise_under(ceiling: float) -> float:
    """The noise in objectives that are all below this ceiling."""
    return NOISE * min(abs(ceiling) or 1.0, 1.0)


def relative_gap(objective: float, bound: float, noise: float = NOISE) -> float:
    if objective - bound <= noise:
        return 0.0
    return (objective - bound) / max(abs(objective), noise)


# What an LP solver's tolerances may leave between a solution and its own safe bound.
_NUMERICAL_GAP = 1e-6


def proves(bound: float, value: float, noise: float = NOISE) -> bool:
    return relative_gap(value, bound, noise) <= _NUMERICAL_GAP
