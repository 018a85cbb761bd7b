"""Searches the subtrees of one job after another."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from beamtree.bnb.bounder import Solution
from beamtree.bnb.cut_pool import LocalCut
from beamtree.bnb.events import Bounded, CutAdded, Event, NewIncumbent, NodeDone
from beamtree.bnb.io.checkpoint import storable
from beamtree.bnb.limits import Clock
from beamtree.bnb.parallel.messages import Job, JobEvent, JobResult
from beamtree.bnb.plugins.calls import PluginError
from beamtree.bnb.plugins.rules import broken_rule
from beamtree.bnb.plugins.selection import depth_first
from beamtree.bnb.search import Engine, Search
from beamtree.bnb.state import Incumbents, State
from beamtree.bnb.statistics import PluginStatistics, Statistics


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
        engine, error = self._engine, None
        selection = depth_first if job.dive else engine.plugins.selection
        plugins = replace(engine.plugins, selection=selection, observers=[log])
        search = _JobSearch(engine.space, engine.bounder, plugins, engine.make_view, state, clock)
        search.candidates.takes_neighborhoods = False  # a job is over too soon
        search.limit_nodes(job.most_nodes)
        offered: Sequence[Solution] = ()
        try:
            while search.has_work and search.nodes_left > 0 and not log.has_incumbent:
                if clock.elapsed >= job.seconds and state.statistics.nodes > job.nodes_done:
                    break
                search.step()
                if (latest := self._shared()) is not offered:
                    self._take(offered := latest, state)
            search.drain()
            search.rules.ask_again(separators=False)  # this copy of a plug-in may know more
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
            local_cuts=[
                (source, new)
                for source, new in state.cuts.fresh
                if isinstance(new, LocalCut) and not new.cut.valid
            ],
            pseudo_costs=state.pseudo_costs,
            statistics=state.statistics,
            discarded_bound=state.discarded_bound,
            discarded_weight=state.discarded_weight,
            restrictions=state.restrictions,
            error=error,
        )

    def _state(self, job: Job) -> State:
        plugins = {name: PluginStatistics(kind) for name, kind in job.plugin_kinds.items()}
        state = State(
            self._incumbents,
            job.pseudo_costs,
            np.random.default_rng(job.seed),
            statistics=Statistics(nodes=job.nodes_done, plugins=plugins),
            last_id=job.last_id,
        )
        state.cuts.update(job.cuts)
        state.cuts.local = {local.key: local for local in job.local_cuts}
        state.cuts.never_binding = dict(job.never_binding)
        state.open.add(*job.nodes)
        own = self._incumbents.solutions
        self._incumbents.withdraw(own)
        self._take([*job.solutions, *own, *self._shared()], state)
        return state

    def _take(self, solutions: Iterable[Solution], state: State) -> None:
        """Not those that a later rule has ruled out."""
        size = self._engine.space.size
        for solution in solutions:
            if self._incumbents.would_keep(solution) and not broken_rule(
                solution, state.cuts, size
            ):
                solution.x.flags.writeable = False
                self._incumbents.add(solution)


class _JobSearch(Search[Any]):
    def enforce_rules(self) -> None:
        """Only the coordinator can restart. It hears of all the solutions and the rules."""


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
