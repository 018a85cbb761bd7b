"""A structure's volume in cc: from each source, through overlap, samples and the case file."""

from dataclasses import replace

import numpy as np
import pytest

from beamtree.cases.case import Structure
from beamtree.cases.case_file import read_case, write_case
from beamtree.cases.errors import InputError
from beamtree.cases.fingerprint import case_fingerprint
from beamtree.cases.importers.importing import import_case, import_with
from beamtree.cases.importers.source import Choices
from tests.cases.importers import sources

VOXEL_CC = 2 * 3 * 5 / 1000


def volumes(case):
    return {name: part.volume_cc for name, part in case.structures.items()}


@pytest.fixture
def workspace(tmp_path):
    return sources.save_mat(tmp_path / "w.mat", sources.matrad())


def test_a_grid_gives_the_volume_that_the_overlap_leaves(workspace):
    for overlap, body in ("source", 59), ("keep", 60), (["Hot"], 59):
        case = import_case(workspace, overlap=overlap).case
        assert volumes(case) == pytest.approx({"Hot": VOXEL_CC, "Body": body * VOXEL_CC})


def test_a_sample_stands_for_the_whole_volume(workspace):
    body = import_with(workspace, Choices(sample=10)).case.structures["Body"]
    assert (len(body.voxels), body.volume_cc) == (10, pytest.approx(59 * VOXEL_CC))
    assert repr(body) == "<Structure: 10 voxels, 1.77 cc>"


def test_cort_knows_volumes_only_with_its_grid(tmp_path):
    assert volumes(import_case(sources.cort(tmp_path)).case)["BODY"] == pytest.approx(60 * VOXEL_CC)
    (tmp_path / "CTVOXEL_INFO.txt").unlink()
    assert volumes(import_case(tmp_path).case)["BODY"] is None


def test_portpy_counts_what_lies_outside_the_box_and_overlap_keeps_a_rows_volume(tmp_path):
    lung = import_case(sources.portpy(tmp_path), fractions=1).case.structures["Lung"]
    assert lung.volume_cc == pytest.approx(4 * 0.006)
    assert lung.fractions * lung.volume_cc == pytest.approx([0.006, 0.012])
    lung = import_case(tmp_path, fractions=1, overlap=["PTV"]).case.structures["Lung"]
    assert lung.fractions * lung.volume_cc == pytest.approx([0.012])


def test_volumes_are_stored_and_leave_the_fingerprint_alone(workspace, tmp_path):
    case = import_case(workspace).case
    unknown = replace(case.structures["Hot"], volume_cc=None)
    mixed = replace(case, structures=case.structures | {"Hot": unknown})
    write_case(mixed, tmp_path / "case.npz")
    stored = read_case(tmp_path / "case.npz")
    assert volumes(stored) == {"Hot": None, "Body": case.structures["Body"].volume_cc}
    assert case_fingerprint(stored) == case_fingerprint(case)


@pytest.mark.parametrize("volume", [0, -1, np.nan, np.inf, "3"])
def test_an_impossible_volume_is_refused(volume):
    with pytest.raises(InputError, match="volume_cc"):
        Structure([0], volume_cc=volume)
