"""The commented plan file that an import writes beside its case."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy import sparse

from beamtree.cases.importers.assembly import Imported, printable
from beamtree.cases.plan_file import FORMAT
from beamtree.cases.prescription_data import SPARSE_KEYS, to_data

_LONGEST_LIST = 12  # a longer one goes into the file of arrays
_GUIDE = (
    "Doses are in Gy over the whole course. The source's terms stand above the lines made from "
    "them. A structure plays no part while its line starts with #."
)
_FILL_IN = (
    'Give the target limits = ["D95% >= 60 Gy", "Dmax <= 66 Gy"] or the like, and each organ a '
    'weight on its mean dose and limits such as ["V50Gy <= 25%"]. Every plan keeps the limits, and '
    "goals, which are written alike, are only scored."
)
_ROBUST = (
    'A structure with robust keeps its limits in every scenario. Its costs are the "expected" '
    'ones, or those of the "worst" scenario. Without that key, only its nominal dose counts.'
)
_DEPARTURES = (
    "These terms of the source were replaced or left out. They play no part in the search, but "
    "every result lists them, with their values where those can be computed."
)


def arrays_file(case_file: str) -> str:
    """The name of the file for the arrays that are too long for the plan file."""
    return f"{PurePath(case_file).stem}.terms.npz"


def likeness(imported: Imported) -> str:
    """How near the plan file is to the source's problem."""
    count = len(imported.departures)
    if not imported.has_target:
        if count:
            return "None of the source's terms that could be stated asks for dose."
        return "The source prescribes no dose."
    if not count:
        return "Every term of the source is stated as it is."
    some = "1 term of the source was" if count == 1 else f"{count} terms of the source were"
    return f"{some} replaced or left out, so this is not quite its problem."


def plan_template(
    imported: Imported, case_file: str, scenario_files: Sequence[str] = ()
) -> tuple[str, dict[str, Any]]:
    """TOML that lists every structure, and the arrays that it expects in `arrays_file`."""
    arrays: dict[str, Any] = {}

    def aside(array: Any) -> object:
        name = f"array_{len(arrays) + 1}"
        if sparse.issparse(array):
            arrays.update({f"{name}_{key}": np.asarray(getattr(array, key)) for key in SPARSE_KEYS})
        elif array.size > _LONGEST_LIST:
            arrays[name] = array
        else:
            return array.tolist()
        return {"file": arrays_file(case_file), "array": name}

    stated = to_data(imported.stated, aside)
    plain = {key: stated[key] for key in ("max_intensity", "cost", "constant") if stated[key]}
    listed = {"scenarios": list(scenario_files)} if scenario_files else {}
    has_scenarios = bool(scenario_files or imported.case.scenarios)
    blank = {"weight": 1, "limits": [], "goals": []} | (
        {"robust": "worst"} if has_scenarios else {}
    )
    lines = [
        *_comment(f"Imported from {imported.format}: {imported.case.name}"),
        *(line for note in imported.reading for line in _comment(note)),
        "",
        *_keys({"format": FORMAT, "case": case_file, **listed, **plain}),
        "# max_beams = 5",
        *["# max_intensity = 100  # in the source's units"] * ("max_intensity" not in plain),
        "",
        *_comment(likeness(imported) + ("" if imported.has_target else f" {_FILL_IN}")),
        *_comment(_GUIDE),
        *_comment(_ROBUST) * has_scenarios,
        "[structures]",
    ]
    for name in imported.case.structures:
        lines += ["", *_entry(imported, name, stated["structures"].get(name), blank)]
    for row in stated["rows"]:
        lines += ["", "[[rows]]", *_keys(row)]
    if stated["departures"]:
        lines += ["", *_comment(_DEPARTURES)]
    for departure in stated["departures"]:
        lines += ["", "[[departures]]", *_keys(departure)]
    return "\n".join(lines) + "\n", arrays


def _entry(
    imported: Imported, name: str, goal: dict[str, Any] | None, blank: dict[str, Any]
) -> Iterator[str]:
    structure = imported.case.structures[name]
    volume = f", {structure.volume_cc:.5g} cc" if structure.volume_cc else ""
    yield f"# {len(structure.voxels):,} voxels{volume}"
    for term in imported.aims.get(name, ()):
        yield from _comment(f"{imported.format}: {term}")
    if goal:
        yield from (f"{_inline(name)}.{line}" for line in _keys(goal))
    else:
        yield f"# {_inline(name)} = {_inline(blank)}"


def _keys(table: dict[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, list) and len(value) > 1 and isinstance(value[0], dict):
            yield f"{key} = [\n" + "".join(f"    {_inline(item)},\n" for item in value) + "]"
        else:
            yield f"{key} = {_inline(value)}"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)  # for printable text, JSON's string is TOML's
    return f"{value:.15g}"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 100, initial_indent="# ", subsequent_indent="# ")
