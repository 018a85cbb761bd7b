"""Damaged sources must give a case or one clear error. BEAMTREE_FUZZ multiplies the rounds."""

import os

import numpy as np
import pytest
from scipy import sparse

from cases.errors import InputError
from cases.importers.importing import import_case
from cases.importers.plan_template import plan_template
from tests.cases.importers.sources import cell, cort, matrad, portpy, save_mat, trots

ROUNDS = 60 * int(os.environ.get("BEAMTREE_FUZZ", "1"))
BUILDERS = {
    "matRad 6": lambda path: save_mat(path, matrad(), "6"),
    "matRad 7": lambda path: save_mat(path, matrad(), "7"),
    "matRad 7.3": lambda path: save_mat(path, matrad(), "7.3"),
    "TROTS": lambda path: save_mat(path, trots(), "7.3"),
    "CORT": lambda path: cort(path, "6"),
    "PortPy": portpy,
}
WRONG = [
    "text", -1.0, 0.5, 1e300, np.nan, np.inf, np.zeros((0, 0)), np.ones((2, 3, 2)), np.ones(7),
    np.array([1j]), {"other": 1.0}, cell(["a", 1.0]), sparse.csc_array((3, 3)),
]  # fmt: skip


def is_refused(source):
    try:
        plan_template(import_case(source, fractions=2), "case.npz")
    except InputError as error:
        assert str(error).startswith(str(source))
        assert "\n" not in str(error)
        return True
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


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.parametrize("build", [matrad, trots])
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
