"""The ways in: a file or folder of any known format, or pyRadPlan's objects."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cases.errors import InputError, naming
from cases.files import PathLike
from cases.importers.assembly import Imported, assemble
from cases.importers.cort import STRUCTURE_SUFFIX, read_cort
from cases.importers.guards import parsing
from cases.importers.mat_file import open_mat
from cases.importers.matrad import read_matrad
from cases.importers.portpy import STRUCTURES_FILE, read_portpy
from cases.importers.pyradplan import read_pyradplan
from cases.importers.source import Choices, LeafAxis, Overlap, Source
from cases.importers.trots import read_trots


def import_case(
    source: PathLike,
    *,
    overlap: Overlap | Sequence[str] = "source",
    fractions: int | None = None,
    beams: Sequence[int] | None = None,
    leaf_axis: LeafAxis | None = None,
) -> Imported:
    """Read a matRad or TROTS file, or a CORT or PortPy folder. The content tells which.

    `overlap` says who gets a shared voxel: "source" follows the source's priorities, if it has
    any; "keep" leaves it in every structure; a list of names gives it to the first of them.
    `fractions` multiplies the dose, in place of the source's own number. `beams` are the indices,
    from 0, of the beams to keep. `leaf_axis` is CORT's axis of leaf travel.
    """
    path, choices = Path(source), Choices(overlap, fractions, beams, leaf_axis)
    with parsing(path):
        content = _read_folder(path, choices) if path.is_dir() else _read_file(path, choices)
        if leaf_axis and content.format != "CORT":
            raise InputError(f"--leaf-axis is for CORT; {content.format} leaves no such choice")
        return assemble(content, choices, path.resolve().stem)


def from_pyradplan(
    dij: Any, cst: Any, stf: Any, *, fractions: int, overlap: Overlap | Sequence[str] = "source"
) -> Imported:
    """Read pyRadPlan's Dij, StructureSet and SteeringInformation. Options are as `import_case`'s.

    None of the three holds the number of fractions: pass your plan's `num_of_fractions`.
    """
    choices = Choices(overlap, fractions)
    with naming("pyRadPlan"):
        try:
            content = read_pyradplan(dij, cst, stf, choices)
        except AttributeError as error:
            raise InputError(f"dij, cst and stf are expected, in that order ({error})") from error
        return assemble(content, choices, "pyRadPlan")


def _read_folder(folder: Path, choices: Choices) -> Source:
    if (folder / STRUCTURES_FILE).exists():
        return read_portpy(folder, choices)
    if any(folder.glob(f"*{STRUCTURE_SUFFIX}")):
        return read_cort(folder, choices)
    raise InputError(
        f"this folder has neither CORT's NAME{STRUCTURE_SUFFIX} nor PortPy's {STRUCTURES_FILE}; "
        "for matRad or TROTS, give the .mat file"
    )


def _read_file(path: Path, choices: Choices) -> Source:
    with open_mat(path) as file:
        if "dij" in file or "cst" in file:
            return read_matrad(file, choices)
        if "data" in file and "patient" in file:
            return read_trots(file)
        if "D" in file or "v" in file:
            raise InputError("it is one file of a CORT case; give the folder")
        raise InputError("it has neither matRad's dij and cst nor TROTS's data and patient")
