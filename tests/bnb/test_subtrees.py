import pickle
import random
from collections import Counter

import pytest

from beamtree.bnb.events import CutAdded, Fate, NodeDone, Progress
from beamtree.bnb.limits import Clock
from beamtree.bnb.parallel import coordinator
from beamtree.bnb.parallel.worker import Worker
from beamtree.bnb.plugins.api import NodeView, Plugins
from beamtree.bnb.plugins.branching import most_fractional
from beamtree.bnb.rows import Cut
from beamtree.bnb.search import Engine
from beamtree.bnb.state import Incumbents, State
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.trace.records import Header
from beamtree.bnb.trace.writer import TraceWriter
from beamtree.bnb.tree import Branch
from tests.bnb.knapsack import Knapsack, KnapsackBounder


@pytest.fixture(autouse=True)
def one_step_jobs(monkeypatch):
    monkeypatch.setattr(coordinator, "job_seconds", lambda elapsed, is_starved: 0.0)
    monkeypatch.setattr(coordinator, "_RAMP_UP_UNSOLVED", 2)


class ShuffledTeam:
    """Runs jobs in any order, on any worker, and now and then loses a harvest."""

    size = 3

    def __init__(self, make_worker, seed):
        self.workers = [make_worker() for _ in range(self.size)]
        self.rng, self.jobs, self.submitted, self.shared = random.Random(seed), [], 0, []

    def submit(self, job):
        self.submitted += 1
        self.jobs.append(pickle.dumps(job))

    def collect(self):
        self.rng.shuffle(self.jobs)
        harvest = self.rng.choice(self.workers).do(pickle.loads(self.jobs[-1]))
        if self.rng.random() < 0.2:
            return []
        self.jobs.pop()
        return [pickle.loads(pickle.dumps(harvest))]

    def share(self, solutions):
        self.shared = solutions


def spread(knapsack, observers=(), *, seed=0, batch=1, keep=1, clock=None, **plugins):
    space, plugins = knapsack.space, Plugins(**{"branching": most_fractional, **plugins})

    def engine():
        return Engine(space, KnapsackBounder(knapsack, batch), plugins, NodeView)

    team = ShuffledTeam(lambda: Worker(engine(), Incumbents(space.ceiling, 0, keep)), seed)
    state = State.at_root(space, 0, keep)
    return coordinator.Coordinator(engine(), state, clock or Clock(), observers, team), state, team


@pytest.mark.slow
@pytest.mark.parametrize("seed, batch, keep", [(0, 1, 1), (1, 2, 1), (2, 1, 4), (3, 2, 3)])
def test_the_merged_search_is_one_tree_with_the_best_solutions(seed, batch, keep, tmp_path):
    knapsack, events = Knapsack.random(seed, 10), []
    with TraceWriter(tmp_path / "trace", Header(10)) as writer:
        search, state, team = spread(
            knapsack, [writer, events.append], seed=seed, batch=batch, keep=keep
        )
        assert search.run().status == "optimal"
    best, trace = knapsack.objectives()[:keep], read_trace(tmp_path / "trace")
    assert team.submitted > 3
    assert [solution.objective for solution in state.incumbents.solutions] == pytest.approx(best)
    assert all(e.bound <= best[0] + 1e-9 for e in events if isinstance(e, Progress))
    assert sorted(trace.nodes) == list(range(1, state.statistics.nodes + 1))
    assert trace.by_fate == state.statistics.by_fate
    assert [event.time for event in events] == sorted(event.time for event in events)
    branched = Counter(node.reason for node in trace.nodes.values())["most_fractional"]
    assert state.statistics.plugins["most_fractional"].calls == branched
    assert state.pseudo_costs.counts.sum() > branched / 2
    assert state.discarded_weight == pytest.approx(1)


def test_a_cut_that_several_workers_find_counts_once():
    def deep(node):
        if node.depth > 3 or node.id == 0 or not node.fractional:
            yield Cut({0: 1, 1: 1, 2: 1}, upper=1, valid=False)

    knapsack, events = Knapsack.random(0, 10), []
    search, state, _ = spread(knapsack, [events.append], separators=[deep])
    assert search.run().objective == pytest.approx(knapsack.objectives(lambda y: sum(y[:3]) < 2)[0])
    assert sum(isinstance(event, CutAdded) for event in events) == len(state.cuts.cuts) == 1
    assert (state.statistics.plugins["deep"].cuts, state.restrictions) == (1, {"deep"})


@pytest.mark.parametrize("stop", ["node_limit", "interrupted"])
def test_a_stop_leaves_all_that_is_out_open(stop):
    knapsack, clock = Knapsack.random(3, 10), Clock()
    search, state, team = spread(knapsack, clock=clock)
    if stop == "node_limit":
        assert (search.run(17).status, state.statistics.nodes) == (stop, 17)
    else:
        assert search.run(None, [lambda: team.submitted > 8 and clock.interrupt()]).status == stop
    assert team.submitted
    assert state.statistics.by_fate[Fate.OPEN] == len(state.open)
    assert state.discarded_weight + sum(node.weight for node in state.open) == pytest.approx(1)
    assert knapsack.search(state=state).run().objective == pytest.approx(knapsack.objectives()[0])


def test_a_failure_on_a_worker_names_the_node_and_loses_nothing():
    def fragile(node):
        return Branch.on(node.fractional[0] // (node.depth < 4))

    knapsack, events = Knapsack.random(3, 10), []
    search, state, team = spread(knapsack, [events.append], branching=fragile)
    end = search.run()
    assert (end.status, team.submitted > 0) == ("error", True)
    assert "node.depth < 4" in end.error
    left = [e for e in events if isinstance(e, NodeDone) and e.fate is Fate.OPEN and e.depth == 4]
    assert any(f"at node {node.id}:" in end.error for node in left)
    assert knapsack.search(state=state).run().objective == pytest.approx(knapsack.objectives()[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_late_cut_on_a_worker_withdraws_the_incumbent_everywhere(seed):
    knapsack, given = Knapsack.random(seed, 10), []

    def once(node):
        if node.incumbent and node.nodes_done > 12 and not given:
            given.append(node.incumbent.used)
            yield Cut(dict.fromkeys(given[0], 1), upper=len(given[0]) - 1, valid=False)

    search, state, team = spread(knapsack, seed=seed, keep=1 + seed % 2, separators=[once])
    assert search.run().status == "optimal"
    best = knapsack.objectives(lambda y: not y[list(given[0])].all())[: 1 + seed % 2]
    assert [solution.objective for solution in state.incumbents.solutions] == pytest.approx(best)
    assert team.submitted and state.restrictions == {"once"}
