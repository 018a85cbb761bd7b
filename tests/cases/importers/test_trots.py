"""With PLAN the PTV gets 6 and 15 Gy, up to 9 times that in its scenarios, and the cord ⅛ of it."""

import numpy as np
import pytest
from pytest import approx

from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case, import_with
from beamtree.cases.importers.intensities import write_intensities
from beamtree.cases.importers.source import Choices
from tests.cases.importers.judging import broken, holds, judged, values
from tests.cases.importers.sources import positions, save_mat, trots
from tests.cases.importers.sources import trots_term as term

PLAN = [1, 1, 1]
SMOOTHING, PTV, CORD, MEAN, ADDED = 1, 2, 3, 4, 5
COVERED = term(PTV, 1, 0, 6)


@pytest.fixture
def load(tmp_path):
    def load(*terms, added=None, name="t.mat", **choices):
        content = trots() | {"problem": list(terms)}
        if added:
            content["data"]["matrix"].append({"Name": "Cord", "b": 0.0, "c": 0.0} | added)
        return import_with(save_mat(tmp_path / name, content), Choices(**choices))

    return load


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_nominal_dose_and_beams(tmp_path, version):
    case = import_case(save_mat(tmp_path / "t.mat", trots(), version)).case
    dose = {name: case.dose.toarray()[part.voxels] for name, part in case.structures.items()}
    assert dose["PTV"].tolist() == (8 * dose["Cord"]).tolist() == [[1, 2, 3], [4, 5, 6]]
    assert positions(case, "PTV").tolist() == [[10, 24, 42], [11, 26, 45]]
    assert case.beamlet_beam.tolist() == [0, 1, 1]
    assert (case.beam_gantry.tolist(), case.beam_couch.tolist()) == ([200, 40], [0, 15])


def test_a_proton_case_is_known_by_its_name(load):
    assert load(COVERED, name="Protons_01.mat").case.modality == "protons"
    assert load(COVERED).case.modality is None


def test_a_term_on_a_robust_matrix_covers_all_scenarios(load):
    result = judged(load(term(PTV, 1, 0, 7), term(PTV, 1, 1, 100), term(PTV, 0, 1, 0)), PLAN)
    assert broken(result) == approx({"PTV min_dose": 1, "PTV max_dose": 35})
    assert (result.objective, result.departures) == (approx(2 * 135), ())


def test_the_case_holds_the_nine_scenarios(load):
    case = load(COVERED).case
    doses = {n: [(d @ PLAN)[s.voxels][0] for d in case.doses] for n, s in case.structures.items()}
    assert doses == {"PTV": [6 * n for n in range(1, 10)], "Cord": [0.75] * 9}


@pytest.mark.parametrize("choices", [{}, {"fractions": 2}])
def test_each_robust_objective_has_its_own_worst_scenario(load, choices):
    imported = load(term(PTV, 0, 1, 0), term(PTV, 0, 0, 60), **choices)
    result = judged(imported, PLAN)
    assert result.objective == approx(choices.get("fractions", 1) * 2 * (135 - 6))
    assert not result.departures


def test_a_nominal_matrix_beside_a_robust_one_stays_nominal(load):
    nominal = {"Name": "PTV", "A": np.array([[1.0, 2, 3], [4, 5, 6]])}
    imported = load(COVERED, term(PTV, 1, 1, 100), term(ADDED, 1, 1, 14), added=nominal)
    assert broken(judged(imported, PLAN)) == {"PTV max_dose": 1, "PTV (worst) max_dose": 35}
    assert imported.case.dose.shape[0] == 4


def test_a_geud_of_all_scenarios_together_is_exact(load):
    result = judged(load(COVERED, term(PTV, 0, 1, 0, 3, (2,))), PLAN)
    assert (result.objective, result.departures) == (approx(2 * (261 / 2 * 285 / 9) ** 0.5), ())


def test_a_geud_is_maximised_exactly_under_a_maximum(load):
    result = judged(load(term(CORD, 0, 0, 0, 3, (-1,)), term(CORD, 1, 1, 5)), PLAN)
    assert (result.objective, result.departures) == (approx(-2 * 15 / 14), ())


@pytest.mark.parametrize(
    ("entry", "offset", "line", "is_exact"),
    [
        (term(ADDED, 1, 1, 1.5, 3, (8,)), 0.0, "EUD(8) <= 1.5 Gy", True),
        (term(ADDED, 1, 1, 0.4, 5, (9, 50)), 2.0, "V7Gy <= 40%", True),
        (term(ADDED, 1, 1, 0.4, 5, (9, 50)), np.array([2.0, 3]), "V6Gy <= 40%", False),
        (term(ADDED, 1, 0, 0.4, 5, (9, 50)), np.array([2.0, 3]), "V7Gy >= 40%", False),
    ],
)
def test_geud_and_dose_volume_constraints_are_limits(load, entry, offset, line, is_exact):
    imported = load(COVERED, entry, added={"A": np.ones((2, 3)), "b": offset})
    assert (imported.goals["Cord (2)"].limits, not imported.departures) == ((line,), is_exact)


def test_maximising_the_minimum_is_exact(load):
    assert judged(load(term(PTV, 0, 0, 60)), PLAN).objective == approx(-2 * 6)


