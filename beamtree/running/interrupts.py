"""Ctrl-C, SIGTERM and a hang-up, as a request to stop that a run can honour in good order."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A second signal after this long means that the run does not answer, as in a plug-in's endless
# loop. An earlier one may be the same signal, sent to the process and to its group.
_PATIENCE_SECONDS = 3.0


class Interrupts:
    """A signal handler."""

    def __init__(self) -> None:
        self._first: float | None = None
        self._listeners: list[Callable[[], None]] = []

    def __call__(self, number: int, frame: object) -> None:
        if self._first is None:
            self._first = time.monotonic()
        elif time.monotonic() - self._first > _PATIENCE_SECONDS:
            raise KeyboardInterrupt
        for listener in reversed(self._listeners):
            listener()

    @property
    def requested(self) -> bool:
        return self._first is not None

    @contextmanager
    def calling(self, listener: Callable[[], None]) -> Iterator[None]:
        """Call this on a signal in the block, and at once if one has come already."""
        self._listeners.append(listener)
        try:
            if self.requested:
                listener()
            yield
        finally:
            self._listeners.remove(listener)


@contextmanager
def catching_interrupts() -> Iterator[Interrupts]:
    """Handle the signals in the block, if this is the main thread. Nested blocks share one."""
    current = signal.getsignal(signal.SIGINT)
    if isinstance(current, Interrupts):
        yield current
        return
    handler = Interrupts()
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        numbers.append(signal.SIGHUP)  # but under nohup it stays ignored
    earlier = {
        number: signal.signal(number, handler)
        for number in numbers
        if in_main and signal.getsignal(number) is not None  # None: set from C, and not restorable
    }
    try:
        yield handler
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)
