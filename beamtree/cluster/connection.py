"""Reaches the user's Dask scheduler. beamtree starts none, and listens on no port."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from beamtree.cases.errors import InputError, shown

# A distributed.Client, which need not be installed.
Client: TypeAlias = Any

_TIMEOUT_SECONDS = 5.0


@contextmanager
def connected(scheduler: Client | str, timeout: float = _TIMEOUT_SECONDS) -> Iterator[Client]:
    """A client whose workers have this beamtree. One that is given stays open after the block."""
    with _client(scheduler, timeout) as client:
        from beamtree.cluster.same_code import check_workers  # it reads all our source

        check_workers(client)
        yield client


@contextmanager
def _client(scheduler: Client | str, timeout: float) -> Iterator[Client]:
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs Dask: pip install 'beamtree[dask]'") from None
    dask_client: Client = distributed.Client
    if isinstance(scheduler, dask_client):
        if scheduler.status != "running":
            raise InputError(f"the Dask client is {scheduler.status}, not running")
        yield scheduler
        return
    # Given no address, Dask would start a cluster of its own.
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"a cluster is a Dask Client or an address, not {shown(scheduler)}")
    try:
        client = dask_client(scheduler.strip(), timeout=timeout, set_as_default=False)
    except OSError:
        raise InputError(
            f"no Dask scheduler answers at {shown(scheduler)} within {timeout:g} s"
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{shown(scheduler)} is not a scheduler's address, such as tcp://HOST:8786: {error}"
        ) from None
    try:
        yield client
    finally:
        client.close()
