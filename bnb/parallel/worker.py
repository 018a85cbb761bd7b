"""Searches the subtrees of one job after another."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bnb.bounder import Solution
from bnb.events import Bounded, CutAdded, Event, NewIncumbent, NodeDone
from bnb.io.checkpoint import storable
from bnb.limits import Clock
from bnb.parallel.messages import Job, JobEvent, JobResult
from bnb.plugins.calls import PluginError
from bnb.plugins.selection import depth_first
from bnb.search import Engine
from bnb.state import Incumbents, State
from bnb.statistics import PluginStatistics, Statistics


class Worker:
    """It keeps its bounder, plug-ins and incumbents from job to job."""

    def __init__(
        self,
        engine: Engine[Any],
        incumbents: Incumbents,
        shared: Callable[[], Sequence[Solution]] = tuple,
    ) -> None:
        """`shared` gives the latest solutions that the coordinator has offered."""
        self._engine, self._incumbents, self._shared = engine, incumbents, shared

    def do(self, job: Job) -> JobResult:
        """Search until the time is up or there is a better solution, which others should hear of.

        Uses up the job's nodes.
        """
        state, clock, log = self._state(job), Clock(), EventLog(job.wants_proofs)
        engine = self._engine
        if job.dive:
            engine = replace(engine, plugins=replace(engine.plugins, selection=depth_first))
        search, error = engine.search(state, clock, [log]), None
        search.limit_nodes(job.most_nodes)
        try:
            while search.has_work and not search.is_at_node_limit and not log.has_incumbent:
                if clock.elapsed >= job.seconds and state.statistics.nodes > job.nodes_done:
                    break
                search.step()
                self._take(self._shared())
            search.drain()
        except PluginError as failure:
            error = failure
        del state.statistics.plugins[log.name]
        new = [node for node in (*state.open, *state.busy.values()) if node.id > job.last_id]
        for node in new:
            node.data = storable(node.data)
        return JobResult(
            number=job.number,
            seconds=clock.elapsed,
            events=log.events,
            open=new,
            last_id=state.last_id,
            solutions=self._incumbents.solutions,
            cuts=state.cuts.aged,
            pseudo_costs=state.pseudo_costs,
            statistics=state.statistics,
            discarded_bound=state.discarded_bound,
            discarded_weight=state.discarded_weight,
            restrictions=state.restrictions,
            error=error,
        )

    def _state(self, job: Job) -> State:
        self._take([*job.solutions, *self._shared()])
        plugins = {name: PluginStatistics(kind) for name, kind in job.plugin_kinds.items()}
        state = State(
            self._incumbents,
            job.pseudo_costs,
            np.random.default_rng(job.seed),
            statistics=Statistics(nodes=job.nodes_done, plugins=plugins),
            last_id=job.last_id,
        )
        state.cuts.update(job.cuts)
        state.open.add(*job.nodes)
        return state

    def _take(self, solutions: Iterable[Solution]) -> None:
        for solution in solutions:
            if self._incumbents.would_keep(solution):
                solution.x.flags.writeable = False
                self._incumbents.add(solution)


class EventLog:
    """An observer that keeps the events which the coordinator cannot make itself."""

    name = "the worker's event log"

    def __init__(self, wants_proofs: bool) -> None:
        self.wants_proofs = wants_proofs
        self.events: list[JobEvent] = []
        self.has_incumbent = False

    def __call__(self, event: Event | Bounded) -> None:
        if isinstance(event, NodeDone | CutAdded | NewIncumbent | Bounded):
            self.events.append(event)
            self.has_incumbent |= isinstance(event, NewIncumbent)
