"""What comes before a run's clock starts: its log, its signal handlers, and the kernels."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from numba.core import event
from threadpoolctl import threadpool_limits

from beamtree.bnb.events import Phase
from beamtree.bnb.limits import Clock
from beamtree.bnb.plugins.api import Observer
from beamtree.building.monitor import Monitor
from beamtree.log.live import Log
from beamtree.models.bounders import is_compiled, load_kernels
from beamtree.models.numeric.jit import cache_trouble
from beamtree.running.interrupts import Interrupts, catching_interrupts
from beamtree.store.checkpoint import RunState
from beamtree.store.origin import RunSpec


@contextmanager
def monitored(
    spec: RunSpec, log: bool, observers: Sequence[Observer] = (), earlier: RunState | None = None
) -> Iterator[Monitor]:
    """The monitor of a run, or of the rest of an `earlier` one. A signal stops its clock."""
    with ExitStack() as stack:
        everyone = [*([stack.enter_context(Log(spec.problem))] if log else []), *observers]
        already, monitor = 0.0, Monitor(observers=everyone)
        if earlier:
            already = earlier.seconds
            monitor = Monitor(None, everyone, earlier.state.statistics, earlier.notes)
        interrupts = stack.enter_context(catching_interrupts())
        if not is_compiled():
            text = "The first run compiles the solver, once. That takes about a minute."
            monitor.emit(Phase(already, text, is_note=True))
        _load_kernels_unless_interrupted(interrupts)
        if trouble := cache_trouble():
            monitor.emit(Phase(already, trouble, is_note=True))
        stack.enter_context(threadpool_limits(1))
        monitor.clock = Clock(spec.limits.seconds, already)
        stack.enter_context(interrupts.calling(monitor.clock.interrupt))
        yield monitor


def _load_kernels_unless_interrupted(interrupts: Interrupts) -> None:
    if interrupts.requested:
        return
    with suppress(KeyboardInterrupt), event.install_listener("numba:run_pass", _Brake(interrupts)):
        load_kernels()


class _Brake(event.Listener):  # type: ignore[misc]
    """Stops the compiler between two passes. An exception at any other moment can corrupt it."""

    def __init__(self, interrupts: Interrupts) -> None:
        self._interrupts = interrupts

    def on_start(self, _: object) -> None:
        if self._interrupts.requested:
            raise KeyboardInterrupt  # numba would wrap an Exception as a typing error

    def on_end(self, _: object) -> None:
        pass
