"""A prescription as plain data, in the one shape that plan files and stored results share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from cases.errors import InputError, naming, shown
from cases.files import check_format
from cases.prescription import Goal, LinearRow, Penalty, Prescription, TailLimit
from cases.text import GRAY, PERCENT, as_list, as_number, as_table

FORMAT = 1

_T = TypeVar("_T")
_Reader: TypeAlias = Callable[[Any, str], Any]  # from a value and its key


def prescription_to_dict(prescription: Prescription) -> dict[str, Any]:
    """Strict JSON data. Defaults are left out, and infinity in an array is "inf"."""
    return {"format": FORMAT, **_to_data(prescription)}


def prescription_from_dict(data: object) -> Prescription:
    """The inverse of `prescription_to_dict`, which also reads a plan file's keys."""
    table = dict(as_table(data, "a prescription"))
    check_format(table.pop("format", FORMAT), FORMAT)
    return _build(Prescription, table)


def _to_data(value: Any) -> Any:
    if is_dataclass(value):
        values = [(field, getattr(value, field.name)) for field in fields(value)]
        return {
            field.name: _to_data(item)
            for field, item in values
            if isinstance(item, np.ndarray) or item != field.default
        }
    if isinstance(value, Mapping):
        return {name: _to_data(item) for name, item in value.items()}
    if isinstance(value, np.ndarray):
        return [item if math.isfinite(item) else str(item) for item in value.tolist()]
    return [_to_data(item) for item in value] if isinstance(value, tuple) else value


def _build(kind: type[_T], value: object) -> _T:
    readers = _READERS[kind]
    table = as_table(value, "it", readers)
    for field in fields(kind):  # type: ignore[arg-type]
        if field.default is MISSING and field.name not in table:
            raise InputError(f"the key {field.name!r} is missing")
    return kind(**{key: readers[key](item, key) for key, item in table.items()})


def _one(kind: type[_T], value: object, what: str) -> _T:
    with naming(what):
        return _build(kind, value)


def _many(kind: type[_T], value: object, what: str) -> list[_T]:
    items = [value] if isinstance(value, dict) else as_list(value, what)
    return [_one(kind, item, what) for item in items]


def _goals(value: object, what: str) -> dict[str, Goal]:
    table = as_table(value, what)
    return {name: _one(Goal, goal, f"structure {shown(name)}") for name, goal in table.items()}


def _numbers(value: object, what: str, units: Mapping[str, float] | None = None) -> object:
    if isinstance(value, list):
        return [as_number(item, what, units) for item in value]
    return as_number(value, what, units)


_dose = partial(as_number, units=GRAY)
_READERS: dict[type, dict[str, _Reader]] = {
    Penalty: {"dose": _dose, "weight": as_number},
    TailLimit: {"percent": partial(as_number, units=PERCENT), "dose": _dose},
    Goal: {
        "min_dose": partial(_numbers, units=GRAY),
        "max_dose": partial(_numbers, units=GRAY),
        "weight": as_number,
        "min_mean_dose": _dose,
        "max_mean_dose": _dose,
        "max_dose_weight": as_number,
        "underdose": partial(_one, Penalty),
        "overdose": partial(_one, Penalty),
        "hot_tails": partial(_many, TailLimit),
        "cold_tails": partial(_many, TailLimit),
    },
    LinearRow: {
        "coefficients": _numbers,
        "lower": as_number,
        "upper": as_number,
        "name": lambda value, _: value,
    },
    Prescription: {
        "structures": _goals,
        "max_intensity": _numbers,
        "rows": partial(_many, LinearRow),
        "cost": _numbers,
    },
}
