"""Puts the search's terms, and users' own text, safely into words. Binaries count from 1."""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import TypeVar

from beamtree.bnb.rows import Row
from beamtree.bnb.tree import Child, Fixing

T = TypeVar("T")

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


def branch_text(child: Child | None) -> str:
    """Such as `y3=1, y5=0`. Empty for the root."""
    if child is None:
        return ""
    on = [f"y{index + 1}=1" for index in child.on]
    off = [f"y{index + 1}=0" for index in child.off]
    return ", ".join([*on, *off, *map(row_text, child.rows)])


def fixings_text(fixings: Iterable[Fixing]) -> str:
    """Such as `y2=0 y7=0 (reduced-cost); y1=1 (rows)`."""
    return "; ".join(
        " ".join([f"y{binary + 1}={value}" for binary, value, _ in run]) + f" ({escaped(reason)})"
        for reason, run in groupby(fixings, key=lambda fixing: fixing.reason)
    )


def _term(value: float, name: str) -> str:
    size = "" if abs(value) == 1 else f"{abs(value):g} "
    return f"{'-' if value < 0 else '+'} {size}{name}"
