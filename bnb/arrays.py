"""Names for the array types in use."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]

# One entry for each binary: OFF, ON or FREE.
Fixings: TypeAlias = NDArray[np.int8]
OFF, ON, FREE = 0, 1, -1

AnyArray = TypeVar("AnyArray", bound=NDArray[Any])


def read_only(array: AnyArray) -> AnyArray:
    view = array.view()
    view.setflags(write=False)
    return view


def count(fixed: Fixings, value: int) -> int:
    """How many binaries are in this state. On bytes, that is many times quicker than in NumPy."""
    return fixed.tobytes().count(value & 255)


def check_binary(index: int, size: int) -> None:
    if not 0 <= index < size:
        raise ValueError(f"there is no y[{index}]: indices run 0 to {size - 1}")
