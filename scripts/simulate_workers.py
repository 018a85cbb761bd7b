"""Replay a real search tree to estimate its speed-up on many workers, as Markdown.

    beamtree solve prostate.toml --max-beams 5 --workers 1 --out run
    python scripts/simulate_workers.py run

Jobs are cut by the coordinator's own rules. The tree is taken to stay the same, though incumbents
that come late make a real one larger. A batch costs the same however few nodes it holds.
"""

import argparse
import heapq
import pickle
import tempfile
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import beamtree
from beamtree.bnb.limits import Clock
from beamtree.bnb.parallel.coordinator import RAMP_UP, Coordinator, job_seconds, job_share
from beamtree.bnb.parallel.worker import Worker
from beamtree.bnb.state import Incumbents
from beamtree.bnb.statistics import Statistics
from beamtree.bnb.trace.records import Header
from beamtree.bnb.trace.writer import TraceWriter
from beamtree.building.catalog import Catalog
from beamtree.building.preparation import prepare_again
from beamtree.models.workers import Workers


@dataclass
class Tree:
    """A heap of open nodes holds (the parent's bound, the node's number)."""

    nodes: dict
    costs: dict  # seconds of one worker, by node
    set_up: float
    batch: int

    @classmethod
    def of(cls, result, trace, batch):
        """LP time is split by the LPs that each node solved, and the rest by iterations."""
        nodes = {n: node for n, node in trace.nodes.items() if node.fate != "open"}
        set_up, work = nodes[1].started, result.statistics.work
        total = max(node.time for node in nodes.values()) - set_up
        lps = work.lps + result.statistics.candidate_work.lps
        each_lp = result.statistics.seconds.get("LP", 0.0) / max(lps, 1)
        each_step = (total - each_lp * work.lps) / (work.iterations + len(nodes))
        costs = {
            n: each_lp * node.work.lps + each_step * (node.work.iterations + 1)
            for n, node in nodes.items()
        }
        return cls(nodes, costs, set_up, batch)

    def work(self, waiting, goes_on):
        """Bound batches from the heap while `goes_on(seconds)`. Gives the seconds and the nodes."""
        seconds, done = 0.0, 0
        while waiting and goes_on(seconds):
            batch = [heapq.heappop(waiting)[1] for _ in range(min(self.batch, len(waiting)))]
            seconds += sum(map(self.costs.get, batch)) * self.batch / len(batch)
            done += len(batch)
            for node in map(self.nodes.get, batch):
                for child, _ in node.children:
                    if child in self.nodes:
                        heapq.heappush(waiting, (node.bound, child))
        return seconds, done

    def alone(self):
        return self.set_up + self.work([(0.0, 1)], lambda _: True)[0]


def simulate(tree, workers, per_node, args):
    """The run's seconds, and those that each of the three limits takes."""
    waiting = [(0.0, 1)]
    now = ramp_up = (
        tree.set_up + tree.work(waiting, lambda _: len(waiting) < RAMP_UP * tree.batch)[0]
    )
    free_at, out, rate, serial = [now] * workers, [], 0.0, 0.0
    while waiting or out:
        while waiting and len(out) < 2 * workers:
            idle = workers - len(out)
            budget = job_seconds(now, len(waiting) < RAMP_UP * tree.batch * idle)
            if not (share := job_share(len(waiting), idle, tree.batch, rate * budget)):
                break
            own = [heapq.heappop(waiting) for _ in range(share)]
            seconds, done = tree.work(own, lambda spent, budget=budget: spent < budget)
            now, serial = now + args.per_job, serial + args.per_job
            end = max(heapq.heappop(free_at), now + args.latency) + seconds
            heapq.heappush(free_at, end)
            heapq.heappush(out, (end + args.latency, done, seconds, own))
        arrival, done, seconds, left = heapq.heappop(out)
        now, serial = max(now, arrival) + done * per_node, serial + done * per_node
        rate = done / seconds
        for node in left:
            heapq.heappush(waiting, node)
    even = max(tree.alone() - ramp_up, 0.0) / workers
    narrow = max(now - ramp_up - max(even, serial), 0.0)
    return now, even, {"ramp-up": ramp_up, "tree width": narrow, "the coordinator": serial}


