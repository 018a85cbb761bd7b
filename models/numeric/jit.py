"""Compilation of the inner loops, and a cache for them that cannot go stale or stop a run.

numba's own cache looks at one source file only, and fails on a damaged file or a full disk. Here
a file's name holds a hash of the processor, the versions, and the source and constants of every
module that the kernel can reach. It is read from any of the folders and written to the first that
takes it. This leans on numba's `_cache`, `_reduce`, `_rebuild` and `_get_module_for_linking`, so
numba's version has an upper limit, to be raised once tests/test_kernel_cache.py passes.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Collection
from contextlib import suppress
from enum import Enum, auto
from functools import cache, cached_property, partial
from itertools import product
from pathlib import Path
from types import ModuleType, NoneType
from typing import (
    Annotated,
    Any,
    NamedTuple,
    TypeAlias,
    TypeVar,
    cast,
    get_args,
    get_origin,
    get_type_hints,
    overload,
)

import llvmlite.binding
import numba
import numpy as np
from numba.core import compiler, runtime, serialize
from numba.core.caching import NullCache
from numba.core.dispatcher import Dispatcher
from numba.core.environment import Environment
from numba.extending import _Intrinsic
from numpy.typing import NDArray

# In a kernel's annotations, a number after an array gives its dimensions.
Matrix: TypeAlias = Annotated[NDArray[np.float64], 2]

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_KERNELS: list[tuple[Any, "Need"]] = []


class Need(Enum):
    """Which solves call a kernel."""

    ALWAYS = auto()
    ASCENT = auto()
    PENALTIES = auto()
    CUTS_ON_X = auto()
    MEASURES = auto()


class Variant(NamedTuple):
    """A kernel with one signature."""

    dispatcher: Any
    signature: tuple[Any, ...]

    @property
    def is_kept(self) -> bool:
        """Whether it is compiled already, on disk or in this process."""
        dispatcher = self.dispatcher
        return self.signature in (*dispatcher.signatures, *dispatcher._cache.signatures)

    def load(self) -> None:
        """From the disk, or else by compiling it."""
        self.dispatcher.compile(self.signature)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, need: Need = ..., allocates: bool = ...) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, need: Need = Need.ALWAYS, allocates: bool = True) -> Any:
    """A compiled function that runs without the GIL, and is kept on disk where that is possible.

    Its annotations give its signature, so that it can be compiled before its first call. One that
    `allocates` no array counts no references, and compiles and runs sooner.
    """
    if function is None:
        return partial(kernel, need=need, allocates=allocates)
    dispatcher: Any = numba.njit(function, _nrt=allocates, **_OPTIONS)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _KernelCache(function)
        _KERNELS.append((dispatcher, need))
    return dispatcher


def inner_kernel(function: Function) -> Function:
    """For a function that only kernels call. It compiles sooner, and is cached within them."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def leaf_kernel(function: Function) -> Function:
    """An inner kernel that makes no array. It then counts no references, which costs atomics."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS))


def variants(needs: Collection[Need]) -> list[Variant]:
    """Of the kernels imported so far.

    An optional argument is given only with cuts on x, unless it is annotated with another need.
    Either may also be left out, since one run can solve models with and without such terms.
    """
    options = (False, True) if Need.CUTS_ON_X in needs else (False,)
    forms = list(product(options, (frozenset(needs), frozenset())))
    return [
        Variant(dispatcher, signature)
        for dispatcher, need in _KERNELS
        if need is Need.ALWAYS or need in needs
        for signature in dict.fromkeys(_signature(dispatcher.py_func, *form) for form in forms)
    ]


@cache
def _signature(
    function: Callable[..., object], with_optional: bool, needs: frozenset[Need]
) -> tuple[Any, ...]:
    hints = get_type_hints(function, include_extras=True)
    hints.pop("return", None)
    types = []
    for hint in hints.values():
        *inner, need = get_args(hint) or [None]
        has_need = isinstance(need, Need)
        types.append(
            _numba_type(inner[0], need in needs) if has_need else _numba_type(hint, with_optional)
        )
    return tuple(types)


@cache
def _numba_type(hint: Any, with_optional: bool, dimensions: int = 1) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _numba_type(arguments[0], with_optional, arguments[-1])
    if NoneType in arguments:
        return _numba_type(arguments[0], True) if with_optional else numba.none
    if origin:  # an array, whose last argument is its type of element or that type's dtype
        (element,) = get_args(arguments[-1]) or arguments[-1:]
        return numba.types.Array(numba.from_dtype(np.dtype(element)), dimensions, "C")
    if issubclass(hint, tuple):
        fields = get_type_hints(hint, include_extras=True).values()
        return numba.types.BaseTuple.from_types([_numba_type(f, True) for f in fields], hint)
    return numba.typeof(hint())


def is_kernel(dispatcher: object) -> bool:
    return isinstance(getattr(dispatcher, "_cache", None), _KernelCache)


def writable_folder() -> Path | None:
    """The one that new kernels go to."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder):
                return folder
    return None


def look_again() -> None:
    """After other processes have added to the cache."""
    _indexes.cache_clear()
    for dispatcher, _ in _KERNELS:
        vars(dispatcher._cache).pop("signatures", None)


def cache_trouble() -> str | None:
    """A note for the user, if a kernel could not be kept."""
    if not any(each._cache.has_failed for each, _ in _KERNELS):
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
