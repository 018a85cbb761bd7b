"""Compilation of the inner loops, and a cache for them that cannot go stale or stop a run.

numba's own cache looks at one source file only, and fails on a damaged file or a full disk. Here
a file's name holds a hash of the processor, the versions, and the source and constants of every
module that the kernel can reach. It is read from any of the folders and written to the first that
takes it. This leans on numba's `_cache`, `_reduce`, `_rebuild` and `_get_module_for_linking`; if
those change, kernels are compiled at each start.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core import compiler, runtime, serialize
from numba.core.caching import NullCache
from numba.core.dispatcher import Dispatcher
from numba.core.environment import Environment
from numba.extending import _Intrinsic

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
    def signatures(self) -> dict[Any, list[tuple[Path, str]]]:
        """For each, the file and the hash of its code in every folder that has it."""
        found: dict[Any, list[tuple[Path, str]]] = {}
        for index in _indexes():
            if index.name.startswith(self._stem):
                with suppress(Exception):  # a damaged file is as good as none
                    signature, digest = pickle.loads(index.read_bytes())
                    found.setdefault(signature, []).append((index.with_suffix(".nbc"), digest))
        return found

    def load_overload(self, signature: Any, context: Any) -> Any:
        for path, digest in self.signatures.get(signature, ()):
            with suppress(Exception):
                if _hash(code := path.read_bytes()) == digest:
                    return _unpacked(code, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        for folder in _folders():
            with suppress(Exception):
                folder.mkdir(parents=True, exist_ok=True)
                for stale in folder.glob(f"{self._name}-*"):
                    if not stale.name.startswith(self._stem):
                        stale.unlink(missing_ok=True)
                code, stem = _packed(result), _hash(str(signature).encode())
                _write(folder / f"{self._stem}-{stem}.nbc", code)
                _write(
                    folder / f"{self._stem}-{stem}.nbi", serialize.dumps((signature, _hash(code)))
                )
                return
        self.has_failed = True


def _packed(result: Any) -> bytes:
    """As numba would store it, but for two things that make up most of the time to load it.

    Its bitcode is set aside, since only the compiler needs that. And the helpers that were inlined
    no longer name their modules, which would all be imported for globals that nothing reads.
    """
    (name, kind, (code, bitcode)), function, *rest, helpers = result._reduce()
    entry = f'define void @"{function.llvm_cpython_wrapper_name}"() {{ ret void }}'
    library = name, kind, (code, llvmlite.binding.parse_assembly(entry).as_bitcode())
    parts = library, function, *rest, tuple(map(_without_globals, helpers))
    return cast(bytes, serialize.dumps((bitcode, parts)))


def _without_globals(environment: Any) -> Any:
    bare = Environment({"__name__": "builtins"})
    bare.consts[:], bare.env_name = environment.consts, environment.env_name
    return bare


def _unpacked(code: bytes, context: Any) -> Any:
    bitcode, parts = pickle.loads(code)
    runtime.rtsys.initialize(context)
    result = compiler.CompileResult._rebuild(context, *parts)
    if not hasattr(result.library, "_get_module_for_linking"):
        return None
    result.library._get_module_for_linking = cache(partial(llvmlite.binding.parse_bitcode, bitcode))
    return result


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
    versions = sys.version, numba.__version__, np.__version__
    return _hash(repr((processor, features, versions, numba.config.BOUNDSCHECK)).encode())[:8]


@cache
def _source_hash(name: str) -> str:
    """Of a module, the constants and layouts that it imports, and the modules of its kernels."""
    module = sys.modules[name]
    parts, reached = [_hash(Path(str(module.__file__)).read_bytes())], {__name__}
    for key, value in sorted(vars(module).items()):
        if isinstance(value, Dispatcher | _Intrinsic):
            reached.add(value.__module__)
        elif isinstance(value, ModuleType) and _has_kernels(value):
            reached.add(value.__name__)
        elif isinstance(value, int | float | tuple | np.number):
            parts.append(f"{key}={value!r}")
        else:
            parts += _layout(value)
    parts += map(_source_hash, sorted(reached - {name}))
    return _hash(" ".join(parts).encode())


@cache
def _has_kernels(module: ModuleType) -> bool:
    return any(isinstance(value, Dispatcher) for value in vars(module).copy().values())


def _layout(kind: object) -> list[str]:
    """The fields of a NamedTuple and of those within it, which compiled code knows by position."""
    if not (isinstance(kind, type) and issubclass(kind, tuple)):
        return []
    fields = getattr(kind, "__annotations__", {})
    return [part for field, inner in fields.items() for part in (field, *_layout(inner))]


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
