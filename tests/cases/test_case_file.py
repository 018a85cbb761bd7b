import io
import zipfile
from contextlib import suppress

import numpy as np
import pytest

from beamtree.cases import limits
from beamtree.cases.case import Structure
from beamtree.cases.case_file import read_case, write_case
from beamtree.cases.errors import InputError
from beamtree.cases.fingerprint import case_fingerprint
from tests.cases.small import DOSE, damaged, small_case
from tests.shared import shared

FULL = small_case(
    dose=DOSE / 3,
    beamlet_position=np.arange(6).reshape(3, 2),
    voxel_position=np.arange(12).reshape(4, 3),
    source_columns=[7, 2, 4],
    source_column_count=9,
    modality="protons",
    fractions=30,
)


@pytest.fixture
def path(tmp_path):
    write_case(FULL, tmp_path / "small.npz")
    return tmp_path / "small.npz"


def arrays_of(path):
    with np.load(path) as file:
        return dict(file)


@pytest.mark.parametrize("case", [FULL, small_case()])
def test_round_trip(case, path):
    write_case(case, path)
    read = read_case(path)
    assert read.name == "small"
    assert np.array_equal(read.dose.toarray(), case.dose.toarray())
    assert case_fingerprint(read) == case_fingerprint(case)
    for key in "voxel_position", "source_columns", "source_column_count", "modality", "fractions":
        assert np.array_equal(getattr(read, key), getattr(case, key))


def test_the_fingerprint_follows_the_content():
    assert case_fingerprint(small_case(name="other")) == case_fingerprint(small_case())
    changes = [
        {},
        {"dose": DOSE * 2},
        {"beamlet_beam": [0, 0, 1]},
        {"beam_couch": [0, 1]},
        {"structures": {"PTV": Structure([0, 1]), "Rückenmark": Structure([2, 3])}},
    ]
    assert len({case_fingerprint(small_case(**change)) for change in changes}) == len(changes)


def test_a_real_case():
    case = read_case(shared("cases/liver-small.npz"))
    assert (case.dose.shape, case.beam_count) == ((1320, 815), 34)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 3}, "newer"),
        ({"dose_shape": [10**12, 3]}, "too many rows"),
        ({"dose_shape": [3, 3]}, "out of range"),
        ({"dose_indptr": [0, 5, 3, 7]}, "must rise"),
        ({"structure_names": ["PTV", "PTV"]}, "repeated"),
        ({"structure_names": np.array(["a", None])}, "pickled"),
        ({"structure_voxels": [0, 1, 2, 9]}, "out of range"),
    ],
)
def test_a_bad_file_names_itself_and_the_cause(path, changes, message):
    np.savez(path, **arrays_of(path) | changes)
    with pytest.raises(InputError, match=f"small.npz: .*{message}"):
        read_case(path)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match=r"none\.npz: no such file"):
        read_case(tmp_path / "none.npz")
    with pytest.raises(InputError, match="not a regular file"):
        read_case(tmp_path)


def test_a_header_that_declares_terabytes(path):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("dose_data.npy", header.getvalue())
    with pytest.raises(InputError, match="declares"):
        read_case(path)


def test_an_archive_that_inflates_hugely(path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_INFLATED_BYTES", 2**20)
    np.savez_compressed(path, dose_data=np.zeros(10**6))
    with pytest.raises(InputError, match="too many bytes unpacked"):
        read_case(path)


def test_damaged_bytes_give_an_error_or_the_same_dose(path):
    data, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(400):
        path.write_bytes(damaged(data, rng))
        with suppress(InputError):
            case = read_case(path)
            assert np.array_equal(case.dose.toarray(), FULL.dose.toarray())
            assert case_fingerprint(case) == case_fingerprint(FULL)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_wrong_types_and_shapes_give_only_input_errors(path):
    good, refused = arrays_of(path), 0
    for key, value in good.items():
        wrong = [[], -1, "text", np.zeros(value.shape, "V4"), value[..., None], value.ravel()[:-1]]
        wrong += [np.full(value.shape, x) for x in (np.nan, np.inf, -1, 2**63, 1j, True, 0.5, "")]
        others = {name: array for name, array in good.items() if name != key}
        for arrays in [others, *(good | {key: item} for item in wrong)]:
            np.savez(path, **arrays)
            try:
                read_case(path)
            except InputError:
                refused += 1
    assert refused > 12 * len(good)
