"""The settings of a study file: each key's alternatives, and the run that a choice of them is."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from beamtree.bnb.limits import Limits
from beamtree.building.catalog import BUILT_IN
from beamtree.cases.beam_list import beams_in
from beamtree.cases.errors import InputError, shown
from beamtree.cases.limits import check_size
from beamtree.cases.text import as_boolean, as_integer, as_name, as_number, as_path
from beamtree.problem import RULE_KEYS, Problem
from beamtree.strategy import BOUNDINGS, PLUGIN_LISTS, SUBTREES, Strategy
from beamtree.studies.jobs import LIMIT_KEYS, Request

MAX_RUNS = 100_000

_Reader = Callable[[Any, str], object]

_SECONDS = {"s": 1.0, "min": 1 / 60, "h": 1 / 3600}
_PAIRS = ("neighbor", "neighbor_degrees")
_FILES = ("plugin_files", "data_files")
_LISTS = (*PLUGIN_LISTS, "neighbor_sets", "require", "forbid", "start")
_OPTIONAL = (*_PAIRS, "eliminate", "keep_top", "sbrt", "max_intensity", "time_limit", "node_limit")
_SWITCHES = [key.name for key in fields(Strategy) if isinstance(key.default, bool)]


def _word(value: object, what: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{what} must be a name in quotes, not {shown(value)}")
    return value.strip()


# For one value, or one item of a list. Problem reads the plan file's keys itself.
_READERS: dict[str, _Reader] = {
    "max_intensity": as_number,
    "bounding": partial(as_name, names=BOUNDINGS),
    "subtrees": partial(as_name, names=SUBTREES),
    **dict.fromkeys(BUILT_IN, _word),
    **dict.fromkeys(_SWITCHES, as_boolean),
    **dict.fromkeys(("root_rounds", "node_rounds", "seed"), partial(as_integer, lowest=0)),
    "top": as_integer,
    "gap": partial(as_number, units={"%": 100.0}),
    "time_limit": partial(as_number, units=_SECONDS),
    "node_limit": as_integer,
}
KEYS = tuple(dict.fromkeys(("case", *RULE_KEYS, "start", *_FILES, *_READERS)))


def combinations(table: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Every choice of one alternative for each key. Cases change slowest, then Nmax."""
    first = [key for key in ("case", "sbrt", "max_intensity", "max_beams") if key in table]
    axes = {key: _alternatives(key, table[key]) for key in (*first, *table)}
    check_size("runs", prod(map(len, axes.values())), MAX_RUNS)
    return (dict(zip(axes, choice, strict=True)) for choice in product(*axes.values()))


def request_for(name: str, base: Problem, choice: dict[str, Any], home: Path) -> Request:
    """The settings in `choice` override those of the case's plan file."""
    given = {key: _value(key, typed, home) for key, typed in choice.items() if key != "case"}
    problem = replace(base, **{key: given.pop(key) for key in RULE_KEYS if key in given})
    if "max_intensity" in given:
        prescription = replace(base.prescription, max_intensity=given.pop("max_intensity"))
        problem = replace(problem, prescription=prescription)
    try:
        limits = Limits(**{own: given.pop(key) for key, own in LIMIT_KEYS.items() if key in given})
    except ValueError as error:
        raise InputError(str(error)) from None
    if not given.get("plugin_files"):  # a user's class Strong is not the built-in "strong"
        given |= {kind: _as_built_in(kind, given[kind]) for kind in BUILT_IN if kind in given}
    if "start" in given:  # in the order typed, which the keys of stored runs rest on
        given["start"] = beams_in(base.case, given["start"], "start", in_order=False)
    data_files = given.pop("data_files", ())
    return Request(
        name, problem, Strategy(**given), limits, data_files=data_files, chosen=frozenset(given)
    )


def _alternatives(key: str, typed: object) -> list[Any]:
    if not isinstance(typed, list) or key == "data_files":
        return [typed]
    if not typed:
        raise InputError(f'{key} has no values, so nothing would run; "none" switches it off')
    is_flat = not any(_is_none(v) or isinstance(v, list) or len(_items(v)) > 1 for v in typed)
    return [typed] if is_flat and key in (*_PAIRS, "start") else typed


def _value(key: str, typed: object, home: Path) -> Any:
    if key in _FILES:
        paths = typed if isinstance(typed, list) else [typed]
        return tuple(as_path(path, key, home) for path in paths if not _is_none(path))
    read: _Reader = _READERS.get(key, lambda value, _: value)
    if key in _LISTS:
        return tuple(read(item, key) for item in _items(typed) if not _is_none(item))
    if key in _OPTIONAL and _is_none(typed):
        return None
    return read(_items(typed) if key in _PAIRS else typed, key)


def _items(typed: object) -> list[Any]:
    """A list, or its items with commas between them, as on the command line."""
    if isinstance(typed, str):
        return re.split(r",(?![^(]*\))", typed)  # but not between a plug-in's parameters
    return typed if isinstance(typed, list) else [typed]


def _is_none(typed: object) -> bool:
    return typed == [] or (isinstance(typed, str) and typed.strip().casefold() == "none")


def _as_built_in(kind: str, given: Any) -> Any:
    if isinstance(given, tuple):
        return tuple(_as_built_in(kind, name) for name in given)
    with suppress(InputError):  # the catalog has the better message
        return as_name(given.replace("_", "-"), kind, BUILT_IN[kind])
    return given
