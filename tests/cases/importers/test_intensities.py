import numpy as np
import pytest
from scipy.io import loadmat

from beamtree.cases.case import Case
from beamtree.cases.case_file import read_case, write_case
from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case
from beamtree.cases.importers.intensities import write_intensities
from tests.cases.importers.sources import matrad, save_mat

READERS = {
    "w.mat": lambda path: loadmat(path)["w"][:, 0],
    "w.npy": np.load,
    "w.csv": lambda path: np.loadtxt(path, delimiter=",", skiprows=1)[:, 1],
}


@pytest.fixture
def second_beam(tmp_path):
    """Columns 2 and 4 of a workspace, by way of a case file."""
    write_case(import_case(save_mat(tmp_path / "s.mat", matrad()), beams=[1]).case, tmp_path / "c")
    return read_case(tmp_path / "c")


@pytest.mark.parametrize("name", READERS)
def test_intensities_return_to_the_source_columns(tmp_path, second_beam, name):
    write_intensities(second_beam, [1 / 3, 7], tmp_path / name)
    assert READERS[name](tmp_path / name).tolist() == [0, 1 / 3, 0, 7]


@pytest.mark.parametrize(
    ("intensity", "name"), [([1, 2], "w.txt"), ([1], "w.mat"), ([1, np.nan], "w.mat")]
)
def test_a_wrong_request_writes_nothing(tmp_path, second_beam, intensity, name):
    with pytest.raises(InputError):
        write_intensities(second_beam, intensity, tmp_path / name)
    assert not (tmp_path / name).exists()


def test_a_negative_intensity_is_judged_by_its_dose(tmp_path):
    case = Case.from_matrix([[1e-4, 1e4]], [0, 1], {"PTV": [0]})
    write_intensities(case, [-1e-3, 1], tmp_path / "w.npy")
    assert np.load(tmp_path / "w.npy").tolist() == [0, 1]
    with pytest.raises(InputError, match="must not be negative"):
        write_intensities(case, [1, -1e-6], tmp_path / "w.npy")
