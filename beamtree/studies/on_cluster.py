"""Spreads a study's runs over a Dask cluster.

Runs are dealt out here, not by the scheduler. A worker then has one at a time, however many
threads it has, and gets a case only once, and only if it needs it.
"""

import json
import logging
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from beamtree.bnb.io.serialise import Json
from beamtree.bnb.limits import Limits
from beamtree.bnb.trace.records import FILE_NAME as TRACE_FILE
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.files import atomic_write
from beamtree.cases.prescription import Prescription
from beamtree.cluster.connection import Client
from beamtree.cluster.packing import PackedStrategy
from beamtree.problem import Problem, rules_of, with_files
from beamtree.running.interrupts import Interrupts
from beamtree.store.checkpoint import CHECKPOINT_FILE
from beamtree.store.result_file import PLAN_FILE, RESULT_FILE, json_text
from beamtree.store.settings import STORED_CASE, settings_to_json
from beamtree.studies.jobs import Request, StudyRun
from beamtree.studies.one_run import check_plugins_unchanged, failure, make_run
from beamtree.studies.records import RunRecord, run_folder

_FILES = (TRACE_FILE, PLAN_FILE, RESULT_FILE)  # in the order of writing
_MOST_LOSSES = 3  # then it is the run that kills its workers
_POLL_SECONDS = 0.05
_WAITING = "The cluster has no workers. The study waits for one to join."


def cluster_runs(
    client: Client, jobs: Sequence[StudyRun], study: Path, interrupts: Interrupts
) -> Iterator[tuple[StudyRun, RunRecord]]:
    """Each job as it ends, with its result folder written."""
    from beamtree.cluster.same_code import check_workers  # it reads all our source

    dealer = _Dealer(client, jobs, study)
    workers: set[str] | None = None
    try:
        while dealer.waiting or dealer.busy:
            workers, before = set(client.nthreads()), workers
            if not workers and before != workers:
                logging.getLogger("beamtree").warning(_WAITING)
            yield from dealer.collect(workers)
            if interrupts.requested:
                return
            if joined := workers - (before or set()):
                check_workers(client, joined)
            yield from dealer.deal(workers)
            time.sleep(_POLL_SECONDS)
    except OSError as error:
        raise InputError(f"the cluster was lost ({error}); finished runs are saved") from None
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel([future for _, future in dealer.busy.values()])


class _Dealer:
    def __init__(self, client: Client, jobs: Sequence[StudyRun], study: Path) -> None:
        self.waiting = deque(jobs)
        self.busy: dict[str, tuple[StudyRun, Any]] = {}  # by worker, with the job's future
        self._client, self._study = client, study
        self._cases: dict[tuple[str, str], Any] = {}  # futures, by worker and fingerprint
        self._losses: Counter[StudyRun] = Counter()

    def deal(self, workers: set[str]) -> Iterator[tuple[StudyRun, RunRecord]]:
        """Give each idle worker a job. Yields those that cannot start."""
        for worker in sorted(workers - self.busy.keys())[: len(self.waiting)]:
            job = self.waiting.popleft()
            try:
                self.busy[worker] = job, self._submit(job, worker)
            except InputError as error:
                yield job, failure(error)
            except Exception as error:  # Dask has many ways to say that the worker just left
                yield from self._lose(job, repr(error))

    def collect(self, workers: set[str]) -> Iterator[tuple[StudyRun, RunRecord]]:
        for worker, (job, future) in list(self.busy.items()):
            if worker in workers and future.status == "pending":
                continue
            del self.busy[worker]
            try:
                outcome, files = future.result(timeout=_patience(worker in workers))
            except Exception as error:
                future.cancel()
                yield from self._lose(job, repr(error))
            else:
                _store(job.request, files, run_folder(self._study, job.entry.key))
                yield job, outcome

    def _lose(self, job: StudyRun, cause: str) -> Iterator[tuple[StudyRun, RunRecord]]:
        self._losses[job] += 1
        if self._losses[job] < _MOST_LOSSES:
            self.waiting.appendleft(job)
        else:
            text = f"its worker was lost {_MOST_LOSSES} times; the last time, Dask gave {cause}"
            yield job, failure(InputError(text))

    def _submit(self, job: StudyRun, worker: str) -> Any:
        check_plugins_unchanged(job)
        client, problem, place = self._client, job.request.problem, (worker, job.case_fingerprint)
        if place not in self._cases or self._cases[place].status != "finished":
            [self._cases[place]] = client.scatter([problem.case], workers=[worker], hash=False)
        strategy = PackedStrategy.of(job.request.strategy)
        order = _Order(
            problem.prescription, rules_of(problem), strategy, job.request.limits, job.request.ideal
        )
        return client.submit(order.run, self._cases[place], workers=[worker], pure=False)


def _patience(worker_is_there: bool) -> float:
    return 600.0 if worker_is_there else _POLL_SECONDS


@dataclass(frozen=True)
class _Order:
    """A request without its case."""

    prescription: Prescription
    rules: Json
    strategy: PackedStrategy
    limits: Limits
    ideal: bool

    def run(self, case: Case) -> tuple[RunRecord, dict[str, bytes]]:
        """On a worker."""
        with TemporaryDirectory(prefix="beamtree-") as name, self.strategy.unpacked() as strategy:
            folder = Path(name, "run")
            elsewhere = Path(name, STORED_CASE)  # the study has it, so no copy is written
            problem = with_files(Problem(case, self.prescription, **self.rules), elsewhere)
            leashed = replace(strategy, observers=[*strategy.observers, _Leash()])
            outcome = make_run(Request("", problem, leashed, self.limits, self.ideal), folder)
            paths = [folder / file for file in _FILES]
            return outcome, {path.name: path.read_bytes() for path in paths if path.exists()}


class _Leash:
    """An observer that ends a run which nobody waits for. Dask cannot stop a thread."""

    name = "cluster"

    def __init__(self) -> None:
        from distributed import get_worker

        worker: Any = get_worker()
        self._task = worker.state.tasks[worker.get_current_task()]

    def __call__(self, _: object) -> None:
        if self._task.state == "cancelled":
            raise InputError("the study was stopped")


def _store(request: Request, files: dict[str, bytes], folder: Path) -> None:
    """The result must name the case and the plug-in files as they are here, not on the worker."""
    if RESULT_FILE in files:
        data = json.loads(files[RESULT_FILE])
        data["settings"] = settings_to_json(
            request.problem, request.strategy, request.limits, folder
        )
        files[RESULT_FILE] = f"{json_text(data, indent=1)}\n".encode()
    for name in CHECKPOINT_FILE, *reversed(_FILES):
        (folder / name).unlink(missing_ok=True)
    for name, content in files.items():
        with atomic_write(folder / name) as file:
            file.write(content)
