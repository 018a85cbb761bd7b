"""Checks that turn what a caller gave into plain numbers and arrays, or say what is wrong."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.errors import InputError, shown
from beamtree.cases.limits import MAX_WEIGHT


def settle(frozen: object, **fields: object) -> None:
    """Store checked values in a frozen dataclass, from its `__post_init__`."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def real(value: object, what: str, *, lowest: float = 0.0, finite: bool = True) -> float:
    """One number of at least `lowest`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{what} must be a number, not {shown(value)}")
    try:
        number = float(value)
    except OverflowError:
        raise InputError(f"{what} is too large") from None
    if math.isnan(number):
        raise InputError(f"{what} must be a number, not NaN")
    if number < lowest:
        rule = "must not be negative" if lowest == 0 else f"must be at least {lowest:g}"
        raise InputError(f"{what} {rule}, but is {number:g}")
    if finite and math.isinf(number):
        raise InputError(f"{what} must be finite")
    return number


def as_weight(value: object, what: str) -> float:
    """A term's weight in the objective."""
    if (number := real(value, what)) > MAX_WEIGHT:
        raise InputError(
            f"{what} must be at most {MAX_WEIGHT:g}, but is {number:g}. Only the ratios of the "
            "weights matter, so scale them all down"
        )
    return number


def whole(value: object, what: str, *, lowest: int = 1) -> int:
    """One whole number of at least `lowest`."""
    number = real(value, what, lowest=lowest)
    if not number.is_integer():
        raise InputError(f"{what} must be a whole number, not {number:g}")
    return int(value if isinstance(value, Integral) else number)


def numeric(values: object, what: str) -> NDArray[Any]:
    """An array of real numbers or booleans, in its own type and shape."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a regular array of numbers") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {array.dtype.name}")
    return array


def reals(values: object, what: str, *, lowest: float = 0.0, finite: bool = True) -> Floats:
    """A vector of numbers of at least `lowest`."""
    array = _vector(values, what)
    if array.size:  # NaN, if there is one, comes out as both extremes
        real(float(array.min()), what, lowest=lowest, finite=finite)
        real(float(array.max()), what, lowest=lowest, finite=finite)
    return array.astype(np.float64, copy=False)


def one_or_many(
    value: object, what: str, *, lowest: float = 0.0, finite: bool = True
) -> float | Floats:
    """One number, or a vector of them."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    many = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return (reals if many else real)(value, what, lowest=lowest, finite=finite)


def points(values: object, what: str, shape: tuple[int, int]) -> Floats:
    """A table of finite coordinates."""
    array = numeric(values, what)
    if array.shape != shape:
        raise InputError(f"{what} must have shape {shape}, not {array.shape}")
    return reals(array.ravel(), what, lowest=-math.inf).reshape(shape)


def indices(values: object, what: str, count: int) -> Ints:
    """A vector of indices into `count` things."""
    check_indices(array := _vector(values, what), what, count)
    return array.astype(np.intp, copy=False)


def check_indices(array: NDArray[Any], what: str, count: int) -> None:
    if array.dtype.kind == "b" or (array.dtype.kind == "f" and (array != np.floor(array)).any()):
        raise InputError(f"{what} must hold whole numbers")
    for extreme in (array.min().item(), array.max().item()) if array.size else ():
        if not 0 <= extreme < count:
            raise InputError(f"{what}: index {extreme} is out of range (0 to {count - 1:,})")


def check_length(values: NDArray[Any], what: str, count: int, things: str) -> None:
    if len(values) != count:
        raise InputError(f"{what} has {len(values):,} values for {count:,} {things}")


def check_distinct(values: Ints, what: str) -> None:
    ordered = np.sort(values)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        raise InputError(f"{what} {repeated[0]} is repeated")


def _vector(values: object, what: str) -> NDArray[Any]:
    array = numeric(values, what)
    if array.ndim != 1:
        raise InputError(f"{what} must be a flat list, not an array of shape {array.shape}")
    return array
