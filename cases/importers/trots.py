"""TROTS files: a matrix of sampled voxels for each structure."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cases.arrays import Floats
from cases.errors import InputError
from cases.importers.aims import Aim, AimKind
from cases.importers.field import Field
from cases.importers.source import Region, Source
from cases.limits import MAX_COLUMNS
from cases.matrix import DoseMatrix

_SCENARIOS = 9  # in a robust matrix, stacked with the nominal one first
_LINEAR = 1  # problem.Type of a minimum or maximum; others bound a gEUD or a probability
_MEAN_SUFFIX = " (mean)"


@dataclass(frozen=True, eq=False)
class _Block:
    """One structure's rows."""

    data_id: int
    dose: DoseMatrix
    positions: Floats


def read_trots(file: Field) -> Source:
    patient, matrices = file["patient"], file["data"]["matrix"].elements()
    beams = patient["Beams"]["BeamConfig"].elements()
    widths = patient["Beams"]["ElementIndex"].integers(0, MAX_COLUMNS, len(beams))
    blocks, notes = _blocks(patient, matrices, int(widths.sum()))
    aims = _aims(file, matrices, blocks)
    regions, start = [], 0
    for name, block in blocks.items():
        rows = start + np.arange(len(block.positions))
        regions.append(Region(name, rows, aims=aims.pop(name, ())))
        start += len(rows)
    if aims:
        notes.append(f"Left out: the source's terms on {', '.join(aims)}.")
    positions = np.concatenate([block.positions for block in blocks.values()])
    return Source(
        format="TROTS",
        dose=sparse.vstack([block.dose for block in blocks.values()], format="csc"),
        beamlet_beam=np.repeat(np.arange(len(beams)), widths),
        gantry=np.array([beam["Gantry"].number() for beam in beams]),
        couch=np.array([beam["Couch"].number() for beam in beams]),
        regions=regions,
        fractions=1,
        locate=lambda rows: positions[rows],
        notes=notes,
    )


def _blocks(
    patient: Field, matrices: list[Field], columns: int
) -> tuple[dict[str, _Block], list[str]]:
    """The first true dose matrix of each structure, and notes on what was passed over."""
    names = [name.text() for name in patient["StructureNames"].elements()]
    samples = dict(zip(names, patient["SampledVoxels"].elements(), strict=True))
    blocks: dict[str, _Block] = {}
    notes = []
    for data_id, matrix in enumerate(matrices, 1):
        name = matrix["Name"].text()
        if name not in samples or name in blocks:
            continue
        dose, offset = matrix["A"].matrix(), matrix.get("b")
        if dose.shape[0] < 2 or (dose.data < 0).any():
            continue
        if offset and offset.numbers().any():
            raise offset.error("adds a fixed dose, which a case cannot hold")
        positions = _positions(patient, samples[name])
        count = len(positions)
        if dose.shape not in ((count, columns), (_SCENARIOS * count, columns)):
            raise matrix.error(f"is not of {count} sampled voxels by {columns} beamlets")
        if dose.shape[0] > count:
            notes.append(f"Of {name}, only the nominal scenario was read.")
        blocks[name] = _Block(data_id, dose[:count], positions)
    if not blocks:
        raise InputError("data.matrix has no dose matrix for any of patient.StructureNames")
    if missing := [name for name in names if name not in blocks]:
        notes.append(f"Left out, for want of a matrix of voxels: {', '.join(missing)}.")
    return blocks, notes


def _positions(patient: Field, subscripts: Field) -> Floats:
    if subscripts.array().shape[0] != 3:
        raise subscripts.error("must have three rows: x, y and z")
    steps = subscripts.numbers().reshape(-1, 3) - 1
    return patient["Offset"].numbers(3) + steps * patient["Resolution"].numbers(3)


def _aims(file: Field, matrices: list[Field], blocks: dict[str, _Block]) -> dict[str, list[Aim]]:
    """The problem's active terms, by the name of their structure."""
    aims: dict[str, list[Aim]] = {}
    for term in file["problem"].elements() if "problem" in file else ():
        if "Active" in term and not term["Active"].number():
            continue
        data_id = term["dataID"].integer(1, len(matrices))
        label = matrices[data_id - 1]["Name"].text()
        name = label.removesuffix(_MEAN_SUFFIX)
        on_mean = name != label or matrices[data_id - 1]["A"].matrix().shape[0] == 1
        on_voxels = name in blocks and blocks[name].data_id == data_id
        is_linear = "Type" not in term or term["Type"].number() == _LINEAR
        if is_linear and (on_mean or on_voxels):
            aim = _linear_aim(term, on_mean)
        else:
            aim = Aim("other", f"a term with the bound {term['Objective'].number():g}")
        aims.setdefault(name, []).append(aim)
    return aims


def _linear_aim(term: Field, on_mean: bool) -> Aim:
    dose, is_upper = term["Objective"].number(), term["Minimise"].number()
    label = "the mean" if on_mean else "the maximum" if is_upper else "the minimum"
    kind: AimKind
    if term["IsConstraint"].number():
        if on_mean:
            kind = "max_mean_dose" if is_upper else "min_mean_dose"
        else:
            kind = "max_dose" if is_upper else "min_dose"
        return Aim(kind, f"a constraint on {label}", dose)
    kind = "other" if not is_upper else "mean" if on_mean else "highest"
    return Aim(kind, f"an objective on {label}", weight=term["Weight"].number())
