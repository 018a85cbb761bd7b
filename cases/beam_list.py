"""Beams as people name them: by number from 1, as in 1,4,10-20, or by angle, as in 150°-210°."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError, shown
from beamtree.cases.limits import MAX_BEAMS
from beamtree.cases.text import as_integer, plain

_NEAR = 0.5  # degrees: a typed angle may be rounded
_PRINTED = 0.051  # degrees: tables give one decimal, and an arc includes the ends that they show
_MARKS = str.maketrans(dict.fromkeys("º˚", "°") | dict.fromkeys("\u2013\u2014\u2212", "-"))
_ANGLE = r"(-?[0-9]{1,3}(?:\.[0-9]+)?)"
_ARC = re.compile(rf"{_ANGLE}(?:°?-{_ANGLE})?°(?:/{_ANGLE}°?)?")
_NUMBERS = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")


def beam_list(text: str, flag: str) -> list[int]:
    """The numbers in the text, in order, where there is no case yet to give angles a meaning."""
    if has_angles(text):
        raise InputError(f"{flag} takes beams by number, as in 1,4,10-20, not {shown(text)}")
    return sorted({number for part in _parts(text) for number in _numbers(part, flag)})


def has_angles(text: str) -> bool:
    return "°" in _tidy(text)


def typed_beams(given: object, what: str) -> tuple[Any, ...]:
    """Numbers, and text for each angle or arc. `given` is a text or a number, or a list of them."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
    found: list[int | str] = []
    for item in given if is_list else [given]:  # type: ignore[attr-defined]
        if not isinstance(item, str):
            found.append(as_integer(item, f"a beam number in {what}"))
        elif plain(item) != "none":
            found += _typed(item, what)
    return tuple(found)


def beams_in(case: Case, given: object, what: str, in_order: bool = True) -> tuple[int, ...]:
    """The numbers of the case's beams that are meant, each once."""
    numbers: list[int] = []
    for item in typed_beams(given, what):
        numbers += _at_angles(case, item, what) if isinstance(item, str) else [item]
    if (last := max(numbers, default=0)) > case.beam_count:
        raise InputError(f"{what} names beam {last}; the beams are 1 to {case.beam_count}")
    return tuple(sorted(set(numbers)) if in_order else dict.fromkeys(numbers))


def opposed_pairs(case: Case, degrees: float) -> list[tuple[int, int]]:
    """The beams, indexed from 0, whose directions are within `degrees` of opposite."""
    directions, most = case.beam_directions, -np.cos(np.radians(degrees + _PRINTED))
    return [
        (first, int(second))
        for first, direction in enumerate(directions)
        for second in np.flatnonzero(directions @ direction <= most)
        if first < second
    ]


def _tidy(text: str) -> str:
    text = re.sub(r" ?(?:°|deg(?:rees?)?\b)", "°", plain(text.translate(_MARKS)))
    return re.sub(r" ?/ ?", "/", re.sub(r" - |(?<=[0-9°])- | to ", "-", text))


def _parts(text: str) -> list[str]:
    return re.sub("[,;]", " ", _tidy(text)).split() or [text]


def _typed(text: str, what: str) -> list[int | str]:
    parts = _parts(text)
    is_arc = ["°" in part for part in parts]
    if parts[1:] and is_arc[-1] and not is_arc[-2] and "-" not in parts[-1][1:] + parts[-2]:
        raise InputError(
            f"{what} {shown(text)} is ambiguous: give each angle its °, and put beam numbers last"
        )
    found: list[int | str] = []
    for part in parts:
        found += [part] if _ARC.fullmatch(part) else _numbers(part, what)
    return found


def _numbers(part: str, what: str) -> range:
    match = _NUMBERS.fullmatch(part)
    first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
    if not 1 <= first <= last <= MAX_BEAMS:
        raise InputError(
            f"{what} takes numbers from 1, as in 1,4,10-20, or angles, as in 90°,150°-210°, "
            f"not {shown(part)}"
        )
    return range(first, last + 1)


def _at_angles(case: Case, part: str, what: str) -> list[int]:
    """An arc runs from its first angle up to its second, through 360° if need be."""
    match = _ARC.fullmatch(part)
    assert match
    first, last, couch = (None if text is None else float(text) for text in match.groups())
    assert first is not None
    if any(abs(angle or 0) > 360 for angle in (first, last, couch)):
        raise InputError(f"{what} {shown(part)}: an angle is at most 360°")
    away = _apart(case.beam_gantry, first)
    is_level = _apart(case.beam_couch, couch) <= _NEAR if couch is not None else away >= 0
    if last is None:
        is_meant = is_level & (away <= min(_NEAR, away[is_level].min(initial=360) + 1e-6))
    else:
        width = 360.0 if last - first >= 360 else (last - first) % 360
        is_meant = is_level & ((case.beam_gantry - first + _PRINTED) % 360 <= width + 2 * _PRINTED)
    numbers: list[int] = (np.flatnonzero(is_meant) + 1).tolist()
    if not numbers:
        near = int(np.argmin(away + 360 * ~is_level))
        raise InputError(
            f"{what}: there is no beam at {part}; the nearest is beam {near + 1}, at "
            f"{_place(case, near)}"
        )
    if last is None and numbers[1:]:
        options = " or ".join(_place(case, number - 1) for number in numbers[:2])
        raise InputError(f"{what}: {part} is ambiguous, so add the couch's angle, as in {options}")
    return numbers


def _apart(angles: Floats, angle: float) -> Floats:
    return np.abs((angles - angle + 180) % 360 - 180)


def _place(case: Case, beam: int) -> str:
    couch = f"/{case.beam_couch[beam]:.4g}°" if case.beam_couch.any() else ""
    return f"{case.beam_gantry[beam]:.4g}°{couch}"