@pytest.mark.parametrize("dose", np.linspace(55, 63, 7))
def test_an_ltcp_objective_is_followed_within_two_percent(load, dose):
    imported = load(term(ADDED, 0, 1, 0, 4, (60, 0.8)), added={"A": np.ones((2, 3)) / 3})
    result, true = judged(imported, [dose] * 3), 2 * np.exp(-0.8 * (dose - 60))
    assert values(result) == approx([true])
    assert result.objective == approx(true, rel=0.02, abs=0.03)


@pytest.mark.parametrize(
    ("entry", "excess", "value", "is_met"),
    [
        (term(CORD, 1, 0, 1.5, 3, (2,)), {"Cord min_mean_dose": 0.1875}, 130.5**0.5 / 8, False),
        (
            term(CORD, 1, 1, 1, 4, (1, 2)),
            {"Cord min_dose": 0.25},
            (np.e**0.5 + np.e**-1.75) / 2,
            True,
        ),
    ],
)
def test_other_constraints_get_a_stand_in_and_a_verdict(load, entry, excess, value, is_met):
    result = judged(load(COVERED, entry), PLAN)
    assert broken(result) == approx(excess, abs=1e-3)
    assert (values(result), holds(result)) == (approx([value]), [is_met])


@pytest.mark.parametrize(
    ("matrix", "mean"),
    [
        ({"A": np.full((1, 3), 10.0)}, 30),
        ({"A": np.full((1, 3), 10.0), "b": 1.0}, 31),
        ({"A": np.outer(np.arange(10.0, 19), np.ones(3))}, 54),
        ({"A": np.array([[40.0, -5, -5]]), "b": 2.0}, 32),
    ],
)
@pytest.mark.parametrize("name", ["Cord (mean)", "Oral cavity (mean)"])
def test_a_mean_is_its_own_rows_with_their_offset(load, matrix, mean, name):
    terms = COVERED, term(ADDED, 1, 1, 25), term(ADDED, 0, 1, 0)
    result = judged(load(*terms, added=matrix | {"Name": name}), PLAN)
    assert list(broken(result).values()) == approx([mean - 25])
    assert (result.objective, result.departures) == (approx(2 * mean), ())


def test_a_second_matrix_with_an_offset_for_each_voxel(load):
    added = {"A": np.array([[1.0, 1, 1], [2, 2, 2]]), "b": np.array([9.0, 1])}  # 12 and 7 Gy
    terms = term(ADDED, 1, 0, 10), term(ADDED, 1, 1, 11), term(ADDED, 0, 1, 0), term(ADDED, 0, 0, 0)
    result = judged(load(*terms, term(CORD, 0, 1, 0), added=added), PLAN)
    assert broken(result) == approx({"Cord (2) min_dose": 3, "Cord (2) max_dose": 1})
    assert result.objective == approx(2 * (12 - 7 + 15 / 8))
    assert len(load(*terms, added=added, sample=1).case.structures["Cord (2)"].voxels) == 1


def test_limits_on_a_smoothing_matrix_are_kept(load):
    imported = load(COVERED, term(SMOOTHING, 1, 1, 2), term(SMOOTHING, 1, 0, -3), beams=[1])
    assert [each.excess for each in judged(imported, [4, 1]).violations] == approx([2, 1])


@pytest.mark.parametrize(
    ("form", "is_convex"),
    [
        ([[2.0, -1, 0], [-1, 2, 0], [0, 0, 0]], True),
        ([[1.0, -2, 0], [0, 1, 0], [0, 0, 3]], True),
        ([[1.0, 3, 0], [3, 1, 0], [0, 0, -1]], False),
    ],
)
def test_a_quadratic_form_is_stated_if_it_is_convex(load, form, is_convex):
    x, b = np.array([5.0, 2, 1]), np.array([1.0, -2, 0])
    added = {"A": np.array(form), "b": b, "c": 7.0}
    result = judged(load(COVERED, term(ADDED, 0, 1, 0, 2), added=added), x)
    assert result.objective + sum(values(result)) == approx(2 * (x @ form @ x / 2 + b @ x + 7))
    assert len(result.departures) == (not is_convex)


def test_chains_and_auxiliary_variables_are_named(load):
    plain = {"Chain": np.zeros((0, 0))}
    chain = term(0, 1, 1, 0, 6) | {"Chain": np.array([[1.0, 0.5, 4]])}
    terms = COVERED | plain, chain, term(ADDED, 0, 1, 0) | plain
    imported = load(*terms, added={"A": np.eye(1, 4, 3), "Name": "Worst"})
    assert list(map(str, imported.departures)) == [
        "Chain: the sum of the chain (0.5 × term 1 − x4) at most 0 was left out.",
        "Worst: minimise the maximum with weight 2 was left out.",
    ]


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ({"A": np.ones((2, 2))}, "2 columns for 3"),
        ({"A": np.ones((2, 3)), "b": np.ones(3)}, "3 values"),
    ],
)
def test_a_matrix_of_the_wrong_shape_is_refused(load, added, message):
    with pytest.raises(InputError, match=message):
        load(COVERED, added=added)


def test_written_weights_fit_matrices_with_columns_for_auxiliary_variables(tmp_path):
    source = trots()
    cord = source["data"]["matrix"][2]
    cord["A"] = np.pad(cord["A"], ((0, 0), (0, 2)))
    case = import_case(save_mat(tmp_path / "t.mat", source)).case
    write_intensities(case, [1, 2, 3], tmp_path / "w.npy")
    assert np.load(tmp_path / "w.npy").tolist() == [1, 2, 3, 0, 0]
