"""Damaged sources must give a case or one clear error. BEAMTREE_FUZZ multiplies the rounds."""

import json
import os
from itertools import product

import numpy as np
import pytest
from scipy import sparse

from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case
from beamtree.cases.importers.plan_template import plan_template
from tests.cases.importers.judging import judged
from tests.cases.importers.sources import (
    cell,
    constraint,
    cort,
    export,
    lung,
    matrad,
    objective,
    portpy,
    protocol,
    save_mat,
    structure,
    trots,
)

pytestmark = pytest.mark.slow

ROUNDS = 60 * int(os.environ.get("BEAMTREE_FUZZ", "1"))


def robust():
    """A workspace with every kind of term and setting."""
    worst = {"robustness": "VWWC"}
    old = {"type": "max DVH constraint", "dose": 20.0, "volume": 30.0}
    held = constraint("DoseConstraintFromObjective", 9.0, 1.0)
    terms = [
        objective("MeanDose", 5.0, 2.0) | {"robustness": "STOCH"},
        objective("EUD", 5.0, 3.0) | {"robustness": "OWC"},
        objective("MinDVH", 50.0, 95.0),
        constraint("MinMaxDose", 1.0, 90.0, 1.0) | worst,
        constraint("MinMaxEUD", 3.0, 2.0, 70.0),
        held | {"objective": objective("SquaredOverdosing", 70.0)},
        old,
    ]
    workspace = matrad(structures=[structure("T", [0, 45], *terms, kind="TARGET")])
    slots = cell([workspace["dij"]["physicalDose"][0, 0]] * 3)
    workspace["dij"].update(
        physicalDose=slots, RBE=1.1, minMU=1.0, maxMU=9.0, numParticlesPerMU=1e6
    )
    model = {"model": "wcScen", "numOfSetupGridPoints": 1.0, "wcSigma": 2.0, "rangeAbsSD": 1.0}
    workspace["pln"].update(bioModel="constRBE", multScen=model, propOpt={"boundMU": 1.0})
    return workspace


def gridless():
    workspace = matrad()
    del workspace["dij"]["doseGrid"], workspace["dij"]["ctGrid"]
    workspace["dij"].update(dimensions=np.array([4.0, 3, 5]), resolution=dict.fromkeys("xyz", 2.0))
    return workspace


BUILDERS = {
    "matRad 6": lambda path: save_mat(path, matrad(), "6"),
    "matRad 7": lambda path: save_mat(path, matrad(), "7"),
    "matRad 7.3": lambda path: save_mat(path, matrad(), "7.3"),
    "TROTS": lambda path: save_mat(path, trots(), "7.3"),
    "CORT": lambda path: cort(path, "6"),
    "PortPy": portpy,
    "PortPy protocol": lambda path: lung(path, [[-9, -9], [9, -9], [0, 9]]),
    "pyRadPlan": lambda path: save_mat(path, export(), "6"),
}
WRONG = [
    "text", -1.0, 0.5, 1e300, np.nan, np.inf, np.zeros((0, 0)), np.ones((2, 3, 2)), np.ones(7),
    np.array([1j]), {"other": 1.0}, cell(["a", 1.0]), sparse.csc_array((3, 3)),
]  # fmt: skip


def is_refused(source):
    choices = {"fractions": 2}
    if (source / "criteria.json").exists():
        choices |= {"protocol": [source / name for name in protocol()], "merge_beamlets": 10}
    try:
        imported = import_case(source, **choices)
    except InputError as error:
        assert str(error).startswith(str(source))
        assert "\n" not in str(error)
        return True
    if imported.has_target:  # then the files that it writes must serve
        judged(imported, np.ones(imported.case.dose.shape[1]))
    else:
        plan_template(imported, "case.npz")
    return False


def damaged(content, rng):
    if rng.random() < 0.25:
        return content[: rng.integers(len(content))]
    changed = np.frombuffer(content, np.uint8).copy()
    changed[rng.integers(len(changed), size=4)] = rng.integers(256, size=4)
    return changed.tobytes()


def slots(value):
    """Every container within a workspace, with each of its keys."""
    if isinstance(value, dict | list):
        keys = list(value) if isinstance(value, dict) else range(len(value))
    else:
        is_cell = isinstance(value, np.ndarray) and value.dtype == object
        keys = np.ndindex(value.shape) if is_cell else ()
    for key in keys:
        if not isinstance(value, list):
            yield value, key
        yield from slots(value[key])


@pytest.mark.parametrize("name", BUILDERS)
def test_files_cut_short_or_with_changed_bytes(tmp_path, name):
    rng = np.random.default_rng(0)
    source = BUILDERS[name](tmp_path / "source.mat")
    files = sorted(source.rglob("*.*")) if source.is_dir() else [source]
    assert not is_refused(source)
    refusals = 0
    for _ in range(ROUNDS):
        path = rng.choice(files)
        content = path.read_bytes()
        path.write_bytes(damaged(content, rng))
        refusals += is_refused(source)
        path.write_bytes(content)
    assert refusals > ROUNDS / 10


@pytest.mark.parametrize(
    ("build", "version"),
    [*product([matrad, trots], ["7", "7.3"]), *product([robust, gridless, export], ["7"])],
)
def test_values_of_wrong_type_or_shape(tmp_path, build, version):
    rng = np.random.default_rng(0)
    refusals = 0
    for _ in range(ROUNDS // 2):
        workspace = build()
        places = list(slots(workspace))
        container, key = places[rng.integers(len(places))]
        container[key] = WRONG[rng.integers(len(WRONG))]
        refusals += is_refused(save_mat(tmp_path / "w.mat", workspace, version))
    assert refusals > ROUNDS / 10


def test_protocols_with_values_of_wrong_type(tmp_path):
    rng, folder = np.random.default_rng(0), lung(tmp_path / "patient")
    wrong = ["text", "", "((", "PTV - -", -1, 0, 1e300, float("nan"), None, True, [], [1], {"a": 1}]
    refusals = 0
    for _ in range(ROUNDS // 2):
        files = protocol()
        places = [place for content in files.values() for place in slots(content)]
        container, key = places[rng.integers(len(places))]
        container[key] = wrong[rng.integers(len(wrong))]
        for name, content in files.items():
            (folder / name).write_text(json.dumps(content))
        refusals += is_refused(folder)
    assert refusals > ROUNDS / 10
