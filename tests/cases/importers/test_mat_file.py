import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io.matlab

from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case
from beamtree.cases.importers.mat_file import open_mat
from tests.cases.importers.sources import matrad, save_mat

HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def head(matlab_class, shape, name=b"dij"):
    flags, lengths = struct.pack("<II", matlab_class, 0), struct.pack("<ii", *shape)
    return element(6, flags) + element(5, lengths) + element(1, name)


def compressed(content):
    packed = zlib.compress(content)
    return struct.pack("<II", 15, len(packed)) + packed


@pytest.mark.parametrize("version", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_agrees_with_scipy_on_files_that_matlab_wrote(version):
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.exists():
        pytest.skip("this SciPy came without its test data")

    def both(name):
        path = folder / f"{name}_{version}.mat"
        with open_mat(path) as file:
            return file[name], scipy.io.loadmat(path)[name]

    ours, theirs = both("test3dmatrix")
    assert np.array_equal(ours.array(), theirs)
    ours, theirs = both("testsparse")
    assert np.array_equal(ours.matrix().toarray(), theirs.toarray())
    ours, theirs = both("testcell")
    assert ours.first().text() == theirs[0, 0][0]
    assert np.array_equal(ours.elements()[3].array(), theirs[0, 3])
    ours, theirs = both("teststructarr")
    assert ours.elements()[1]["two"].text() == theirs[0, 1]["two"][0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a MAT file"),
        (b"# Created by Octave 9", "save -v7"),
        (b"\x89HDF\r\n", "save -v7"),
        (HEADER + element(14, head(1, (2**31 - 1, 2**31 - 1))), "too many members"),
        (HEADER + element(14, head(1, (1000, 1000))), "fewer parts"),
        (HEADER + element(14, head(6, (1, 1)) + element(99, bytes(8))), "unknown type"),
        (HEADER + compressed(struct.pack("<II", 14, 2**31) + head(6, (1, 1))), "too many bytes"),
        (HEADER + compressed(element(14, head(6, (1, 1))) + bytes(10**6)), "size it declares"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_file_declares_is_not_believed(tmp_path, content, message):
    (tmp_path / "w.mat").write_bytes(content)
    with pytest.raises(InputError, match=f"w.mat: .*{message}"):
        import_case(tmp_path / "w.mat")


def test_endless_nesting_is_not_followed(tmp_path):
    nested = element(14, b"")
    for _ in range(3000):
        nested = element(14, head(1, (1, 1)) + nested)
    (tmp_path / "deep.mat").write_bytes(HEADER + nested)
    with pytest.raises(InputError, match="dij must be one struct"):
        import_case(tmp_path / "deep.mat")

    with h5py.File(save_mat(tmp_path / "loop.mat", matrad(), "7.3"), "r+") as file:
        file["dij/physicalDose"][0, 0] = file["dij/physicalDose"].ref
    with pytest.raises(InputError, match="must hold numbers"):
        import_case(tmp_path / "loop.mat")


def test_an_objective_that_is_a_class_object_still_takes_overlap(tmp_path):
    with h5py.File(save_mat(tmp_path / "w.mat", matrad(), "7.3"), "r+") as file:
        file[file[file["cst"][5, 0]][0, 0]].attrs["MATLAB_object_decode"] = 3
    imported = import_case(tmp_path / "w.mat")
    assert len(imported.case.structures["Body"].voxels) == 59
    assert "class object" in str(imported.aims["Hot"][0])
