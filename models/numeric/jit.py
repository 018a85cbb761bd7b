"""Compilation of the inner loops.

numba notices a change to a kernel's own file only. After editing one that another file calls,
delete the cache: the *.nbi files under models/.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and keep the result on disk where that is possible."""
    try:
        return cast(Function, numba.njit(function, cache=True, **_OPTIONS))
    except RuntimeError:  # no writable folder for the cache
        return cast(Function, numba.njit(function, **_OPTIONS))


def inner_kernel(function: Function) -> Function:
    """For a function that only kernels call. It compiles sooner, and is cached within them."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))
