"""The search settings that may stand in a plan file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from beamtree.cases.beam_list import beams_in, typed_beams
from beamtree.cases.case import Case
from beamtree.cases.checks import real, settle
from beamtree.cases.errors import InputError, shown
from beamtree.cases.text import (
    DEGREES,
    PERCENT,
    as_boolean,
    as_integer,
    as_list,
    as_name,
    as_number,
    as_table,
    plain,
)

OPPOSED_DEGREES = 10.0  # what `no_opposed = true` means


@dataclass(frozen=True)
class NeighborSet:
    """At most `limit` of these beams, numbered from 1, may be used."""

    beams: tuple[int, ...]  # or text with angles, until a Problem has read it
    limit: int

    def __post_init__(self) -> None:
        listed, beams = self.beams, typed_beams(self.beams, "a neighbor set")
        if not beams or len(set(beams)) < len(beams):
            raise InputError(f"a neighbor set needs distinct beams, not {shown(listed)}")
        settle(self, beams=beams, limit=as_integer(self.limit, "a neighbor set's limit", lowest=0))


@dataclass(frozen=True)
class PlanSettings:
    """Each is None where the file does not give it. Values may be given as typed in a file."""

    max_beams: int | None = None
    neighbor: tuple[int, int] | None = None  # S, T
    neighbor_degrees: tuple[float, int] | None = None  # D, T
    neighbor_sets: tuple[NeighborSet, ...] | None = None
    neighbor_mode: Literal["rows", "prune", "lazy"] | None = None
    close_cycle: bool | None = None
    eliminate: float | Literal["unused"] | None = None  # ε, in percent
    keep_top: int | None = None
    elimination_mode: Literal["restrict", "seed"] | None = None
    sbrt: float | Literal["auto"] | None = None  # λ̄
    require: Sequence[int] | None = None  # these two may hold text with angles, until `on`
    forbid: Sequence[int] | None = None
    no_opposed: float | bool | None = None  # in degrees from opposite

    def __post_init__(self) -> None:
        for key, read in _READERS.items():
            if (value := getattr(self, key)) is not None:
                settle(self, **{key: read(value, key)})

    def on(self, case: Case) -> "PlanSettings":
        """With all beams as numbers. Raises InputError for one that the case lacks."""
        found: dict[str, Any] = {
            key: beams_in(case, beams, key)
            for key in ("require", "forbid")
            if (beams := getattr(self, key)) is not None
        }
        if self.neighbor_sets:
            found["neighbor_sets"] = [
                NeighborSet(beams_in(case, each.beams, "neighbor_sets", in_order=False), each.limit)
                for each in self.neighbor_sets
            ]
        return replace(self, **found)


def _pair(value: object, what: str, form: str) -> list[object]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{what} must be two numbers, {form}, not {shown(value)}")
    return list(value)


def _neighbor(value: object, what: str) -> tuple[int, int]:
    size, limit = _pair(value, what, "[S, T]")
    return as_integer(size, f"S of {what}", lowest=2), as_integer(limit, f"T of {what}")


def _neighbor_degrees(value: object, what: str) -> tuple[float, int]:
    angle, limit = _pair(value, what, "[D, T]")
    degrees = real(as_number(angle, f"D of {what}", DEGREES), f"D of {what}")
    return degrees, as_integer(limit, f"T of {what}")


def _neighbor_set(value: object) -> NeighborSet:
    if isinstance(value, NeighborSet):
        return value
    table = as_table(value, "a neighbor set", ("beams", "limit"))
    if len(table) < 2:
        raise InputError("a neighbor set needs both beams and limit")
    return NeighborSet(**table)


def _is_word(value: object) -> bool:
    return isinstance(value, str) and value.strip().isalpha()


def _eliminate(value: object, what: str) -> float | str:
    if _is_word(value):
        return as_name(value, f"value of {what}", ["unused"])
    if (percent := real(as_number(value, what, PERCENT), what)) > 100:
        raise InputError(f"{what} is a percentage, at most 100, not {percent:g}")
    return percent


def _sbrt(value: object, what: str) -> float | str:
    if _is_word(value):
        return as_name(value, f"value of {what}", ["auto"])
    return real(as_number(value, what), what)


def _no_opposed(value: object, what: str) -> float | None:
    if isinstance(value, bool) or _is_word(value):
        is_none = isinstance(value, str) and plain(value) == "none"
        return OPPOSED_DEGREES if not is_none and as_boolean(value, what) else None
    if (degrees := real(as_number(value, what, DEGREES), what)) >= 90:
        raise InputError(f"{what} is the angle from opposite, so it is under 90°, not {degrees:g}°")
    return degrees


_READERS: dict[str, Callable[[object, str], object]] = {
    "max_beams": as_integer,
    "neighbor": _neighbor,
    "neighbor_degrees": _neighbor_degrees,
    "neighbor_sets": lambda value, what: tuple(map(_neighbor_set, as_list(value, what))),
    "neighbor_mode": partial(as_name, names=["rows", "prune", "lazy"]),
    "close_cycle": as_boolean,
    "eliminate": _eliminate,
    "keep_top": as_integer,
    "elimination_mode": partial(as_name, names=["restrict", "seed"]),
    "sbrt": _sbrt,
    "require": typed_beams,
    "forbid": typed_beams,
    "no_opposed": _no_opposed,
}
