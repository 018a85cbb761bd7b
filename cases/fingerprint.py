"""Content hashes, which tell whether a stored result belongs to a problem."""

import hashlib
import json
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from beamtree.cases.case import Case
from beamtree.cases.files import PathLike, reading
from beamtree.cases.prescription import Prescription
from beamtree.cases.prescription_data import prescription_to_dict


def case_fingerprint(case: Case) -> str:
    """A hash of all in a case that can change a plan: not its name or where it came from."""
    names = sorted(case.structures)
    digest = hashlib.sha256(json.dumps([case.dose.shape, names]).encode())

    def add(values: ArrayLike, dtype: str) -> None:
        array = np.ascontiguousarray(values, dtype=dtype).ravel()
        digest.update(array.size.to_bytes(8, "little"))
        digest.update(array.data)

    add(case.dose.data, "<f8")
    for indices in case.dose.indices, case.dose.indptr, case.beamlet_beam:
        add(indices, "<i4")
    for geometry in case.beam_gantry, case.beam_couch, case.beamlet_position:
        add([] if geometry is None else geometry, "<f8")
    for name in names:
        add(case.structures[name].voxels, "<i4")
        add(case.structures[name].fractions, "<f8")
    for dose in case.scenarios:
        add(dose.data, "<f8")
        add(dose.indices, "<i4")
        add(dose.indptr, "<i4")
    if case.scenarios:
        add(case.scenario_weights, "<f8")
    return digest.hexdigest()


def prescription_fingerprint(prescription: Prescription) -> str:
    """A hash of a prescription, whatever the order of its structures."""
    text = json.dumps(prescription_to_dict(prescription), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def file_fingerprints(paths: Iterable[PathLike]) -> list[str]:
    """A hash of each file's bytes."""
    found = []
    for path in paths:
        with reading(path) as file:
            found.append(hashlib.sha256(file.read()).hexdigest())
    return found
