from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Goal, LinearRow, Prescription
from beamtree.models.formulation.apertures import LeafRows, make_apertures, on_apertures

PRESCRIPTION = Prescription({"T": Goal(min_dose=1), "A": Goal(weight=1), "B": Goal()})


def case_of(dose, positions, beams=None, **fields):
    beams = [0] * len(dose[0]) if beams is None else beams
    structures = {"T": [0], "A": [1], "B": [2]}
    return Case.from_matrix(dose, beams, structures, beamlet_position=positions, **fields)


def best_by_brute_force(scores):
    """`scores` maps the places of one row's beamlets to their scores."""
    runs = (range(start, stop) for start, stop in combinations(range(8), 2))
    return max([0, *(sum(map(scores.get, run)) for run in runs if set(run) <= set(scores))])


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.dictionaries(
        st.tuples(st.integers(0, 1), st.integers(0, 2), st.integers(0, 6)), st.integers(-4, 4)
    )
)
def test_the_row_search_agrees_with_brute_force(drawn):
    beamlets = drawn | {(2, 0, 0): 1, (2, 0, 1): -1}  # two neighbours show the beamlets' width
    keys, scores = list(beamlets), np.array(list(beamlets.values()), dtype=float)
    positions = [(2.5 * place - 5, 10.0 * row) for _, row, place in keys]
    case = case_of(
        np.ones((3, len(keys))), positions, [key[0] for key in keys], gantry=[0, 90, 180]
    )

    opened = {}
    for aperture in LeafRows(case).best_apertures(scores, "any"):
        for beam, row, place in (keys[column] for column in aperture.columns):
            assert beam == aperture.beam
            opened.setdefault((beam, row), []).append(place)
    for line in {key[:2] for key in keys}:
        row = {key[2]: score for key, score in beamlets.items() if key[:2] == line}
        places = opened.get(line, [])
        assert np.all(np.diff(places) == 1)
        assert sum(row[place] for place in places) == best_by_brute_force(row)


def test_a_pool_worked_by_hand():
    dose = [[2, 2, 1, 0], [3, 0, 0, 1], [0, 0, 2, 0]]
    case = case_of(dose, [(0, 5), (10, 5), (20, 5), (0, 0)], [0, 0, 0, 1])
    pool = [(a.beam, a.kind, a.leaves.tolist()) for a in make_apertures(case, PRESCRIPTION, 1)]
    assert pool == [
        (0, "beam's-eye view", [[5, -5, 25]]),
        (0, "spares all organs", [[5, 5, 15]]),
        (0, "spares A", [[5, 5, 25]]),
        (0, "spares B", [[5, -5, 15]]),
    ]
    assert [a.kind for a in make_apertures(case, PRESCRIPTION, 0.1)] == ["beam's-eye view"]


def test_own_rows_and_costs_are_summed_over_open_beamlets():
    case = case_of([[2, 2], [3, 0], [0, 0]], [(0, 0), (10, 0)])
    own = Prescription(PRESCRIPTION.structures, 7, (LinearRow([1, 10], upper=3),), [100, 1000])
    pooled, carried = on_apertures(case, own, make_apertures(case, own, 1))
    assert pooled.dose.toarray().tolist() == [[4, 2], [3, 0], [0, 0]]
    assert carried.rows[0].coefficients.tolist() == [11, 10]
    assert carried.cost.tolist() == [1100, 1000]
    assert (carried.rows[0].upper, carried.max_intensity) == (3, 7)


@pytest.mark.parametrize(
    ("dose", "positions", "modality", "message"),
    [
        (1, [(0, 0), (5, 0)], "protons", "this case has protons"),
        (1, None, "photons", "need beamlet positions"),
        (1, [(5, 0.0), (5, -0.0)], None, r"beam 1 has several at \(5, 0\)"),
        (0, [(0, 0), (5, 0)], None, "no beamlet reaches the target"),
    ],
)
def test_refusals(dose, positions, modality, message):
    case = case_of([[dose, dose], [1, 1], [1, 1]], positions, modality=modality)
    with pytest.raises(InputError, match=message):
        make_apertures(case, PRESCRIPTION, 1)
