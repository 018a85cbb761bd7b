"""Compilation of the inner loops, and a cache for them that cannot go stale or stop a run.

numba's own cache looks at one source file only, and fails on a damaged file or a full disk. Here
a file's name holds a hash of the processor, the versions, and the source and constants of every
module that the kernel can reach. It is read from any of the folders and written to the first that
takes it. This leans on numba's `_cache`, `_reduce` and `_rebuild`; if those change, kernels are
compiled at each start.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.core import compiler, runtime, serialize
from numba.core.caching import NullCache
from numba.extending import _Intrinsic, is_jitted

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_KERNELS: list[Any] = []


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and keep the result on disk where that is possible."""
    dispatcher = numba.njit(function, **_OPTIONS)
    dispatcher._cache = _KernelCache(function)
    _KERNELS.append(dispatcher)
    return cast(Function, dispatcher)


def inner_kernel(function: Function) -> Function:
    """For a function that only kernels call. It compiles sooner, and is cached within them."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def leaf_kernel(function: Function) -> Function:
    """An inner kernel that makes no array. It then counts no references, which costs atomics."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS))


def is_cached() -> bool:
    """Whether every kernel is compiled already, on disk or in this process."""
    return all(each.signatures or each._cache.signatures for each in _KERNELS)


def load_cached() -> None:
    for each in _KERNELS:
        for signature in each._cache.signatures:
            each.compile(signature)


def cache_trouble() -> str | None:
    """A note for the user, if a kernel could not be kept."""
    if not any(each._cache.has_failed for each in _KERNELS):
        return None
    return (
        f"The compiled solver could not be kept in {_folders()[0]}, so every start compiles it "
        "again. Set NUMBA_CACHE_DIR to a folder with some room."
    )


class _KernelCache(NullCache):  # type: ignore[misc]
    """A .nbc file holds the code for one signature. A .nbi file holds that, and the code's hash."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._module = function.__module__
        self._name = f"{function.__module__}.{function.__name__}-{_machine()}"
        self.has_failed = False

    @cached_property
    def _stem(self) -> str:
        return f"{self._name}-{_source_hash(self._module)}"

    @cached_property
    def signatures(self) -> dict[Any, tuple[Path, str]]:
        found: dict[Any, tuple[Path, str]] = {}
        for index in _indexes():
            if index.name.startswith(self._stem):
                with suppress(Exception):  # a damaged file is as good as none
                    signature, digest = pickle.loads(index.read_bytes())
                    found.setdefault(signature, (index.with_suffix(".nbc"), digest))
        return found

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            path, digest = self.signatures[signature]
            if _hash(code := path.read_bytes()) == digest:
                runtime.rtsys.initialize(context)
                return compiler.CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        for folder in _folders():
            with suppress(Exception):
                folder.mkdir(parents=True, exist_ok=True)
                for stale in folder.glob(f"{self._name}-*"):
                    if not stale.name.startswith(self._stem):
                        stale.unlink(missing_ok=True)
                code, stem = serialize.dumps(result._reduce()), _hash(str(signature).encode())
                _write(folder / f"{self._stem}-{stem}.nbc", code)
                _write(
                    folder / f"{self._stem}-{stem}.nbi", serialize.dumps((signature, _hash(code)))
                )
                return
        self.has_failed = True


def _write(path: Path, content: bytes) -> None:
    draft = path.with_suffix("." + uuid.uuid4().hex[:8])
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@cache
def _folders() -> tuple[Path, ...]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return (Path(chosen, "beamtree"),)
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    users = Path(home or os.path.expanduser("~/.cache"), "beamtree")  # noqa: PTH111 (never raises)
    return Path(__file__).parent / "__pycache__", users


@cache
def _indexes() -> list[Path]:
    found: list[Path] = []
    for folder in _folders():
        with suppress(OSError):
            found += [path for path in folder.iterdir() if path.suffix == ".nbi"]
    return found


@cache
def _machine() -> str:
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        features = numba.core.codegen.get_host_cpu_features()
    versions = sys.version, numba.__version__, sys.modules["numpy"].__version__
    return _hash(repr((processor, features, versions, numba.config.BOUNDSCHECK)).encode())[:8]


@cache
def _source_hash(name: str) -> str:
    """Of a module, the numbers that it has imported, and the modules whose kernels it has."""
    module = sys.modules[name]
    parts, reached = [Path(str(module.__file__)).read_bytes().hex()], {__name__}
    for key, value in sorted(vars(module).items()):
        if is_jitted(value) or isinstance(value, _Intrinsic):
            reached.add(value.__module__)
        elif isinstance(value, ModuleType) and any(map(is_jitted, vars(value).copy().values())):
            reached.add(value.__name__)
        elif isinstance(value, int | float | tuple):
            parts.append(f"{key}={value!r}")
    parts += map(_source_hash, sorted(reached - {name}))
    return _hash(" ".join(parts).encode())


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
