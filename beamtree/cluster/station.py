"""What a Dask worker keeps for one search, and the tasks that it runs for it."""

import pickle
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

from distributed import WorkerPlugin, get_worker
from threadpoolctl import threadpool_limits

from beamtree.building.assembly import Assembly, SourcedCuts
from beamtree.cluster.packing import PackedStrategy
from beamtree.problem import Problem, with_files
from bnb.bounder import Solution, Space
from bnb.limits import Clock
from bnb.parallel.worker import Worker
from bnb.state import Incumbents
from bnb.statistics import Statistics
from models.bounders import load_kernels
from models.workers import Workers


@dataclass(frozen=True)
class WorkerSpec:
    """All that a worker needs to build the coordinator's model and bounder."""

    problem: Problem
    strategy: PackedStrategy
    cuts: SourcedCuts
    space: Space
    gap: float

    @classmethod
    def of(cls, assembly: Assembly, space: Space, gap: float) -> Self:
        """Observers stay with the coordinator, which has also run the families of cuts."""
        strategy = replace(assembly.strategy, bounding=assembly.bounding, observers=(), cuts=())
        problem = with_files(assembly.problem, None)
        return cls(problem, PackedStrategy.of(strategy), assembly.cuts_by_source, space, gap)


class SearchWorkerPlugin(WorkerPlugin):  # type: ignore[misc]
    """Dask sends it to each worker once, also to those that join later."""

    def __init__(self, recipe: bytes) -> None:
        self._recipe = recipe
        self.offered: Sequence[Solution] = ()

    def setup(self, worker: object) -> None:
        self._held = ExitStack()
        self._threads = threading.local()
        self._building = threading.Lock()

    def teardown(self, worker: object) -> None:
        self._held.close()

    def kit(self) -> tuple[Worker, Statistics]:
        """The calling thread's own worker, and where its bounder counts its time."""
        if not hasattr(self._threads, "kit"):
            with self._building:  # loading a plug-in file is not safe in two threads at once
                self._threads.kit = self._build(pickle.loads(self._recipe))
        kit: tuple[Worker, Statistics] = self._threads.kit
        return kit

    def _build(self, recipe: WorkerSpec) -> tuple[Worker, Statistics]:
        load_kernels()  # and with them every BLAS
        self._held.enter_context(threadpool_limits(1))  # one core for each of the worker's threads
        strategy = self._held.enter_context(recipe.strategy.unpacked())
        assembly, times = Assembly(recipe.problem, strategy, cuts=recipe.cuts), Statistics()
        engine = assembly.engine(recipe.space, Workers(Clock(), times))
        incumbents = Incumbents(recipe.space.ceiling, recipe.gap, strategy.top)
        return Worker(engine, incumbents, lambda: self.offered), times


def prepare(name: str) -> None:
    if station := get_worker().plugins.get(name):  # a short search may be over already
        station.kit()


def do_job(name: str, job: bytes) -> bytes:
    worker, times = get_worker().plugins[name].kit()
    harvest = worker.do(pickle.loads(job))
    harvest.statistics.seconds, times.seconds = times.seconds, {}
    return pickle.dumps(harvest)


def offer(name: str, solutions: Sequence[Solution], dask_worker: Any) -> None:
    if station := dask_worker.plugins.get(name):
        station.offered = solutions
