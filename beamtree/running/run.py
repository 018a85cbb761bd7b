"""A run in progress: its clock and observers, and all that its stages have settled so far."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from beamtree.problem import Problem
from beamtree.result import Plan, Result, SetUp
from beamtree.running.interrupts import catching_interrupts
from beamtree.running.kernels import load_kernels_unless_interrupted
from beamtree.sbrt import AperturePool
from beamtree.store.checkpoint import RunState
from beamtree.strategy import Strategy
from bnb.events import Finished, Phase
from bnb.limits import Clock, Limits
from bnb.plugins.api import Observer
from bnb.plugins.calls import Broadcast
from bnb.statistics import Statistics
from models.bounders import is_compiled


class Run:
    """The stages fill it in, so that a stop at any moment leaves enough for a Result."""

    def __init__(
        self,
        problem: Problem,
        strategy: Strategy,
        limits: Limits,
        observers: Sequence[Observer],
        earlier: RunState | None = None,
    ) -> None:
        self.problem, self.strategy, self.limits = problem, strategy, limits
        self.earlier = earlier
        self._already = earlier.seconds if earlier else 0.0
        self.clock = Clock(limits.seconds, self._already)
        self.statistics = earlier.state.statistics if earlier else Statistics()
        self.observers = list(observers)
        self.emit = Broadcast(self.statistics, self.observers)
        self.pool: AperturePool | None = None
        self.set_up = earlier.set_up if earlier else SetUp()
        self.restrictions = set(earlier.restrictions if earlier else ())
        self.notes = list(earlier.notes if earlier else ())

    @contextmanager
    def going(self) -> Iterator[None]:
        """Load the kernels and find BLAS, which is start-up, and only then start the clock."""
        with catching_interrupts() as interrupts:
            if not is_compiled():
                text = "The first run compiles the solver, once."
                self.emit(Phase(self._already, text, is_note=True))
            load_kernels_unless_interrupted(interrupts)
            with threadpool_limits(1):
                self.clock = Clock(self.limits.seconds, self._already)
                with interrupts.calling(self.clock.interrupt):
                    yield

    @property
    def searched(self) -> Problem:
        """The problem, with the pool's apertures for columns if there is one."""
        if self.pool is None:
            return self.problem
        return replace(self.problem, case=self.pool.case, prescription=self.pool.prescription)

    def phase(self, text: str) -> None:
        """Begin a stage, unless the run must stop."""
        if self.emit.failure:
            raise self.emit.failure
        self.clock.check()
        self.emit(Phase(self.clock.elapsed, text))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
        self.emit(Phase(self.clock.elapsed, text, is_note=True))

    def settle(self, **facts: Any) -> None:
        self.set_up = replace(self.set_up, **facts)

    def watch_with(self, observer: Observer) -> None:
        """Add an observer. Raises PluginError if an earlier one has failed."""
        if self.emit.failure:
            raise self.emit.failure
        self.observers.append(observer)
        self.emit = Broadcast(self.statistics, self.observers)

    def result(self, end: Finished, plans: Sequence[Plan], **words: str | None) -> Result:
        bound = end.bound
        if plans and bound is not None:  # the recomputed objective may differ in its last digits
            bound = float(min(bound, plans[0].objective))
        return Result(
            problem=self.problem,
            strategy=self.strategy,
            limits=self.limits,
            status=end.status,
            plans=tuple(plans),
            bound=bound,
            gap=end.gap,
            restrictions=tuple(sorted(self.restrictions)),
            seconds=self.clock.elapsed,
            statistics=self.statistics,
            set_up=self.set_up,
            notes=tuple(self.notes),
            error=end.error,
            **words,
        )
