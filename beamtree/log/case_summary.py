"""A case in a few tables, for the terminal."""

from typing import Any

import numpy as np
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text
from scipy import sparse

from beamtree.cases.arrays import Floats
from beamtree.cases.audit import judged_departures
from beamtree.cases.case import Case
from beamtree.cases.importers.assembly import printable
from beamtree.cases.prescription import Prescription
from beamtree.cases.prescription_data import to_data
from beamtree.log.plan_tables import departure_lines, span
from beamtree.log.terminal import plain_table

_LONGEST_LIST = 4  # a longer one is shown by its length and range
_MOST_ROWS = 20


def case_summary(case: Case, prescription: Prescription | None = None) -> Group:
    """The case's size and structures, with every term if there is a prescription."""
    voxels, columns = case.dose.shape
    facts = Table.grid(padding=(0, 2))
    facts.add_row("Beams", f"{case.beam_count:,} {f'({case.modality})' if case.modality else ''}")
    facts.add_row("Matrix", f"{voxels:,} voxels × {columns:,} columns, {case.dose.nnz:,} entries")
    facts.add_row("Fractions", str(case.fractions))
    if case.scenarios:
        odds = "equally likely" if case.probabilities is None else _array_words(case.probabilities)
        facts.add_row("Scenarios", f"{len(case.doses):,} with the nominal one, {odds}")
    known = {"voxels": case.voxel_position, "beamlets": case.beamlet_position}
    facts.add_row("Positions", ", ".join(k for k, v in known.items() if v is not None) or "none")
    goals = None
    more: list[RenderableType] = []
    if prescription is not None:
        stated = to_data(prescription, _array_words)
        goals = stated["structures"]
        facts.add_row("max_intensity", _words(stated.get("max_intensity", "none")))
        for key in "cost", "constant", "prescribed_dose":
            if key in stated:
                facts.add_row(key, _words(stated[key]))
        if prescription.rows:
            more += ["", _row_table(prescription, stated["rows"])]
        if lines := departure_lines(judged_departures(case, prescription, None)):
            more += ["", *lines]
    title = Text(printable(case.name), "bold")
    return Group(title, facts, "", _structure_table(case, goals), *more)


def beam_table(case: Case) -> Table:
    table = plain_table("Beam", "Gantry", "Couch", "Columns")
    widths = np.bincount(case.beamlet_beam, minlength=case.beam_count)
    beams = zip(case.beam_gantry, case.beam_couch, widths, strict=True)
    for number, (gantry, couch, width) in enumerate(beams, 1):
        table.add_row(str(number), f"{gantry:g}°", f"{couch:g}°", f"{width:,}")
    return table


def _structure_table(case: Case, goals: dict[str, Any] | None) -> Table:
    table = plain_table("Structure", "Voxels", "Shared", "Unreached", "Mean Gy at\nintensity 1")
    table.columns[0].justify = "left"
    if goals is not None:
        table.add_column("Goal", overflow="fold")
    dose: Floats = case.dose.sum(axis=1)
    owners = np.zeros(len(dose), dtype=np.intp)
    for structure in case.structures.values():
        owners[structure.voxels] += 1
    for name, structure in case.structures.items():
        voxels = structure.voxels
        counts = len(voxels), np.sum(owners[voxels] > 1), np.sum(dose[voxels] == 0)
        mean = f"{structure.fractions @ dose[voxels]:.4g}" if len(voxels) else ""
        goal = [] if goals is None else [_lines(goals.get(name, {}))]
        table.add_row(Text(printable(name)), *(f"{count:,}" for count in counts), mean, *goal)
    return table


def _row_table(prescription: Prescription, rows: list[dict[str, Any]]) -> Table:
    table = plain_table("Own rows", "Count")
    table.columns[0].justify = "left"
    table.add_column("Terms", overflow="fold")
    for row, stated in zip(prescription.rows[:_MOST_ROWS], rows, strict=False):
        terms = {key: value for key, value in stated.items() if key not in ("name", "coefficients")}
        table.add_row(Text(printable(row.name)), f"{row.matrix.shape[0]:,}", _lines(terms))
    if len(rows) > _MOST_ROWS:
        table.add_row(f"and {len(rows) - _MOST_ROWS:,} more")
    return table


def _lines(terms: dict[str, Any]) -> str:
    """One for each term."""
    return "\n".join(
        f"{key} {_part(each)}"
        for key, value in terms.items()
        for each in (value if isinstance(value, list) else [value])
    )


def _array_words(array: Any) -> str:
    if sparse.issparse(array):
        return "a matrix"
    if len(array) <= _LONGEST_LIST:
        return f"({', '.join(f'{value:g}' for value in array)})"
    return f"({len(array):,} values, {span(array)})"


def _words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_part(item)}" for key, item in value.items())
    return f"{value:g}" if isinstance(value, float) else str(value)


def _part(value: object) -> str:
    return f"({_words(value)})" if isinstance(value, dict) else _words(value)
