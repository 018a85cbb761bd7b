"""What comes before a run's clock starts: its log, its signal handlers, and the kernels."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from beamtree.bnb.events import Phase
from beamtree.bnb.limits import Clock
from beamtree.bnb.plugins.api import Observer
from beamtree.bnb.resources import one_blas_thread
from beamtree.building.monitor import Monitor
from beamtree.log.live import Log
from beamtree.models.kernels import compiling_off, is_compiled, load_kernels, needs_of
from beamtree.models.numeric.jit import cache_trouble
from beamtree.running.interrupts import catching_interrupts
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
        strategy = spec.strategy
        needs = needs_of(
            spec.problem.prescription, strategy.bounding == "lp", bool(strategy.separators)
        )
        if not is_compiled(needs):
            text = "The solver is being compiled, once. That takes about ten seconds."
            monitor.emit(Phase(already, text, is_note=True))
        load_kernels(needs, lambda: interrupts.requested)
        if trouble := cache_trouble():
            monitor.emit(Phase(already, trouble, is_note=True))
        stack.enter_context(one_blas_thread())
        monitor.clock = Clock(spec.limits.seconds, already)
        stack.enter_context(interrupts.calling(monitor.clock.interrupt))
        stack.enter_context(compiling_off(monitor.clock))
        yield monitor
