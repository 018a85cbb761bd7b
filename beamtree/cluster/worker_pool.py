"""A Dask cluster as the pool of workers for one search. Import it only once Dask is known."""

import pickle
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from uuid import uuid4

from distributed import as_completed, fire_and_forget

from beamtree.bnb.bounder import Solution
from beamtree.bnb.limits import SearchError
from beamtree.bnb.parallel.messages import Job, JobResult
from beamtree.cases.errors import InputError
from beamtree.cluster.connection import Client
from beamtree.cluster.same_code import check_workers
from beamtree.cluster.worker_plugin import SearchWorkerPlugin, WorkerSpec, do_job, offer, warm_up

_WAIT_SECONDS = 0.05
_POLL_SECONDS = 0.002
_RECOUNT_SECONDS = 1.0


class DaskWorkerPool:
    """Each thread of a Dask worker is one worker. They may come and go."""

    def __init__(self, client: Client, spec: WorkerSpec) -> None:
        self._client = client
        self._name = f"beamtree-{uuid4().hex}"
        self._size, self._recount_at = 0, 0.0
        self._futures: dict[str, object] = {}
        self._ready = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        # The workers get the case and set up while the search ramps up.
        sender = ThreadPoolExecutor(1)
        self._installed = sender.submit(self._install, pickle.dumps(spec), self.size)
        sender.shutdown(wait=False)

    @property
    def size(self) -> int:
        if time.monotonic() >= self._recount_at:
            with _reported(self._client):
                self._size = sum(self._client.nthreads().values())
            self._recount_at = time.monotonic() + _RECOUNT_SECONDS
        return self._size

    def submit(self, job: Job) -> None:
        # As bytes, so that neither Dask's scheduler nor a second try sees the job's own objects.
        with _reported(self._client):
            self._installed.result()
            future = self._client.submit(do_job, self._name, pickle.dumps(job), pure=False)
        self._futures[future.key] = future
        self._ready.add(future)

    def collect(self) -> list[JobResult]:
        deadline = time.monotonic() + _WAIT_SECONDS
        while not self._ready.has_ready() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        results = []
        with _reported(self._client):
            for future, answer in self._ready.next_batch(block=False):
                del self._futures[future.key]
                if not isinstance(answer, bytes):
                    raise answer[1] if isinstance(answer, tuple) else ConnectionError(answer)
                results.append(pickle.loads(answer))
        return results

    def share(self, solutions: Sequence[Solution]) -> None:
        def send() -> None:
            with suppress(Exception):  # every later job brings them anyway
                self._client.run(offer, self._name, solutions, on_error="ignore")

        threading.Thread(target=send, daemon=True).start()  # a dead worker must not hold us up

    def close(self) -> None:
        with suppress(Exception):  # the cluster may be gone, and the result is whole without it
            self._client.cancel(list(self._futures.values()))
            self._installed.exception()  # waits for it
            self._client.unregister_worker_plugin(self._name)

    def _install(self, spec: bytes, workers: int) -> None:
        self._client.register_plugin(SearchWorkerPlugin(spec), name=self._name)
        fire_and_forget(self._client.map(warm_up, [self._name] * workers, pure=False))


@contextmanager
def _reported(client: Client) -> Iterator[None]:
    """Dask passes on whatever a worker, the scheduler or the network raised."""
    try:
        yield
    except SearchError:
        raise
    except Exception as error:
        if isinstance(error, ImportError | AttributeError | KeyError):
            try:  # these say little, and come from a worker that has joined with other code
                check_workers(client)
            except InputError as cause:
                raise SearchError(str(cause)) from error
        raise SearchError(f"the cluster failed: {type(error).__name__}: {error}") from error
