"""Searches the subtrees of one job after another."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bnb.bounder import Bounder, Relaxation, Solution, Task
from bnb.events import CutAdded, Event, Fate, NewIncumbent, NodeDone
from bnb.io.checkpoint import storable
from bnb.limits import Clock, Status, Stopped
from bnb.parallel.messages import Job, JobResult
from bnb.plugins.selection import depth_first
from bnb.search import Engine
from bnb.state import Incumbents, State
from bnb.statistics import Statistics


class Gate:
    """A Bounder. Once closed it has no room, so the search begins nothing new."""

    def __init__(self, bounder: Bounder) -> None:
        self.is_closed = False
        self._bounder = bounder
        self._own: set[Task] = set()

    @property
    def is_drained(self) -> bool:
        return self.is_closed and not self._own

    @property
    def room(self) -> int:
        return 0 if self.is_closed else self._bounder.room

    def submit(self, task: Task) -> None:
        self._own.add(task)
        self._bounder.submit(task)

    def collect(self, cutoff: float) -> list[tuple[Task, Relaxation]]:
        """Without the candidates that an earlier search left behind."""
        decided = [pair for pair in self._bounder.collect(cutoff) if pair[0] in self._own]
        self._own.difference_update(task for task, _ in decided)
        return decided

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[float]:
        return self._bounder.probe(tasks, cutoff)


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
        """Uses up the job's nodes."""
        state, clock, diary = self._state(job), Clock(), EventLog()
        gate = Gate(self._engine.bounder)
        plugins = self._engine.plugins
        plugins = replace(plugins, selection=depth_first) if job.dive else plugins
        search = replace(self._engine, bounder=gate, plugins=plugins).search(state, clock, [diary])

        def pace() -> None:
            self._take(self._shared())
            is_due = clock.elapsed >= job.seconds and state.statistics.nodes > job.nodes_done
            gate.is_closed = is_due or diary.has_incumbent  # which the others should hear of
            # Even an exhausted job stops: only the coordinator can judge what is proved.
            if gate.is_drained or not (state.open or state.busy):
                raise Stopped(Status.TIME_LIMIT)

        end = search.run(job.most_nodes, [pace])
        del state.statistics.plugins[diary.name]
        new = [node for node in state.open if node.id > job.last_id]
        for node in new:
            node.data = storable(node.data)
        return JobResult(
            number=job.number,
            seconds=clock.elapsed,
            events=diary.events,
            open=new,
            last_id=state.last_id,
            solutions=self._incumbents.solutions,
            cuts=state.cuts.aged,
            pseudo_costs=state.pseudo_costs,
            statistics=state.statistics,
            discarded_bound=state.discarded_bound,
            discarded_weight=state.discarded_weight,
            restrictions=state.restrictions,
            error=end.error,
        )

    def _state(self, job: Job) -> State:
        self._take([*job.solutions, *self._shared()])
        state = State(
            self._incumbents,
            job.pseudo_costs,
            np.random.default_rng(job.seed),
            statistics=Statistics(nodes=job.nodes_done),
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

    name = "the worker's diary"

    def __init__(self) -> None:
        self.events: list[NodeDone | CutAdded | NewIncumbent] = []
        self.has_incumbent = False

    def __call__(self, event: Event) -> None:
        match event:
            case NodeDone(fate=Fate.OPEN):
                pass
            case NodeDone() | CutAdded() | NewIncumbent():
                self.events.append(event)
                self.has_incumbent |= isinstance(event, NewIncumbent)
