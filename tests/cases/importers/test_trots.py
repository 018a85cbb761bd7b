import numpy as np
import pytest

from cases.errors import InputError
from cases.importers.importing import import_case
from tests.cases.importers.sources import positions, save_mat, trots


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_nominal_dose_beams_and_linear_terms(tmp_path, version):
    imported = import_case(save_mat(tmp_path / "t.mat", trots(), version))
    case, goals = imported.case, imported.goals
    dose = {name: case.dose.toarray()[part.voxels] for name, part in case.structures.items()}
    assert dose["PTV"].tolist() == (8 * dose["Cord"]).tolist() == [[1, 2, 3], [4, 5, 6]]
    assert positions(case, "PTV").tolist() == [[10, 24, 42], [11, 26, 45]]
    assert case.beamlet_beam.tolist() == [0, 1, 1]
    assert (case.beam_gantry.tolist(), case.beam_couch.tolist()) == ([200, 40], [0, 15])
    assert (goals["PTV"].min_dose, goals["PTV"].max_dose) == (46, 49)
    assert (goals["Cord"].max_mean_dose, goals["Cord"].max_dose_weight) == (20, 2)
    assert any("Smoothing" in note for note in imported.notes)


@pytest.mark.parametrize(
    ("change", "message"), [({"b": 1.0}, "fixed dose"), ({"A": np.ones((3, 3))}, "2 sampled")]
)
def test_a_matrix_that_cannot_be_held_is_refused(tmp_path, change, message):
    content = trots()
    content["data"]["matrix"][2].update(change)
    with pytest.raises(InputError, match=message):
        import_case(save_mat(tmp_path / "t.mat", content, "7.3"))
