"""What the two boundings share: their switches and their threads."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from threading import Lock
from typing import ParamSpec, TypeVar

from bnb.limits import Clock
from bnb.statistics import Statistics

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class BoundingOptions:
    lazy_rows: bool = True
    warm_starts: bool = True
    pool: bool = True


class Crew:
    """Runs a bounder's heavy work, and times it by part. With one worker, it starts no thread."""

    def __init__(self, clock: Clock, statistics: Statistics, size: int = 1) -> None:
        self.clock = clock
        self.size = size
        self._statistics = statistics
        self._lock = Lock()
        self._threads = ThreadPoolExecutor(size, "beamtree") if size > 1 else None

    def run(self, part: str, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        started = time.perf_counter()
        try:
            return work(*args, **kwargs)
        finally:
            with self._lock:
                self._statistics.spend(part, time.perf_counter() - started)

    def start(
        self, part: str, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs
    ) -> Future[T]:
        if self._threads:
            return self._threads.submit(lambda: self.run(part, work, *args, **kwargs))
        done: Future[T] = Future()
        done.set_result(self.run(part, work, *args, **kwargs))
        return done

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
