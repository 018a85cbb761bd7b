"""Ramps a search up, hands its subtrees to workers, and merges what they find."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import count
from typing import Any

from beamtree.bnb.bounder import Solution
from beamtree.bnb.events import Bounded, CutAdded, NewIncumbent, NodeDone
from beamtree.bnb.io.checkpoint import storable
from beamtree.bnb.limits import Clock
from beamtree.bnb.parallel.messages import Job, JobEvent, JobResult, WorkerPool
from beamtree.bnb.plugins.api import Observer
from beamtree.bnb.plugins.calls import PluginError
from beamtree.bnb.plugins.rules import broken_rule
from beamtree.bnb.plugins.selection import depth_first
from beamtree.bnb.search import Engine, Search
from beamtree.bnb.state import State
from beamtree.bnb.statistics import PluginStatistics, Statistics
from beamtree.bnb.tree import Node


class _Merge:
    """Takes in the result of a job, whose nodes must be busy.

    New nodes get the next free numbers, and all events the time of their arrival.
    """

    def __init__(self, search: Search[Any], job: Job, result: JobResult) -> None:
        self._search, self._state = search, search.state
        self._job, self._result = job, result
        self._shift = search.state.last_id - job.last_id
        self._now = search.clock.elapsed

    def run(self) -> None:
        """Raises a worker's PluginError, once all is merged."""
        state, job, result = self._state, self._job, self._result
        _add_statistics(state.statistics, result.statistics)
        for event in result.events:
            self._replay(event)
        for solution in result.solutions:  # runners-up come with no event
            self._search.adopt(solution, "relaxation")
        self._take_nodes()
        state.cuts.update(result.cuts, forget=[cut for cut, _ in job.cuts])
        for source, local in result.local_cuts:
            state.cuts.add_local(local, source)
        state.pseudo_costs.sums += result.pseudo_costs.sums - job.pseudo_costs.sums
        state.pseudo_costs.counts += result.pseudo_costs.counts - job.pseudo_costs.counts
        state.discard(result.discarded_bound)
        state.discarded_weight += result.discarded_weight
        state.restrictions |= result.restrictions
        if error := result.error:
            raise PluginError(error.what, self._id(error.node), error.cause)

    def _id(self, own: int) -> int:
        return own + self._shift if own > self._job.last_id else own

    def _replay(self, event: JobEvent) -> None:
        search, state, now = self._search, self._state, self._now
        match event:
            case NodeDone():
                was_given = event.id <= self._job.last_id
                created = state.busy.pop(event.id).created if was_given else now
                done = replace(
                    event,
                    id=self._id(event.id),
                    parent=self._id(event.parent),
                    children=tuple((self._id(own), child) for own, child in event.children),
                    created=created,
                    started=now,
                    time=now,
                    binding=search.count_binding(event.binding),
                )
                search.emit(done)
            case Bounded():
                search.emit(replace(event, node=self._id(event.node)))
            case NewIncumbent():
                search.adopt(event.solution, event.source, self._id(event.node))
                self._now = search.clock.elapsed  # so that time never runs back in the stream
            case CutAdded() if event.cut.local or state.cuts.add(event.cut, event.source):
                search.separation.announce(replace(event, time=now, node=self._id(event.node)))

    def _take_nodes(self) -> None:
        state = self._state
        for node in self._result.open:
            node.id, node.parent, node.created = self._id(node.id), self._id(node.parent), self._now
        state.last_id = self._result.last_id + self._shift
        # Our own copies of these are unchanged, so the heaps that still name them stay right.
        left = [state.busy.pop(node.id) for node in self._job.nodes if node.id in state.busy]
        state.open.add(*left, *self._result.open)


def _add_statistics(total: Statistics, part: Statistics) -> None:
    """All but what is counted from events: nodes, their work, cuts and plans."""
    total.candidates += part.candidates
    total.candidate_work = total.candidate_work.plus(part.candidate_work)
    total.product_flops += part.product_flops
    for name, seconds in part.seconds.items():
        total.spend(name, seconds)
    for name, own in part.plugins.items():
        plugin = total.plugins.setdefault(name, PluginStatistics(own.kind))
        plugin.calls += own.calls
        plugin.seconds += own.seconds
        plugin.fixings += own.fixings
        plugin.prunings += own.prunings


# In batches of the bounder: the open nodes that end the ramp-up, with a solution and without.
RAMP_UP, _RAMP_UP_UNSOLVED = 2, 8
_LEAST_SHARE = 4  # batches in a job, while there are nodes enough
# Long jobs waste less on their tails, and short ones balance better.
SHORT_JOB, _USUAL_JOB, _LONGEST_JOB = 0.1, 0.3, 2.0  # seconds
_JOBS_IN_A_RUN = 20


def job_seconds(elapsed: float, is_starved: bool) -> float:
    if is_starved:
        return SHORT_JOB
    return min(max(elapsed / _JOBS_IN_A_RUN, _USUAL_JOB), _LONGEST_JOB)


