"""Has the kernels that a solve needs ready before its clock starts, compiling them on all cores.

Run as a program, this is one of the processes that compile. They share the work module by module,
and hand it over through the cache on disk.
"""

import gc
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock, Timeout
from numba.core import event

from beamtree.bnb.limits import Clock
from beamtree.bnb.resources import usable_cores
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Prescription
from beamtree.models import ideal as _every_kernel  # noqa: F401 (it imports all their modules)
from beamtree.models.numeric import jit
from beamtree.models.numeric.jit import Need, Variant

USUAL = Need.ASCENT, Need.PENALTIES
_MOST_PROCESSES = 4  # beyond this, the largest module decides the time
_POLL_SECONDS = 0.02


def needs_of(prescription: Prescription, is_lp: bool = False, may_cut: bool = False) -> set[Need]:
    """What a solve is likely to call. Any other kernel is compiled when it is first called."""
    goals = prescription.structures.values()
    has_penalties = any(goal.voxel_hinges or goal.mean_hinges for goal in goals)
    has_penalties |= any(row.hinges for row in prescription.rows)
    has_measures = any(
        g.measures or g.limits or g.max_dose_weight or g.min_dose_weight for g in goals
    )
    has_measures |= any(row.peak for row in prescription.rows)
    wanted = {
        Need.ASCENT: not is_lp,
        Need.PENALTIES: has_penalties or has_measures,
        Need.MEASURES: has_measures and not is_lp,
        Need.CUTS_ON_X: may_cut and not is_lp,
    }
    return {need for need, is_wanted in wanted.items() if is_wanted}


def is_compiled(needs: Collection[Need] = USUAL) -> bool:
    """False until the first such solve after an install or an update."""
    return not _missing(needs)


def load_kernels(
    needs: Collection[Need] = USUAL, is_interrupted: Callable[[], bool] = lambda: False
) -> None:
    """From the cache, after compiling what it lacks."""
    if numba.config.DISABLE_JIT:
        raise InputError("the solver cannot run uncompiled: unset NUMBA_DISABLE_JIT")
    with ExitStack() as stack:
        if _missing(needs) and (folder := jit.writable_folder()):
            with suppress(OSError, NotImplementedError):  # then this process does it all
                lock = FileLock(folder / "compiling.lock")  # runs that start together compile once
                while not (lock.is_locked or is_interrupted()):
                    with suppress(Timeout):
                        stack.enter_context(lock.acquire(timeout=_POLL_SECONDS))
                jit.look_again()
                _compile_in_processes(needs, is_interrupted)
        for variant in jit.variants(needs):
            if not is_interrupted():
                variant.load()


@contextmanager
def compiling_off(clock: Clock) -> Iterator[None]:
    """The clock stands still while a kernel that no one foresaw is compiled."""
    with event.install_listener("numba:compile", _Stopwatch(clock)):
        yield


class _Stopwatch(event.Listener):  # type: ignore[misc]
    """numba compiles one function at a time, with those that it calls inside it."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def on_start(self, compiling: Any) -> None:
        if jit.is_kernel(compiling.data["dispatcher"]):
            self._clock.pause()

    def on_end(self, compiling: Any) -> None:
        if jit.is_kernel(compiling.data["dispatcher"]):
            self._clock.resume()


def _missing(needs: Collection[Need]) -> dict[str, list[Variant]]:
    """By the file of their module, the largest first."""
    found: dict[str, list[Variant]] = {}
    for variant in jit.variants(needs):
        if not variant.is_kept:
            found.setdefault(variant.dispatcher.py_func.__code__.co_filename, []).append(variant)
    return dict(sorted(found.items(), key=lambda item: -Path(item[0]).stat().st_size))


def _compile_in_processes(needs: Collection[Need], is_interrupted: Callable[[], bool]) -> None:
    count = min(usable_cores(), len(_missing(needs)), _MOST_PROCESSES)
    if count < 2 or is_interrupted() or not sys.executable:
        return
    with ExitStack() as stack:
        claims = stack.enter_context(tempfile.TemporaryDirectory())
        command = [sys.executable, "-P", "-m", __name__, claims, *(need.name for need in needs)]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        processes = []
        for _ in range(count):
            processes.append(
                stack.enter_context(subprocess.Popen(command, env=environment, **quiet))
            )
            stack.callback(processes[-1].kill)
        while any(each.poll() is None for each in processes) and not is_interrupted():
            time.sleep(_POLL_SECONDS)
    jit.look_again()


def _compile_a_share(claims: Path, needs: Collection[Need]) -> None:
    for own in _missing(needs).values():
        with suppress(FileExistsError):  # another process has taken it
            (claims / own[0].dispatcher.py_func.__module__).mkdir()
            for variant in own:
                variant.load()


if __name__ == "__main__":
    gc.disable()  # the compiler makes millions of objects, and this process is soon over
    _compile_a_share(Path(sys.argv[1]), [Need[name] for name in sys.argv[2:]])
    os._exit(0)
