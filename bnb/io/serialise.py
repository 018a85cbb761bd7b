"""Rows, cuts, children and fixings as JSON-able data, and back.

`first` is the number that the data gives to index 0: 1 in files that people read. Data of the
wrong shape raises one of MALFORMED.
"""

import math
import operator
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

from beamtree.bnb.arrays import OFF, ON
from beamtree.bnb.groups import Count
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.tree import Child, Fixing

Json: TypeAlias = dict[str, Any]

MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def number_to_json(value: float) -> float | str:
    """JSON has no infinity, so it becomes a word. `float` reads either back."""
    return value if math.isfinite(value) else str(value)


def row_to_json(row: Row, first: int = 0) -> Json:
    """A row, or a cut. What is empty or infinite is left out."""
    data: Json = {}
    for key, (at, by) in (("y", row.y_terms), ("x", row.x_terms)):
        if len(at):
            data[key] = dict(zip(map(str, (at + first).tolist()), by.tolist(), strict=True))
    for key, limit in (("lower", row.lower), ("upper", row.upper)):
        if math.isfinite(limit):
            data[key] = limit
    if isinstance(row, Cut):
        data.update(valid=bool(row.valid), local=bool(row.local), name=str(row.name))
    return data


def row_from_json(data: Json, first: int = 0) -> Row:
    """A Cut if it was one, else a Row."""
    return cut_from_json(data, first) if "valid" in data else Row(**_row_fields(data, first))


def cut_from_json(data: Json, first: int = 0) -> Cut:
    return Cut(
        **_row_fields(data, first),
        valid=bool(data["valid"]),
        local=bool(data["local"]),
        name=str(data["name"]),
    )


def child_to_json(child: Child, first: int = 0) -> Json:
    data: Json = {}
    if child.on:
        data["on"] = [index + first for index in child.on]
    if child.off:
        data["off"] = [index + first for index in child.off]
    if child.rows:
        data["rows"] = [row_to_json(row, first) for row in child.rows]
    if child.counts:
        data["counts"] = [
            {"of": [index + first for index in binaries], "at_most": at_most}
            for binaries, at_most in child.counts
        ]
    return data


def child_from_json(data: Json, first: int = 0) -> Child:
    return Child(
        [number - first for number in data.get("on", ())],
        [number - first for number in data.get("off", ())],
        [row_from_json(row, first) for row in data.get("rows", ())],
        [_count_from_json(count, first) for count in data.get("counts", ())],
    )


def _count_from_json(data: Json, first: int) -> Count:
    binaries = tuple([operator.index(number) - first for number in data["of"]])
    return Count(binaries, operator.index(data["at_most"]))


def fixings_to_json(fixings: Iterable[Fixing], first: int = 0) -> list[Json]:
    """In order, as runs that share a reason and a value: {"reason": ..., "on" or "off": [...]}."""
    runs: list[Json] = []
    numbers: list[int] = []
    run_value = run_reason = None
    for binary, value, reason in fixings:
        if value != run_value or reason != run_reason:
            run_value, run_reason, numbers = value, reason, []
            runs.append({"reason": reason, "on" if value == ON else "off": numbers})
        numbers.append(binary + first)
    return runs


def fixings_from_json(runs: Iterable[Json], first: int = 0) -> tuple[Fixing, ...]:
    fixings: list[Fixing] = []
    for run in runs:
        value, numbers = (ON, run["on"]) if "on" in run else (OFF, run["off"])
        reason = str(run["reason"])
        fixings += [_shared_fixing(number - first, value, reason) for number in numbers]
    return tuple(fixings)


@lru_cache(maxsize=4096)
def _shared_fixing(binary: int, value: int, reason: str) -> Fixing:
    """A large tree repeats a few hundred fixings millions of times."""
    return Fixing(operator.index(binary), value, reason)


def _row_fields(data: Json, first: int) -> dict[str, Any]:
    return {
        "y": _terms(data.get("y", {}), first),
        "x": _terms(data.get("x", {}), first),
        "lower": data.get("lower", -math.inf),
        "upper": data.get("upper", math.inf),
    }


def _terms(terms: Mapping[str, float], first: int) -> dict[int, float]:
    return {int(number) - first: value for number, value in terms.items()}
