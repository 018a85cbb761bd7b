import numpy as np
import pytest
from scipy import sparse

from beamtree.bnb.arrays import ON
from beamtree.bnb.plugins.propagation import tightened
from beamtree.bnb.rows import TOLERANCE, Cut, Row

DENSE = np.array([0, 2.0, 0, -1])


@pytest.mark.parametrize(
    "given",
    [DENSE, list(DENSE), DENSE[None], {3: -1, 1: 2, 0: 0}]
    + [kind(DENSE[None]) for kind in (sparse.csr_array, sparse.csc_matrix, sparse.dok_array)],
)
def test_coefficients_come_in_any_form(given):
    row = Row(given, x=given, upper=1)
    assert row.y == row.x == {1: 2, 3: -1}
    row.check_indices(4, 4)


def test_a_list_of_beams_is_not_taken_for_coefficients():
    with pytest.raises(ValueError, match="all 12 coefficients, not 3"):
        Row([4, 5, 6], upper=2).check_indices(12, 0)
    for nonsense in np.ones((2, 2)), {1, 2}, 3, "y1":
        with pytest.raises(ValueError, match="takes a dictionary"):
            Row(nonsense, upper=1)


@pytest.mark.parametrize("big", [10, 1e6, 1e9, 1e13])
def test_a_big_m_hides_no_violation(big):
    on_y = Cut({0: big, 1: 1, 2: 1}, upper=big + 1, valid=False)
    assert on_y.scaled_violation(np.ones(3), np.zeros(0)) > TOLERANCE
    assert tightened((on_y,), np.full(3, ON, np.int8)) is None
    assert on_y.signature() != Cut(on_y.y, upper=big + 2, valid=False).signature()
    on_x = Cut({0: big}, x={0: 1}, upper=big + 50, valid=False)
    assert on_x.scaled_violation(np.ones(1), np.array([51.0])) > TOLERANCE
    assert on_x.scaled_violation(np.ones(1), np.array([50 + 1e-7])) <= TOLERANCE


def test_a_big_m_beyond_float64_is_refused():
    with pytest.raises(ValueError, match="smaller big M"):
        Cut({0: 1e17, 1: 1}, upper=1e17, valid=False)
