"""The memory and the cores that this process may use.

In a container or a SLURM job, Linux's control groups allow less than the machine has.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from functools import lru_cache
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController


def allowed_bytes(root: Path = Path("/")) -> int:
    """The machine's memory, or less if a control group or `ulimit -v` says so."""
    limits = [psutil.virtual_memory().total]
    for group in _groups("memory", root):
        for name in "memory.max", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((group / name).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (addresses := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            now = process.memory_info()
            limits.append(addresses - (now.vms - now.rss))
    return min(limits)


def one_blas_thread() -> AbstractContextManager[object]:
    """So that a worker takes one core, and its sums do not depend on the machine's cores."""
    limit: AbstractContextManager[object] = _thread_pools(len(sys.modules)).limit(limits=1)
    return limit


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that it may run on, or fewer if its quota of CPU time would not keep them busy."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for group in _groups("cpu", root):
        for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
            with suppress(OSError, ValueError):  # absent, or "max"
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                if quota > 0 and period > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """This process's groups and all above them, as folders in version 2 or 1 of the layout."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                for each in (group, *group.parents):
                    yield root / "sys/fs/cgroup" / controllers / each
