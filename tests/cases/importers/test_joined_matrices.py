"""Matrices that were joined side by side number their beams from the start again."""

import numpy as np
import pytest

from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case
from tests.cases.importers.sources import export, matrad, save_mat


def joined(numbers, **counts):
    """Three beams, of 2, 2 and 1 beamlets."""
    workspace = matrad(beam_of=(0, 0, 1, 1, 2), gantry=(0, 90, 180))
    workspace["dij"]["beamNum"] = np.array(numbers, dtype=float)
    for key, values in counts.items():
        for beam, value in zip(workspace["stf"], values, strict=True):
            beam[key] = np.array(value, dtype=float)
    return workspace


@pytest.mark.parametrize(
    "counts", [{"totalNumOfBixels": (2, 2, 1)}, {"numOfBixelsPerRay": ([1, 1], [1, 1], [1])}]
)
@pytest.mark.parametrize("numbers", [[1, 1, 2, 2, 1], [1, 1, 1, 1, 1], [1, 1, 1, 1, 2]])
def test_stf_gives_the_columns_their_beams(tmp_path, numbers, counts):
    imported = import_case(save_mat(tmp_path / "w.mat", joined(numbers, **counts)))
    assert imported.case.beamlet_beam.tolist() == [0, 0, 1, 1, 2]
    assert imported.case.beamlet_position[:, 1].tolist() == [0, 0, 5, 5, 10]
    assert any("beamNum disagrees" in note for note in imported.notes)


def test_columns_in_another_order_keep_their_numbers(tmp_path):
    workspace = matrad()
    for beam in workspace["stf"]:
        beam["totalNumOfBixels"] = 2.0
    case = import_case(save_mat(tmp_path / "w.mat", workspace)).case
    assert case.beamlet_beam.tolist() == [0, 1, 0, 1]


def export_without_stf():
    workspace = export()
    del workspace["stf"]
    workspace["dij"]["beamNum"] = np.zeros(4)
    return workspace | {"pln": {"propStf": {"gantry_angles": np.array([10.0, 20])}}}


@pytest.mark.parametrize(
    "workspace",
    [
        joined([1, 1, 2, 2, 1]),
        joined([1, 2, 1, 2, 1], totalNumOfBixels=(2, 2, 1)),
        export_without_stf(),
    ],
    ids=["no counts", "not in blocks", "no stf"],
)
def test_numbers_that_cannot_be_mended_are_refused(tmp_path, workspace):
    with pytest.raises(InputError, match="beamNum does not give each beam"):
        import_case(save_mat(tmp_path / "w.mat", workspace))
