"""Puts the search's terms, and users' own text, safely into words. Binaries count from 1."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import TypeAlias, TypeVar

from beamtree.bnb.groups import Count
from beamtree.bnb.rows import Row
from beamtree.bnb.tree import Child, Fixing

T = TypeVar("T")
# Gives the first and last angle of the arc that some binaries fill, or None if they fill none.
ArcFinder: TypeAlias = Callable[[Sequence[int]], tuple[float, float] | None]

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def escaped(text: str) -> str:
    """One line that a terminal or an XML file takes: control characters are spelled out."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def spreadsheet_cell(value: T) -> T | str:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe."""
    if not isinstance(value, str):
        return value
    text = escaped(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def numbers_text(indices: Iterable[int]) -> str:
    return ", ".join(str(index + 1) for index in indices)


def ranges_text(indices: Iterable[int]) -> str:
    """Such as `1–4 7 8`."""
    words: list[str] = []
    for _, pairs in groupby(enumerate(sorted(indices)), key=lambda pair: pair[1] - pair[0]):
        run = [str(index + 1) for _, index in pairs]
        words += [f"{run[0]}–{run[-1]}"] if len(run) > 2 else run
    return " ".join(words)


def row_text(row: Row, most_terms: int | None = None) -> str:
    """Such as `y1 + 2 y4 - 0.5 x7 <= 1`."""
    terms = [_term(value, f"y{index + 1}") for index, value in row.y.items()]
    terms += [_term(value, f"x{index + 1}") for index, value in row.x.items()]
    if most_terms is not None and len(terms) > most_terms:
        terms[most_terms:] = [f"+ ... ({len(terms)} terms)"]
    total = " ".join(terms).removeprefix("+ ") or "0"
    if row.lower == row.upper:
        return f"{total} = {row.upper:g}"
    if math.isinf(row.upper):
        return f"{total} >= {row.lower:g}"
    lower = "" if math.isinf(row.lower) else f"{row.lower:g} <= "
    return f"{lower}{total} <= {row.upper:g}"


def branch_text(child: Child | None, arc_of: ArcFinder | None = None) -> str:
    """Such as `y3=1, y5=0`, or `2 beams in 40°–98°, 1 in 100°–140°`. Empty for the root."""
    if child is None:
        return ""
    emptied = {index for part in child.counts if not part.at_most for index in part.binaries}
    on = [f"y{index + 1}=1" for index in child.on]
    off = [f"y{index + 1}=0" for index in child.off if index not in emptied]
    counts = [counts_text(child.counts, arc_of)] if child.counts else []
    return ", ".join([*on, *off, *map(row_text, child.rows), *counts])


def counts_text(counts: Iterable[Count], arc_of: ArcFinder | None = None) -> str:
    """Each part by its angles if it fills an arc, or else by numbers, as in `1 of beams 3–7 9`."""
    texts: list[str] = []
    for binaries, at_most in counts:
        if arc := arc_of and arc_of(binaries):
            first, last = arc
            where = f"at {first:g}°" if first == last else f"in {first:g}°–{last:g}°"
            noun = "" if texts else " beams" if at_most > 1 else " beam"
            texts.append(f"{at_most}{noun} {where}" if at_most else f"no beam {where}")
        elif len(binaries) == 1:
            texts.append(f"{'' if at_most else 'not '}beam {binaries[0] + 1}")
        else:
            texts.append(f"{at_most or 'none'} of beams {ranges_text(binaries)}")
    return ", ".join(texts)


def fixings_text(fixings: Iterable[Fixing]) -> str:
    """Such as `y2=0 y7=0 (reduced-cost); y1=1 (rows)`."""
    return "; ".join(
        " ".join([f"y{binary + 1}={value}" for binary, value, _ in run]) + f" ({escaped(reason)})"
        for reason, run in groupby(fixings, key=lambda fixing: fixing.reason)
    )


def _term(value: float, name: str) -> str:
    size = "" if abs(value) == 1 else f"{abs(value):g} "
    return f"{'-' if value < 0 else '+'} {size}{name}"
