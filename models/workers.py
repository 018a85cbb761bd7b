"""What the two boundings share: their switches and their threads."""

import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Lock
from typing import Literal, ParamSpec, TypeVar

from beamtree.bnb.limits import Clock
from beamtree.bnb.statistics import Statistics

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# A worker needs the GIL for a moment between kernels, and by default would wait a round for it.
_SWITCH_SECONDS = 2e-5


@dataclass(frozen=True)
class BoundingOptions:
    lazy_rows: bool = True
    warm_starts: bool = True
    pool: bool = True
    step_factor: float = 1.0  # on the ascent's steps, which a seed perturbs
    subtrees: Literal["auto", "always", "never"] = "never"


class _QuickSwitching:
    """The interval belongs to the process, so the last of several solves puts it back."""

    def __init__(self) -> None:
        self._lock, self._users, self._usual = Lock(), 0, 0.0

    def enter(self) -> None:
        with self._lock:
            if not self._users:
                self._usual = sys.getswitchinterval()
                sys.setswitchinterval(_SWITCH_SECONDS)
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                sys.setswitchinterval(self._usual)


_QUICK_SWITCHING = _QuickSwitching()


class Workers:
    """Runs a bounder's heavy work and keeps its accounts. With one worker, it starts no thread."""

    def __init__(self, clock: Clock, statistics: Statistics, size: int = 1) -> None:
        self.clock = clock
        self.size = size
        self._statistics = statistics
        self._lock = Lock()
        self._threads = ThreadPoolExecutor(size, "beamtree") if size > 1 else None
        if self._threads:
            _QUICK_SWITCHING.enter()

    def unaccounted(self) -> "Workers":
        """For work that must leave no trace in the statistics. It starts no thread."""
        return Workers(self.clock, Statistics())

    def start(
        self, work: Callable[Arguments, Value], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Future[Value]:
        if self._threads:
            return self._threads.submit(work, *args, **kwargs)
        done: Future[Value] = Future()
        done.set_result(work(*args, **kwargs))
        return done

    def spend(self, part: str, seconds: float, product_flops: int = 0) -> None:
        with self._lock:
            self._statistics.spend(part, seconds)
            self._statistics.product_flops += product_flops

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.spend(part, time.perf_counter() - started)

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
            self._threads = None
            _QUICK_SWITCHING.leave()
