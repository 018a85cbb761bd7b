"""The ways in: a file or folder of any known format, or pyRadPlan's objects."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from beamtree.cases.errors import InputError, naming
from beamtree.cases.files import PathLike
from beamtree.cases.importers.assembly import Imported, assemble
from beamtree.cases.importers.cort import STRUCTURE_SUFFIX, read_cort
from beamtree.cases.importers.guards import parsing
from beamtree.cases.importers.mat_file import open_mat
from beamtree.cases.importers.matrad import read_matrad
from beamtree.cases.importers.portpy import STRUCTURES_FILE, read_portpy
from beamtree.cases.importers.pyradplan import read_pyradplan
from beamtree.cases.importers.source import Choices, LeafAxis, Overlap, Source
from beamtree.cases.importers.trots import read_trots
from beamtree.cases.patients.kinds import patient_kind

_OWN_CHOICES = {"leaf_axis": "CORT"} | dict.fromkeys(
    ("protocol", "merge_voxels", "merge_beamlets"), "PortPy"
)


def import_case(
    source: PathLike,
    *,
    overlap: Overlap | Sequence[str] = "source",
    fractions: int | None = None,
    beams: Sequence[int] | None = None,
    leaf_axis: LeafAxis | None = None,
    linear: bool = False,
    protocol: Sequence[PathLike] = (),
    merge_voxels: Sequence[int] | None = None,
    merge_beamlets: float | None = None,
) -> Imported:
    """Read a matRad, pyRadPlan or TROTS file, or a CORT or PortPy folder. The content tells which.

    `overlap` says who gets a shared voxel: "source" follows the source's priorities, if it has
    any; "keep" leaves it in every structure; a list of names gives it to the first of them.
    `fractions` multiplies the dose, in place of the source's own number. `beams` are the indices,
    from 0, of the beams to keep. `leaf_axis` is CORT's axis of leaf travel. `linear` puts hard
    limits and linear costs in place of squared terms.

    For PortPy, `protocol` is the JSON files of criteria and objectives, `merge_voxels` the CT
    voxels along x, y and z that become one row, and `merge_beamlets` a beamlet size in mm.
    """
    choices = Choices(
        overlap, fractions, beams, leaf_axis, linear, protocol, merge_voxels, merge_beamlets
    )
    return import_with(Path(source), choices)


def import_with(path: Path, choices: Choices) -> Imported:
    with parsing(path):
        content = _read_folder(path, choices) if path.is_dir() else _read_file(path, choices)
        for key, owner in _OWN_CHOICES.items():
            if getattr(choices, key) not in (None, (), []) and content.format != owner:
                flag = f"--{key.replace('_', '-')}"
                raise InputError(f"{flag} is for {owner}; {content.format} leaves no such choice")
        return assemble(content, choices, path.resolve().stem)


def from_pyradplan(
    dij: Any,
    cst: Any,
    stf: Any,
    *,
    fractions: int | None = None,
    overlap: Overlap | Sequence[str] = "source",
    linear: bool = False,
) -> Imported:
    """Read pyRadPlan's Dij, StructureSet and SteeringInformation. Options are as `import_case`'s.

    pyRadPlan's weights give the dose of a whole course, so `fractions` plays no part.
    """
    choices = Choices(overlap, fractions, linear=linear)
    with naming("pyRadPlan"):
        try:
            content = read_pyradplan(dij, cst, stf, choices)
        except AttributeError as error:
            raise InputError(f"dij, cst and stf are expected, in that order ({error})") from error
        return assemble(content, choices, "pyRadPlan")


def _refuse_patient(path: Path) -> None:
    if kind := patient_kind(path):
        raise InputError(
            f"it is a patient ({kind}) with no dose matrix; `beamtree dose` computes one, "
            "after pip install 'beamtree[dose]'"
        )


def _read_folder(folder: Path, choices: Choices) -> Source:
    if (folder / STRUCTURES_FILE).exists():
        return read_portpy(folder, choices)
    if any(folder.glob(f"*{STRUCTURE_SUFFIX}")):
        return read_cort(folder, choices)
    _refuse_patient(folder)
    raise InputError(
        f"this folder has neither CORT's NAME{STRUCTURE_SUFFIX} nor PortPy's {STRUCTURES_FILE}; "
        "for matRad, pyRadPlan or TROTS, give the .mat file"
    )


def _read_file(path: Path, choices: Choices) -> Source:
    _refuse_patient(path)
    with open_mat(path) as file:
        if "dij" in file or "cst" in file:
            return read_matrad(file, choices)
        if "data" in file and "patient" in file:
            return read_trots(file, path.stem)
        if "D" in file or "v" in file:
            raise InputError("it is one file of a CORT case; give the folder")
        raise InputError("it has neither matRad's dij and cst nor TROTS's data and patient")