class PoolOfOne:
    """Runs jobs in this process, and keeps their time apart from the coordinator's."""

    size = 1

    def __init__(self, worker):
        self.worker, self.jobs = worker, deque()
        self.first = self.last = None
        self.working, self.nodes = 0.0, 0

    def submit(self, job):
        self.first = self.first or time.thread_time()
        self.jobs.append(pickle.dumps(job))

    def collect(self):
        started = time.thread_time()
        result = self.worker.do(pickle.loads(self.jobs.popleft()))
        answer = pickle.dumps(result)
        self.working += time.thread_time() - started
        self.nodes += sum(isinstance(event, beamtree.NodeDone) for event in result.events)
        return [pickle.loads(answer)]

    def share(self, solutions):
        pass


def coordinator_cost(result, nodes):
    """The bounder's batch, and a real coordinator's CPU seconds a node, its trace included."""
    strategy, gap = result.strategy, result.limits.gap
    prepared = prepare_again(result.problem, strategy, Catalog(strategy), result.set_up, None)
    space = prepared.space
    own, workers = (prepared.engine(space, Workers(Clock(), Statistics())) for _ in range(2))
    batch = own.bounder.room
    pool = PoolOfOne(Worker(workers, Incumbents(space.ceiling, gap, result.strategy.top)))

    def stamp():
        pool.last = time.thread_time()

    with (
        tempfile.TemporaryDirectory() as folder,
        TraceWriter(Path(folder, "trace"), Header(space.size)) as trace,
    ):
        state = prepared.root_state(space, gap)
        Coordinator(own, state, Clock(), [trace], pool).run(nodes, [stamp])
    if not pool.nodes:
        raise SystemExit("This tree is too narrow to leave the ramp-up, so workers cannot help.")
    return batch, (pool.last - pool.first - pool.working) / pool.nodes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path, help="the folder of a run with one worker")
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 16, 128])
    parser.add_argument("--latency", type=float, default=0.01, help="seconds a message, assumed")
    parser.add_argument("--per-job", type=float, default=0.002, help="Dask's seconds, assumed")
    parser.add_argument("--sample", type=int, default=2000, help="nodes to time the coordinator")
    args = parser.parse_args()
    result = beamtree.load_result(args.run)
    if result.set_up.workers != 1 or not result.statistics.nodes:
        parser.error("the run must have searched some nodes, with --workers 1")
    batch, per_node = coordinator_cost(result, args.sample)
    tree = Tree.of(result, beamtree.read_trace(args.run), batch)
    alone, each = tree.alone(), sum(tree.costs.values()) / len(tree.nodes)
    print(
        f"{result.problem.case.name}, {len(tree.nodes):,} nodes: {result.seconds:.1f} s on one "
        f"worker, and {alone:.1f} s in the replay. A node takes a worker {each * 1e3:.2f} ms and "
        f"the coordinator {per_node * 1e3:.3f} ms, which caps any tree's speed-up at "
        f"{each / per_node:.0f}. Ramp-up includes set-up.\n\n"
        "| workers | speed-up | seconds | even share, s | ramp-up, s | tree width, s "
        "| coordinator, s | main limit |\n" + "|---" * 8 + "|"
    )
    for workers in args.workers:
        seconds, even, limits = simulate(tree, workers, per_node, args)
        figures = " | ".join(f"{value:.2f}" for value in (seconds, even, *limits.values()))
        print(f"| {workers} | {alone / seconds:.1f} | {figures} | {max(limits, key=limits.get)} |")


if __name__ == "__main__":
    main()
