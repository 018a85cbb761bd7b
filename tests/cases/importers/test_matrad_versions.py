"""What matRad's versions save, and what each makes of another's options."""

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.io.matlab import MatlabObject

from beamtree.cases.importers.importing import import_case
from tests.cases.importers.judging import judged
from tests.cases.importers.sources import HOT_ROW, cell, matrad, objective, save_mat, structure
from tests.shared import shared


@pytest.mark.parametrize(
    "name", ["m21", "m210", "m3_allobjs", "m3_conf", "m3_phot", "m3_stale", "m3_wc", "m3_wcobj"]
)
def test_workspaces_that_matrad_saved_give_its_own_value(name):
    imported = import_case(shared(f"samples/matrad/octave/{name}.mat"))
    own = loadmat(shared(f"samples/matrad/octave/{name}_w.mat"))
    assert judged(imported, own["w"].ravel()).objective == pytest.approx(own["f"].item(), rel=1e-9)
    assert not imported.departures


@pytest.mark.parametrize("field", ["minMU", "maxMU", "numParticlesPerMU"])
@pytest.mark.parametrize("option", ["const_RBExD", "LEMIV_RBExD"])
def test_version_3_does_not_read_the_option_of_version_2(tmp_path, field, option):
    mean = structure("Hot", [HOT_ROW], objective("MeanDose", 12.0), kind="TARGET")
    workspace = matrad(structures=[mean])
    workspace["dij"][field] = np.ones(4)
    workspace["pln"]["propOpt"] = {"bioOptimization": option}
    for beam in workspace["stf"]:
        beam["radiationMode"] = "protons"
    imported = import_case(save_mat(tmp_path / "w.mat", workspace))
    # 1 Gy a fraction without an RBE, against 4 Gy. Only version 2.10 would square the difference.
    assert judged(imported, [1, 0, 0, 0]).objective == pytest.approx(3)
    assert not imported.departures
    assert any(option in note for note in imported.notes)


def test_a_class_object_that_octave_saved_is_read(tmp_path):
    variables = loadmat(save_mat(tmp_path / "w.mat", matrad()))
    properties = np.empty((1, 1), dtype=[("parameters", object), ("penalty", object)])
    properties[0, 0] = cell([9.0]), 2.0
    variables["cst"][0, 5][0, 0] = MatlabObject(
        properties, "DoseObjectives.matRad_SquaredUnderdosing"
    )
    savemat(tmp_path / "w.mat", {key: variables[key] for key in ("dij", "cst", "stf", "pln")})
    assert judged(import_case(tmp_path / "w.mat"), [1, 0, 0, 0]).objective == pytest.approx(2 * 4)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_the_caller_has_open_is_read(tmp_path, mode):
    path = save_mat(tmp_path / "w.mat", matrad(), "7.3")
    with h5py.File(path, mode) as own:
        assert import_case(path).case.beam_count == 2
        assert "beamNum" in own["dij"]
