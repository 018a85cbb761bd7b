import numpy as np
import pytest
from scipy import sparse

from beamtree.cases.errors import InputError
from beamtree.cases.importers.cort import read_grid, read_regions
from beamtree.cases.importers.importing import import_case
from beamtree.cases.importers.mat_file import open_mat
from tests.cases.importers.sources import (
    HOT_POSITION,
    cort,
    mean_dose,
    positions,
    save_mat,
    voxel_counts,
)
from tests.shared import shared


def test_beams_are_in_order_of_their_angles_as_numbers(tmp_path):
    case = import_case(cort(tmp_path)).case
    assert (case.beam_gantry.tolist(), case.beam_couch.tolist()) == ([4, 20, 100], [330, 0, 0])
    hot = case.dose.toarray()[case.structures["PTV_68"].voxels[0]]
    assert hot.tolist() == [104, 104, 120, 120, 200, 200]
    assert positions(case, "PTV_68")[0] == pytest.approx(HOT_POSITION)
    assert voxel_counts(case) == {"BODY": 60, "PTV_68": 1}


def test_the_leaf_axis_is_never_guessed(tmp_path):
    assert import_case(cort(tmp_path)).case.beamlet_position is None
    for axis, places in ("x", [[10, 70], [20, 70]]), ("y", [[70, 10], [70, 20]]):
        assert import_case(tmp_path, leaf_axis=axis).case.beamlet_position.tolist() == places * 3


def test_a_subset_of_beams_remembers_its_columns(tmp_path):
    case = import_case(cort(tmp_path), beams=[2, 0]).case
    assert (case.source_columns.tolist(), case.source_column_count) == ([0, 1, 4, 5], 6)
    assert mean_dose(case, "PTV_68") == 2 * 104 + 2 * 200


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_grid_is_read_in_any_encoding(tmp_path, encoding):
    path = cort(tmp_path) / "CTVOXEL_INFO.txt"
    path.write_text("Größe\n\n" + path.read_text(), encoding=encoding, newline="\r\n")
    assert positions(import_case(tmp_path).case, "PTV_68")[0] == pytest.approx(HOT_POSITION)


def test_files_of_another_case_are_refused(tmp_path):
    path = cort(tmp_path) / "CTVOXEL_INFO.txt"
    path.write_text(path.read_text().replace("= 4", "= 5"))
    with pytest.raises(InputError, match="describes 75 voxels"):
        import_case(tmp_path)
    save_mat(tmp_path / "Gantry8_Couch0_D.mat", {"D": sparse.csc_array((61, 1))})
    with pytest.raises(InputError, match="has 61 rows"):
        import_case(tmp_path)
    with pytest.raises(InputError, match="give the folder"):
        import_case(tmp_path / "Gantry8_Couch0_D.mat")


@pytest.mark.slow
def test_real_prostate_gives_the_known_figures():
    folder = shared("samples/cort/prostate")
    case = import_case(folder).case
    assert voxel_counts(case) == {
        "BODY": 690373,
        "Bladder": 11596,
        "PTV_56": 9491,
        "PTV_68": 6770,
        "Rectum": 1764,
    }
    assert (case.dose.shape, case.beam_gantry.tolist()) == ((690373, 2), [17, 353])
    voxels = {name: part.voxels for name, part in case.structures.items()}
    assert case.dose[voxels["PTV_68"]].sum(axis=0) == pytest.approx([0.859230, 0.838276], 1e-5)
    assert case.dose[voxels["Rectum"]].sum(axis=0) == pytest.approx([0.531252, 0.339090], 1e-5)
    for name, count in ("PTV_56", 1008), ("Bladder", 1739), ("Rectum", 116):
        assert np.isin(voxels[name], voxels["PTV_68"]).sum() == count
    with open_mat(folder / "PTV_68_VOILIST.mat") as file:
        assert file["v"].numbers().min() - 1 == 1606411


@pytest.mark.parametrize(
    ("gantry", "entries", "total", "peak"),
    [(17, 16293, 7.475905, (50, 99, 50)), (353, 15469, 7.399256, (49, 83, 50))],
)
def test_real_matrices_give_the_known_figures(gantry, entries, total, peak):
    with open_mat(shared(f"samples/cort/prostate/Gantry{gantry}_Couch0_D.mat")) as file:
        dose = file["D"].matrix()
    assert (dose.shape, dose.nnz, dose.data.sum()) == ((3047040, 1), entries, pytest.approx(total))
    assert np.unravel_index(dose.indices[dose.data.argmax()], (184, 184, 90), order="F") == peak


def test_real_head_and_neck_gives_the_known_figures():
    folder = shared("samples/cort/head_and_neck")
    grid = read_grid(folder)
    steps = [axis[1] - axis[0] for axis in (grid.x, grid.y, grid.z)]
    assert (grid.size, steps) == (160 * 160 * 67, pytest.approx([3.02101, -3.02101, 5]))
    places = {part.name: grid.positions(part.rows) for part in read_regions(folder, grid.size)}
    assert [len(part) for part in places.values()] == [434, 612, 5768]
    assert places["PAROTID_LT"].mean(axis=0) == pytest.approx([64.8, 27.4, 787.1], abs=0.06)
    assert places["PAROTID_RT"].mean(axis=0) == pytest.approx([-62.0, 32.8, 791.1], abs=0.06)
    with open_mat(folder / "GantryCouchAngles.mat") as file:
        assert file["GantryCouch"].array().shape == (1983, 2)
    with pytest.raises(InputError, match="no dose file"):
        import_case(folder)
