"""A prescription as plain data, in the one shape that plan files and stored results share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar, get_args

import numpy as np
from scipy import sparse

from beamtree.cases.departures import MEASURES, Departure
from beamtree.cases.errors import InputError, naming, shown
from beamtree.cases.files import check_format
from beamtree.cases.matrix import rows_from_arrays
from beamtree.cases.measures import FIELDS, EudLimit, EudPenalty, ExcessLimit, TailPenalty
from beamtree.cases.penalties import KINDS
from beamtree.cases.prescription import Goal, LinearRow, Penalty, Prescription, Robust, TailLimit
from beamtree.cases.text import GRAY, PERCENT, as_boolean, as_name, as_number, as_table

FORMAT = 1
SPARSE_KEYS = ("data", "indices", "indptr", "shape")  # of a matrix, by rows

_T = TypeVar("_T")
_Reader: TypeAlias = Callable[[Any, str], Any]  # from a value and its key


def prescription_to_dict(prescription: Prescription) -> dict[str, Any]:
    """Strict JSON data. Defaults are left out, and infinity in an array is "inf"."""
    return {"format": FORMAT, **to_data(prescription)}


def prescription_from_dict(data: object) -> Prescription:
    """The inverse of `prescription_to_dict`, which also reads a plan file's keys."""
    table = dict(as_table(data, "a prescription"))
    check_format(table.pop("format", FORMAT), FORMAT)
    return _build(Prescription, table)


def _listed(array: Any) -> object:
    if sparse.issparse(array):
        return {key: np.asarray(getattr(array, key)).tolist() for key in SPARSE_KEYS}
    return [item if math.isfinite(item) else str(item) for item in array.tolist()]


def to_data(value: Any, array_data: Callable[[Any], object] = _listed) -> Any:
    """Any part of a prescription, in that form. `array_data` gives that of an array or matrix."""
    if is_dataclass(value):
        values = [(field, getattr(value, field.name)) for field in fields(value)]
        return {
            field.name: to_data(item, array_data)
            for field, item in values
            if hasattr(item, "shape") or item != field.default
        }
    if isinstance(value, Mapping):
        return {name: to_data(item, array_data) for name, item in value.items()}
    if sparse.issparse(value) or isinstance(value, np.ndarray):
        return array_data(value)
    return [to_data(item, array_data) for item in value] if isinstance(value, tuple) else value


def _build(kind: type[_T], value: object) -> _T:
    readers = _READERS[kind]
    table = as_table(value, "it", readers)
    for key in _required(kind):
        if key not in table:
            raise InputError(f"the key {key!r} is missing")
    return kind(**{key: readers[key](item, key) for key, item in table.items()})


def _required(kind: Any) -> list[str]:
    return [field.name for field in fields(kind) if field.default is MISSING]


def _one(kind: type[_T], value: object, what: str) -> _T:
    with naming(what):
        return _build(kind, value)


def _many(kind: type[_T], value: object, what: str) -> list[_T]:
    if not isinstance(value, dict | list | tuple):
        keys = ", ".join(f"{key} = ..." for key in _required(kind))
        raise InputError(f"{what} must be {{ {keys} }}, or a list of those, not {shown(value)}")
    items = [value] if isinstance(value, dict) else value
    names = [what] if len(items) == 1 else [f"{what} {n + 1}" for n in range(len(items))]
    return [_one(kind, item, name) for item, name in zip(items, names, strict=True)]


def _goals(value: object, what: str) -> dict[str, Goal]:
    table = as_table(value, what)
    return {name: _one(Goal, goal, f"structure {shown(name)}") for name, goal in table.items()}


def _numbers(value: object, what: str, units: Mapping[str, float] | None = None) -> object:
    if isinstance(value, list):
        return [as_number(item, what, units) for item in value]
    return value if isinstance(value, np.ndarray) else as_number(value, what, units)


def _as_it_is(value: object, what: str) -> object:
    return value


def _coefficients(value: object, what: str) -> object:
    if isinstance(value, dict):
        if missing := set(SPARSE_KEYS) - set(as_table(value, what, SPARSE_KEYS)):
            raise InputError(f"{what}: the key {min(missing)!r} is missing")
        data, columns, starts, shape = (value[key] for key in SPARSE_KEYS)
        return rows_from_arrays(data, columns, starts, shape, what)
    if isinstance(value, list) and value and isinstance(value[0], list):
        return [_numbers(row, what) for row in value]
    return _numbers(value, what)


_dose = partial(as_number, units=GRAY)
_penalties = dict.fromkeys(KINDS, partial(_many, Penalty))
_READERS: dict[type, dict[str, _Reader]] = {
    Penalty: {"dose": partial(_numbers, units=GRAY), "weight": as_number, "by_volume": as_boolean},
    TailLimit: {"percent": partial(as_number, units=PERCENT), "dose": _dose},
    TailPenalty: {"percent": partial(as_number, units=PERCENT), "dose": _dose, "weight": as_number},
    EudLimit: {"exponent": as_number, "dose": _dose},
    EudPenalty: {"exponent": as_number, "dose": _dose, "weight": as_number},
    ExcessLimit: {"dose": _dose, "mean": _dose},
    Goal: {
        "min_dose": partial(_numbers, units=GRAY),
        "max_dose": partial(_numbers, units=GRAY),
        "weight": as_number,
        "min_mean_dose": _dose,
        "max_mean_dose": _dose,
        "max_dose_weight": as_number,
        "min_dose_weight": as_number,
        **_penalties,
        **{f"mean_{kind}": read for kind, read in _penalties.items()},
        **{key: partial(_many, field.holds) for key, field in FIELDS.items()},
        "limits": _as_it_is,
        "goals": _as_it_is,
        "prescribed_dose": _dose,
        "robust": partial(as_name, names=get_args(Robust)),
    },
    LinearRow: {
        "coefficients": _coefficients,
        "lower": _numbers,
        "upper": _numbers,
        **_penalties,
        "peak": partial(_one, Penalty),
        "name": _as_it_is,
    },
    Departure: {
        **dict.fromkeys(("term", "structure", "stand_in", "row"), _as_it_is),
        "measure": partial(as_name, names=MEASURES),
        **dict.fromkeys(("weight", "lower", "upper"), as_number),
        **dict.fromkeys(("parameters", "offset"), _numbers),
        "by_volume": as_boolean,
    },
    Prescription: {
        "structures": _goals,
        "max_intensity": _numbers,
        "rows": partial(_many, LinearRow),
        "cost": _numbers,
        "constant": as_number,
        "prescribed_dose": _dose,
        "departures": partial(_many, Departure),
    },
}
