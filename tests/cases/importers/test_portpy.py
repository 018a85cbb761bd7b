import h5py
import numpy as np
import pytest

from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case
from tests.cases.importers.sources import mean_dose, portpy, voxel_counts


def test_rows_volumes_and_beams(tmp_path):
    imported = import_case(portpy(tmp_path), fractions=2)
    case = imported.case
    assert case.dose.toarray().tolist() == [[4, 0, 20, 0], [2, 0, 2, 0], [0, 0, 0, 0]]
    assert voxel_counts(case) == {"PTV": 2, "Lung": 2}
    assert case.structures["Lung"].volumes.tolist() == [6, 12]
    assert case.structures["Lung"].outside == 0.25
    assert mean_dose(case, "PTV") == (3 * 24 + 4) / 4
    assert case.voxel_position.tolist() == [[11, 20, 30], [13, 20, 30], [10.5, 22, 30]]
    assert case.beamlet_position.tolist() == [[-2.5, 5], [2.5, 5]] * 2
    notes = " ".join(imported.notes)
    assert all(part in notes for part in ("Outside", "planner used 2.", "2 beams have gantry 35°"))


def test_fractions_must_be_given(tmp_path):
    with pytest.raises(InputError, match="--fractions"):
        import_case(portpy(tmp_path))


def test_a_pointer_cannot_leave_the_folder(tmp_path):
    path = portpy(tmp_path) / "StructureSet_MetaData.json"
    path.write_text(path.read_text().replace("Data.h5", "../Data.h5"))
    with pytest.raises(InputError, match="this patient's folder"):
        import_case(tmp_path, fractions=1)


def test_endless_nesting_is_refused(tmp_path):
    (portpy(tmp_path) / "StructureSet_MetaData.json").write_text("[" * 200_000)
    with pytest.raises(InputError, match="StructureSet_MetaData"):
        import_case(tmp_path, fractions=1)


@pytest.mark.parametrize(
    ("put", "message"),
    [
        (lambda f: f.create_dataset("map", (10**4,) * 3, "i4", chunks=True), "too many bytes"),
        (lambda f: f.update(map=h5py.ExternalLink("other.h5", "map")), "not followed"),
        (lambda f: f.update(map=np.full((1, 2, 4), 2**40)), "must be a cube"),
        (lambda f: f.update(map=np.zeros((4, 2, 1))), "differs in shape"),
    ],
)
def test_a_wrong_voxel_map_is_refused(tmp_path, put, message):
    with h5py.File(portpy(tmp_path) / "Data.h5", "r+") as file:
        del file["map"]
        put(file)
    with pytest.raises(InputError, match=message):
        import_case(tmp_path, fractions=1, beams=[])


@pytest.mark.parametrize("merge", [None, (2, 1, 1)])
def test_rows_beyond_the_voxel_map_are_in_no_structure(tmp_path, merge):
    expected = import_case(portpy(tmp_path), fractions=1, merge_voxels=merge).case.dose.toarray()
    with h5py.File(tmp_path / "Beams" / "Beam_2_Data.h5", "r+") as file:
        file["sparse"] = np.vstack([file.pop("sparse")[()], [[4, 0, 7], [90, 1, 7]]])
    imported = import_case(tmp_path, fractions=1, merge_voxels=merge)
    assert imported.case.dose.toarray().tolist() == expected.tolist()
    assert any("beyond the voxel map" in note for note in imported.notes)