def job_share(waiting: int, idle: int, batch: int, appetite: float) -> int:
    """How many open nodes the next job gets, if a worker would do `appetite` in its time."""
    if idle <= 0 and waiting < RAMP_UP * batch:
        return 0  # too few to leave in a queue
    most = max(_LEAST_SHARE * batch, int(appetite / 2))
    return min(math.ceil(waiting / max(idle, 1)), most)


class Coordinator(Search[Any]):
    """A search that, once its tree is wide enough, leaves the bounding to a pool of workers.

    Nodes that are out stay `busy` in the state, so its bound and snapshots always hold. A stop
    abandons the jobs under way, and their nodes stay open.
    """

    def __init__(
        self,
        engine: Engine[Any],
        state: State,
        clock: Clock,
        observers: Sequence[Observer],
        workers: WorkerPool,
    ) -> None:
        plugins = replace(engine.plugins, observers=observers)
        super().__init__(engine.space, engine.bounder, plugins, engine.make_view, state, clock)
        self._workers = workers
        self._batch = engine.bounder.room
        self._is_ramped_up = False
        self._out: dict[int, Job] = {}
        self._numbers = count()
        self._rate = 0.0  # of a worker, in nodes a second

    def step(self) -> None:
        if self._is_ramped_up:
            return self._spread()
        super().step()
        batches = RAMP_UP if self.state.incumbents.best else _RAMP_UP_UNSOLVED
        if len(self.state.open) >= batches * self._batch and not self.candidates.waiting:
            self._is_ramped_up = True  # unless the rest brings a restart
            self.drain()
        return None

    def restart(self, withdrawn: dict[Solution, str]) -> None:
        """Of the jobs under way, only the rules that they bring will count."""
        self._out.clear()
        self._is_ramped_up = False
        super().restart(withdrawn)

    def _spread(self) -> None:
        self.clock.check()
        self._hand_out()
        known = self.state.incumbents.solutions
        for result in self._workers.collect():
            self._take_back(result)
        if self.state.incumbents.solutions is not known:
            self._workers.share(self.state.incumbents.solutions)
        self.report()

    def _hand_out(self) -> None:
        """A job for each worker, and one more behind it, so that none waits for a message."""
        state, size = self.state, max(self._workers.size, 1)
        while state.open and len(self._out) < 2 * size:
            idle = size - len(self._out)
            is_starved = len(state.open) < RAMP_UP * self._batch * idle
            seconds = job_seconds(self.clock.elapsed, is_starved)
            share = job_share(len(state.open), idle, self._batch, self._rate * seconds)
            budget = self._node_budget(2 * size - len(self._out))
            if not share or budget == 0:
                return
            job = self._job([self._take_out() for _ in range(share)], seconds, budget)
            self._out[job.number] = job
            self._workers.submit(job)

    def _node_budget(self, jobs: int) -> int | None:
        """The next job's part of what a node limit leaves."""
        if math.isinf(self.nodes_left):
            return None
        promised = sum(job.most_nodes or 0 for job in self._out.values())
        return math.ceil((self.nodes_left - promised) / jobs)

    def _take_out(self) -> Node:
        state = self.state
        node = self.selection.call(state.open, 0, state.open.checked)
        state.open.remove(node)
        state.busy[node.id] = node
        node.data = storable(node.data)
        return node

    def _job(self, nodes: list[Node], seconds: float, most_nodes: int | None) -> Job:
        state = self.state
        return Job(
            number=next(self._numbers),
            nodes=nodes,
            seconds=seconds,
            most_nodes=most_nodes,
            dive=self.selection.plugin is depth_first,
            last_id=state.last_id,
            nodes_done=state.statistics.all_nodes,
            seed=int(state.rng.integers(2**63)),
            solutions=state.incumbents.solutions,
            cuts=state.cuts.aged,
            local_cuts=list(state.cuts.local.values()),
            never_binding=state.cuts.never_binding,
            pseudo_costs=deepcopy(state.pseudo_costs),
            plugin_kinds={name: row.kind for name, row in state.statistics.plugins.items()},
            wants_proofs=self.emit.wants_proofs,
        )

    def _take_back(self, result: JobResult) -> None:
        state, known, size = self.state, self.state.incumbents.solutions, self.space.size
        try:
            if job := self._out.pop(result.number, None):
                self._rate = sum(isinstance(e, NodeDone) for e in result.events) / result.seconds
                _Merge(self, job, result).run()
            else:
                self._take_rules(result)
        finally:
            for solution in state.incumbents.solutions:  # its worker may not have had all rules
                if solution not in known and (rule := broken_rule(solution, state.cuts, size)):
                    state.cuts.fresh.append(("another worker", rule))
            self.enforce_rules()

    def _take_rules(self, result: JobResult) -> None:
        """From a job that a restart has overtaken. A separator need not give a cut twice."""
        state = self.state
        state.restrictions |= result.restrictions
        for added in (event for event in result.events if isinstance(event, CutAdded)):
            if not added.cut.local and state.cuts.add(added.cut, added.source):
                self.separation.announce(replace(added, time=self.clock.elapsed, node=0))
        for source, local in result.local_cuts:
            state.cuts.add_local(local, source)
