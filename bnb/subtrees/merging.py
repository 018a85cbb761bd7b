"""Makes a worker's harvest part of the whole search."""

import re
from dataclasses import replace
from typing import Any

from bnb.events import CutAdded, NewIncumbent, NodeDone
from bnb.guard import PluginError
from bnb.search import Search
from bnb.statistics import PluginStatistics, Statistics
from bnb.subtrees.jobs import Harvest, Job


def merge(search: Search[Any], job: Job, harvest: Harvest) -> None:
    """The job's nodes must be busy. Raises a worker's PluginError, once all is merged."""
    _Merge(search, job, harvest).run()


class _Merge:
    """New nodes get the next free numbers, and all events the time of their arrival."""

    def __init__(self, search: Search[Any], job: Job, harvest: Harvest) -> None:
        self._search, self._state = search, search.state
        self._job, self._harvest = job, harvest
        self._shift = search.state.last_id - job.last_id
        self._now = search.clock.elapsed

    def run(self) -> None:
        state, job, harvest = self._state, self._job, self._harvest
        _add_statistics(state.statistics, harvest.statistics)
        for event in harvest.events:
            self._replay(event)
        for solution in harvest.solutions:  # runners-up come with no event
            self._search.adopt(solution, "relaxation")
        self._take_nodes()
        state.cuts.update(harvest.cuts, forget=[cut for cut, _ in job.cuts])
        state.pseudo_costs.sums += harvest.pseudo_costs.sums - job.pseudo_costs.sums
        state.pseudo_costs.counts += harvest.pseudo_costs.counts - job.pseudo_costs.counts
        state.discard(harvest.discarded_bound)
        state.discarded_weight += harvest.discarded_weight
        state.restrictions |= harvest.restrictions
        if harvest.error:
            number = re.compile(r"(?<= failed at node )\d+")
            raise PluginError(number.sub(lambda m: str(self._id(int(m[0]))), harvest.error, 1))

    def _id(self, own: int) -> int:
        return own + self._shift if own > self._job.last_id else own

    def _replay(self, event: NodeDone | CutAdded | NewIncumbent) -> None:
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
                )
                search.emit(done)
            case NewIncumbent():
                search.adopt(event.solution, event.source, self._id(event.node))
                self._now = search.clock.elapsed  # so that time never runs back in the stream
            case CutAdded() if event.cut.local or state.cuts.add(event.cut):
                state.statistics.plugins[event.source].cuts += 1
                search.emit(replace(event, time=now, node=self._id(event.node)))

    def _take_nodes(self) -> None:
        state = self._state
        for node in self._harvest.open:
            node.id, node.parent, node.created = self._id(node.id), self._id(node.parent), self._now
        state.last_id = self._harvest.last_id + self._shift
        # Our own copies of these are unchanged, so the heaps that still name them stay right.
        left = [state.busy.pop(node.id) for node in self._job.nodes if node.id in state.busy]
        state.open.add(*left, *self._harvest.open)


def _add_statistics(total: Statistics, part: Statistics) -> None:
    """All but what is counted from events: nodes, their work, cuts and plans."""
    total.candidates += part.candidates
    total.candidate_work = total.candidate_work.plus(part.candidate_work)
    for name, seconds in part.seconds.items():
        total.spend(name, seconds)
    for name, own in part.plugins.items():
        plugin = total.plugins.setdefault(name, PluginStatistics(own.kind))
        plugin.calls += own.calls
        plugin.seconds += own.seconds
        plugin.fixings += own.fixings
        plugin.prunings += own.prunings
