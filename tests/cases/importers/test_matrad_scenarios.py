"""Over the course, T gets 57 and 66 Gy and O 6 and 18 Gy, times each scenario's factor."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.stats import norm

from beamtree.cases.errors import InputError
from beamtree.cases.importers.importing import import_case, import_with
from beamtree.cases.importers.source import Choices
from tests.cases.importers.judging import broken, judged, values
from tests.cases.importers.sources import cell, constraint, matrad, objective, save_mat, structure
from tests.shared import shared

DOSE = np.zeros((60, 4))
DOSE[:4, 0] = 19, 22, 2, 6
PLAN = [1, 0, 0, 0]
FACTORS = 1, None, 0.5, 1.25
DENSITIES = np.array([0.02, 0.01, 0.01])
# Each term, and its cost in the three scenarios.
COVERED, COVERED_COSTS = objective("SquaredDeviation", 60.0), np.array([2.5, 95.625, 35.15625])
SPARED, SPARED_COSTS = objective("MeanDose", 0.0, 1.0, penalty=10.0), np.array([40, 20, 50])


@pytest.fixture
def load(tmp_path):
    def load(target=(COVERED,), organ=(), model=None, factors=FACTORS, **choices):
        structures = [
            structure("T", [0, 1], *target, kind="TARGET"),
            structure("O", [2, 3], *organ),
        ]
        workspace = matrad(DOSE, structures=structures)
        slots = [sparse.csc_array(DOSE * each) if each else np.zeros((0, 0)) for each in factors]
        workspace["dij"]["physicalDose"] = cell(slots)
        workspace["pln"]["multScen"] = {"scenProb": DENSITIES} if model is None else model
        return import_with(save_mat(tmp_path / "w.mat", workspace), Choices(**choices))

    return load


def robust(term, robustness):
    return term | {"robustness": robustness}


def test_the_scenarios_come_in_without_a_robust_term(load):
    case = load(beams=[0], sample=1).case
    assert [dose.sum() / case.dose.sum() for dose in case.doses] == [1, 0.5, 1.25]
    assert case.probabilities == approx([0.5, 0.25, 0.25])


@pytest.mark.parametrize(
    ("on_target", "on_organ", "value"),
    [
        ("STOCH", "STOCH", DENSITIES @ (COVERED_COSTS + SPARED_COSTS)),
        ("COWC", "COWC", 95.625 + 20),
        ("COWC", "STOCH", 95.625 + DENSITIES @ SPARED_COSTS),
        ("none", "OWC", 2.5 + 50),
    ],
)
def test_robust_objectives_have_matrads_value(load, on_target, on_organ, value):
    result = judged(load([robust(COVERED, on_target)], [robust(SPARED, on_organ)]), PLAN)
    assert (result.objective, result.departures) == (approx(value), ())


def test_each_term_of_one_structure_keeps_its_own_robustness(load):
    terms = [robust(COVERED, each) for each in ("COWC", "none", "STOCH")]
    limits = [
        constraint("MinMaxDose", 0.0, 65.0),
        robust(constraint("MinMaxDose", 30.0, np.inf), "VWWC"),
    ]
    imported = load([*terms, *limits])
    result = judged(imported, PLAN)
    assert result.objective == approx(95.625 + 2.5 + DENSITIES @ COVERED_COSTS)
    assert broken(result) == approx({"T max_dose": 1, "T (expected) min_dose": 1.5})
    assert (imported.case.dose.shape[0], imported.departures) == (4, ())


@pytest.mark.parametrize(
    ("robustness", "excess"),
    [("VWWC", {"O (worst) max_dose": 2.5}), ("VWWC_INV", {"O (worst) min_dose": 2})],
)
def test_a_voxelwise_limit_is_exact_on_its_worst_side(load, robustness, excess):
    imported = load(organ=[robust(constraint("MinMaxDose", 5.0, 20.0), robustness)])
    assert broken(judged(imported, PLAN)) == approx(excess)
    assert [each.stand_in for each in imported.departures] == [
        "the same term on the first scenario alone"
    ]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ([robust(SPARED, "OWC")] * 2, "all worst-case terms together"),
        ([robust(SPARED, "VWWC")], "all worst-case terms together"),
        ([robust(SPARED, "PROB")], "by their probabilities"),
        ([robust(constraint("MinMaxMeanDose", 0.0, 9.0), "VWWC")], "each scenario by itself"),
        ([robust(objective("MaxDVH", 5.0, 50.0), "STOCH")], "was left out"),
    ],
)
def test_what_is_not_exact_is_a_departure_of_unknown_value(load, terms, words):
    result = judged(load(organ=terms), PLAN)
    assert values(result) == [None] * len(terms)
    assert all(words in str(each) for each in result.departures)


@pytest.mark.parametrize(
    ("model", "errors", "shift_sd"),
    [
        ("nomScen", [0], 2.25),
        ("wcScen", [0] + [1] * 6 + [2] * 2, 2.25),
        (
            {"model": "wcScen", "wcSigma": 2.0, "shiftSD": np.full(3, 3.0), "combineRange": 0.0},
            [0] + [4] * 6 + [8, 4, 8, 4, 4, 8, 4, 8],
            3.0,
        ),
        (
            {"model": "impScen", "numOfSetupGridPoints": 1.0, "numOfRangeGridPoints": 5.0},
            [0, 2, 0.5, 0.5, 2],
            2.25,
        ),
    ],
)
def test_a_model_that_is_only_named_gives_gaussian_densities(load, model, errors, shift_sd):
    """`errors` are sums of squares, in standard deviations."""
    peak = norm.pdf(0, scale=[shift_sd] * 3 + [1, 0.035]).prod()
    densities = peak * np.exp(-np.array(errors) / 2)
    factors = 1 + np.arange(len(errors))
    imported = load(organ=[robust(SPARED, "STOCH")], model=model, factors=factors)
    result = judged(imported, PLAN)
    assert (result.objective, result.departures) == (approx(2.5 + 40 * densities @ factors), ())


@pytest.mark.parametrize("model", ["rndScen", "wcScen", np.array([1j])])
def test_unknown_probabilities_are_equal_and_a_departure(load, model):
    imported = load([robust(COVERED, "STOCH")], model=model)
    assert judged(imported, PLAN).objective == approx(COVERED_COSTS.mean())
    assert "equally likely" in imported.departures[0].stand_in


def test_a_negative_probability_is_refused(load):
    with pytest.raises(InputError, match="scenProb must not be negative"):
        load(model={"scenProb": -DENSITIES})


@pytest.mark.parametrize(("name", "count"), [("m3_wc", 9), ("m3_wcobj", 3)])
def test_workspaces_that_matrad_saved_keep_their_scenarios(name, count):
    imported = import_case(shared(f"samples/matrad/octave/{name}.mat"))
    assert len(imported.case.doses) == len(imported.case.probabilities) == count
    assert any("random draw" in note for note in imported.notes) == (name == "m3_wcobj")
