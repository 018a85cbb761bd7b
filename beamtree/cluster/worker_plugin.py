"""What a Dask worker keeps for one search, and the tasks that it runs for it."""

import pickle
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from distributed import WorkerPlugin, get_worker

from beamtree import version
from beamtree.bnb.arrays import Floats
from beamtree.bnb.bounder import Solution, Space
from beamtree.bnb.limits import Clock, SearchError
from beamtree.bnb.parallel.worker import Worker
from beamtree.bnb.resources import one_blas_thread
from beamtree.bnb.rows import SourcedCuts
from beamtree.bnb.state import Incumbents
from beamtree.bnb.statistics import Statistics
from beamtree.building.preparation import Prepared, assemble
from beamtree.cluster import same_code
from beamtree.cluster.packing import PackedStrategy
from beamtree.models.kernels import load_kernels, needs_of
from beamtree.models.model import Model
from beamtree.models.workers import Workers
from beamtree.problem import Problem, with_files


@dataclass(frozen=True)
class WorkerSpec:
    """All that a worker needs to build the coordinator's model and bounder."""

    problem: Problem
    strategy: PackedStrategy
    cuts: SourcedCuts
    wide_bounds: bool | None
    space: Space
    gap: float
    source_digest: str
    model_summary: Floats

    @classmethod
    def of(cls, prepared: Prepared, space: Space, gap: float) -> Self:
        """Observers stay with the coordinator, which has also run the families of cuts."""
        strategy = replace(prepared.strategy, bounding=prepared.bounding, observers=(), cuts=())
        problem = with_files(prepared.problem, None)
        signs = version.SOURCE_DIGEST, _summary(prepared.data.model)
        settled = prepared.cuts, prepared.set_up.wide_bounds
        return cls(problem, PackedStrategy.of(strategy), *settled, space, gap, *signs)


class SearchWorkerPlugin(WorkerPlugin):  # type: ignore[misc]
    """Dask sends it to each worker once, also to those that join later."""

    def __init__(self, spec: bytes) -> None:
        self._spec = spec
        self.offered: Sequence[Solution] = ()

    def setup(self, worker: object) -> None:
        self._held = ExitStack()
        self._threads = threading.local()
        self._building = threading.Lock()

    def teardown(self, worker: object) -> None:
        self._held.close()

    def own_worker(self) -> tuple[Worker, Statistics]:
        """The calling thread's own worker, and where its bounder counts its time."""
        if not hasattr(self._threads, "own_worker"):
            with self._building:  # loading a plug-in file is not safe in two threads at once
                self._threads.own_worker = self._build(pickle.loads(self._spec))
        own_worker: tuple[Worker, Statistics] = self._threads.own_worker
        return own_worker

    def _build(self, spec: WorkerSpec) -> tuple[Worker, Statistics]:
        if spec.source_digest != version.SOURCE_DIGEST:  # it has joined since the first check
            raise SearchError(f"a Dask worker runs another version of beamtree: {same_code.REMEDY}")
        load_kernels(needs_of(spec.problem.prescription))  # and with them every BLAS
        self._held.enter_context(one_blas_thread())  # one core for each of the worker's threads
        strategy = self._held.enter_context(spec.strategy.unpacked())
        prepared = assemble(spec.problem, strategy, cuts=spec.cuts, wide=spec.wide_bounds)
        times = Statistics()
        own, callers = _summary(prepared.data.model), spec.model_summary
        if not np.allclose(own, callers, rtol=1e-9, atol=0):
            raise SearchError(f"a Dask worker builds another model: {same_code.REMEDY}")
        engine = prepared.engine(spec.space, Workers(Clock(), times))
        incumbents = Incumbents(spec.space.ceiling, spec.gap, strategy.top)
        return Worker(engine, incumbents, lambda: self.offered), times


def _summary(model: Model) -> Floats:
    """Sums that any change of the costs, limits or matrix would move, but rounding would not."""
    costs, matrix = model.rows.costs, model.rows.matrix
    sums = [np.abs(part).sum(dtype=float) for part in (model.cost, matrix.data)]
    return np.array([*matrix.shape, model.max_beams, model.constant, *sums, *costs.checksums])


def warm_up(name: str) -> None:
    if plugin := get_worker().plugins.get(name):  # a short search may be over already
        plugin.own_worker()


def do_job(name: str, job: bytes) -> bytes:
    worker, times = get_worker().plugins[name].own_worker()
    result = worker.do(pickle.loads(job))
    result.statistics.seconds, times.seconds = times.seconds, {}
    result.statistics.product_flops, times.product_flops = times.product_flops, 0
    return pickle.dumps(result)


def offer(name: str, solutions: Sequence[Solution], dask_worker: Any) -> None:
    if plugin := dask_worker.plugins.get(name):
        plugin.offered = solutions
