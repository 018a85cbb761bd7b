"""A case in a few tables, for the terminal."""

from typing import Any

import numpy as np
from rich.console import Group
from rich.table import Table
from rich.text import Text

from beamtree.log.terminal import plain_table
from cases.arrays import Floats
from cases.case import Case
from cases.importers.assembly import printable
from cases.prescription import Prescription
from cases.prescription_data import prescription_to_dict

_LONGEST_LIST = 4  # a longer one is shown by its length


def case_summary(case: Case, prescription: Prescription | None = None) -> Group:
    """The case's size and structures, with their goals if there is a prescription."""
    voxels, columns = case.dose.shape
    facts = Table.grid(padding=(0, 2))
    facts.add_row("Beams", f"{case.beam_count:,} {f'({case.modality})' if case.modality else ''}")
    facts.add_row("Matrix", f"{voxels:,} voxels × {columns:,} columns, {case.dose.nnz:,} entries")
    facts.add_row("Fractions", str(case.fractions))
    known = {"voxels": case.voxel_position, "beamlets": case.beamlet_position}
    facts.add_row("Positions", ", ".join(k for k, v in known.items() if v is not None) or "none")
    goals = None
    if prescription is not None:
        stated = prescription_to_dict(prescription)
        goals = stated["structures"]
        facts.add_row("max_intensity", _words(stated.get("max_intensity", "from the dose limits")))
    return Group(Text(printable(case.name), "bold"), facts, "", _structure_table(case, goals))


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
        goal = [] if goals is None else [_words(goals.get(name, ""))]
        table.add_row(Text(printable(name)), *(f"{count:,}" for count in counts), mean, *goal)
    return table


def _words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_part(item)}" for key, item in value.items())
    if isinstance(value, list):
        many = len(value) > _LONGEST_LIST
        return f"{len(value):,} values" if many else ", ".join(map(_part, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _part(value: object) -> str:
    return f"({_words(value)})" if isinstance(value, dict | list) else _words(value)
