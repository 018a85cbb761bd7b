"""Keeps two processes from writing to one folder."""

import errno
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile

from beamtree.cases.errors import InputError

_LOCK_FILE = ".lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: Path, holder: str) -> Iterator[None]:
    """Make the folder and hold it for a `holder`, such as "run". May raise OSError."""
    from filelock import FileLock, Timeout  # a run without a folder need not wait for this

    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        if _has_locks(folder):
            try:
                stack.enter_context(FileLock(folder / _LOCK_FILE, timeout=0))
            except Timeout:
                raise InputError(f"{folder}: another {holder} is using this folder") from None
        else:
            logging.getLogger("beamtree").warning(
                "%s is on a file system without locks: start no other %s in it.", folder, holder
            )
        yield


def _has_locks(folder: Path) -> bool:
    """Many clusters' file systems have none, and filelock may take that for a lock that is held."""
    if sys.platform == "win32":
        return True
    import fcntl

    with TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True
