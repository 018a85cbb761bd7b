"""A real Dask cluster: two worker processes of one thread each, on loopback alone."""

from contextlib import contextmanager

import pytest

LOOPBACK = "127.0.0.1"


@contextmanager
def local_cluster(workers=2):
    """A client. A worker that is killed starts again."""
    distributed = pytest.importorskip("distributed")
    # Dask serves HTTP even with no dashboard, and by default on every interface.
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host=LOOPBACK,
            scheduler_port=0,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
        ) as started,
        distributed.Client(started, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def cluster():
    """A client. Its scheduler's address is `cluster.scheduler.address`."""
    with local_cluster() as client:
        yield client
