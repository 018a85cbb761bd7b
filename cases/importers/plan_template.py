"""The commented plan file that an import writes beside its case."""

import json
import textwrap
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

from cases.importers.aims import ceilings
from cases.importers.assembly import Imported, printable
from cases.plan_file import FORMAT
from cases.prescription import Goal

_TRANSLATION = (
    "beamtree's terms are linear, so check the limits below against the source's, which stand "
    "above each. Constraints are kept. A squared objective on a target becomes its min_dose, and "
    "one on overdose becomes a linear penalty with the same weight."
)
_NO_TARGET = (
    "The source prescribes no dose. Give the target { min_dose = 60, max_dose = 66 } or the like, "
    "and each organ a max_dose and a weight."
)
_GUIDE = (
    "Doses are in Gy over the whole course, and weight is on a structure's mean dose. A structure "
    "plays no part while its line starts with #."
)


def plan_template(imported: Imported, case_file: str) -> str:
    """TOML that lists every structure, and solves as it stands if the source has a target."""
    goals = imported.goals
    has_target = any(goal.is_target for goal in goals.values())
    lines = [
        *_comment(f"Imported from {imported.format}: {imported.case.name}"),
        *(line for note in imported.notes for line in _comment(note)),
        "",
        f"format = {FORMAT}",
        f"case = {_quoted(case_file)}",
        "# max_beams = 5",
        "# max_intensity = 100  # in the source's units; a tight bound makes the search faster",
        "",
        *_comment(_TRANSLATION if has_target else _NO_TARGET),
        *_comment(_GUIDE),
        "[structures]",
    ]
    added = ceilings(imported.case, goals)
    for name in imported.case.structures:
        lines += ["", *_entry(imported, name, added.get(name))]
    return "\n".join(lines) + "\n"


def _entry(imported: Imported, name: str, ceiling: float | None) -> Iterator[str]:
    yield f"# {len(imported.case.structures[name].voxels):,} voxels"
    for aim in imported.aims.get(name, ()):
        yield from _comment(f"{imported.format}: {aim}")
    goal = imported.goals.get(name)
    if ceiling is not None:
        yield "# This max_dose is not the source's. It is here to bound the intensities."
        goal = replace(goal or Goal(), max_dose=ceiling)
    if goal is None:
        yield f"# {_quoted(name)} = {{ weight = 1 }}"
    else:
        defaults = asdict(Goal())
        terms = {key: value for key, value in asdict(goal).items() if value != defaults[key]}
        yield f"{_quoted(name)} = {_inline(terms)}"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    return f"{value:.12g}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # for printable text, JSON's string is TOML's


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 100, initial_indent="# ", subsequent_indent="# ")
