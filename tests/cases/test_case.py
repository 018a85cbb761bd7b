import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from beamtree.cases.case import Case, Structure
from beamtree.cases.errors import InputError
from tests.cases.small import DOSE, small_case


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dose": DOSE * np.nan}, "NaN"),
        ({"dose": -DOSE}, "negative"),
        ({"dose": DOSE + np.inf}, "finite"),
        ({"dose": DOSE * 1j}, "real numbers"),
        ({"dose": DOSE[0]}, "voxels × columns"),
        ({"dose": sparse.coo_array((2 * 10**9, 3))}, "too many rows"),
        ({"dose": sparse.coo_array((4, 10**11))}, "too many columns"),
        ({"beamlet_beam": [1, 2, 2]}, "index 2 is out of range"),
        ({"beamlet_beam": [0, 1]}, "2 values for 3 columns"),
        ({"beamlet_beam": [0, 0.5, 1]}, "whole numbers"),
        ({"beam_couch": [0]}, "1 values for 2 beams"),
        ({"beam_gantry": [0, np.nan]}, "NaN"),
        ({"structures": {"PTV": Structure([4])}}, "'PTV'.* out of range"),
        ({"structures": {"PTV": [0]}}, "from_matrix"),
        ({"beamlet_position": np.zeros((2, 3))}, "shape"),
        ({"source_columns": [0, 1, 2]}, "together"),
        ({"source_columns": [0, 1, 1], "source_column_count": 5}, "repeated"),
        ({"modality": "proton"}, "did you mean 'protons'"),
        ({"fractions": 0}, "at least 1"),
    ],
)
def test_a_bad_case_says_why(changes, message):
    with pytest.raises(InputError, match=message):
        small_case(**changes)


@pytest.mark.parametrize(
    ("voxels", "volumes", "message"),
    [([3, 1, 3], None, "voxel 3 is repeated"), ([-1], None, "range"), ([0], [0], "above 0")],
)
def test_a_bad_structure_says_why(voxels, volumes, message):
    with pytest.raises(InputError, match=message):
        Structure(voxels, volumes)


def test_angles_wrap_and_a_beam_may_have_no_columns():
    case = small_case(beam_gantry=[-10, 710, -1e-20], beam_couch=[360, -90, 0])
    assert case.beam_gantry.tolist() == [350, 350, 0]
    assert case.beam_couch.tolist() == [0, 270, 0]


def test_the_matrix_becomes_canonical_and_the_original_is_untouched():
    given = sparse.csc_array(([1.0, 2.0, 4.0, 0.0], [2, 0, 2, 1], [0, 3, 4, 4]), shape=(4, 3))
    dose = small_case(dose=given).dose
    assert (dose.data.tolist(), dose.indices.tolist()) == ([2, 5], [0, 2])
    assert (given.data.tolist(), given.indices.tolist()) == ([1, 2, 4, 0], [2, 0, 2, 1])


@pytest.mark.parametrize("form", [np.array, np.float16, sparse.csr_matrix, sparse.coo_array])
def test_from_matrix_keeps_the_rows_of_structures(form):
    structures = {"a": [3, 0], "b": [False, False, True, True], "c": Structure([2], [7]), "d": []}
    position = np.arange(12).reshape(4, 3)
    case = Case.from_matrix(form(DOSE), [2, 0, 1], structures, voxel_position=position)
    assert case.dose.shape == (3, 3)
    assert case.beam_gantry.tolist() == [0, 120, 240]
    for name, rows in {"a": [3, 0], "b": [2, 3], "c": [2], "d": []}.items():
        voxels = case.structures[name].voxels
        assert np.array_equal(case.dose.toarray()[voxels], DOSE[rows])
        assert np.array_equal(case.voxel_position[voxels], position[rows])


@pytest.mark.parametrize("voxels", [[True, False], np.ones((2, 2), bool), [1, 1, 0, 0], [4], []])
def test_from_matrix_refuses_what_is_neither_mask_nor_rows(voxels):
    with pytest.raises(InputError, match="structure"):
        Case.from_matrix(DOSE, [0, 0, 0], {"PTV": voxels})


@pytest.mark.parametrize("form", [sparse.coo_array, sparse.csc_array])
def test_declared_rows_take_no_memory(form):
    rows = np.arange(1000) * 49_999
    dose = form((rows + 1.0, (rows, rows % 10)), shape=(50_000_000, 10))
    tracemalloc.start()
    case = Case.from_matrix(dose, np.arange(10), {"PTV": rows[::2]})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    assert np.array_equal(case.dose.sum(axis=1), rows[::2] + 1)
