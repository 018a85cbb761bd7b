"""Makes sure that workers run the caller's beamtree. Other code could prove a false optimum."""

import hashlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from beamtree.shadowing import OUR_PACKAGES
from cases.errors import InputError

REMEDY = "install the same beamtree there, and restart the worker"


def _source_digest() -> str:
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    files = (path for package in OUR_PACKAGES for path in (root / package).rglob("*.py"))
    for name in sorted(path.relative_to(root).as_posix() for path in files):
        if all(part.isidentifier() for part in name.removesuffix(".py").split("/")):
            digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


# Taken once, since a worker that outlives an update goes on with the code that it has loaded.
SOURCE_DIGEST = _source_digest()


def check_workers(client: Any, workers: Collection[str] | None = None) -> None:
    """Raise InputError unless these workers, or else all, have this very code."""

    def digest() -> str | None:  # a nested function travels as code, so it needs no beamtree
        from importlib import import_module, util

        if util.find_spec("beamtree") is None:
            return None
        try:
            return str(import_module("beamtree.cluster.same_code").SOURCE_DIGEST)
        except ImportError:
            return ""

    chosen = None if workers is None else list(workers)
    for address, found in client.run(digest, workers=chosen, on_error="ignore").items():
        if found != SOURCE_DIGEST:
            fault = "has no beamtree" if found is None else "runs another version of beamtree"
            raise InputError(f"the Dask worker at {address} {fault}: {REMEDY}")
