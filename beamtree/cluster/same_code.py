"""Makes sure that workers run the caller's beamtree. Other code could prove a false optimum."""

from collections.abc import Collection
from typing import Any

from beamtree import version
from beamtree.cases.errors import InputError

REMEDY = "install the same beamtree there, and restart the worker"


def check_workers(client: Any, workers: Collection[str] | None = None) -> None:
    """Raise InputError unless these workers, or else all, have this very code."""

    def digest() -> str | None:  # a nested function travels as code, so it needs no beamtree
        from importlib import import_module, util

        if util.find_spec("beamtree") is None:
            return None
        try:
            return str(import_module("beamtree.version").SOURCE_DIGEST)
        except ImportError:
            return ""

    chosen = None if workers is None else list(workers)
    for address, found in client.run(digest, workers=chosen, on_error="ignore").items():
        if found != version.SOURCE_DIGEST:
            fault = "has no beamtree" if found is None else "runs another version of beamtree"
            raise InputError(f"the Dask worker at {address} {fault}: {REMEDY}")
