"""From each source to a proved plan, against SciPy's optimum of the source's own formulas."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize

import beamtree
from beamtree import InputError, Problem, import_case
from tests.cases.importers.sources import (
    cell,
    constraint,
    lung,
    matrad,
    objective,
    protocol,
    save_mat,
    structure,
    trots,
    trots_term,
)

DOSE = np.zeros((60, 4))
DOSE[:8] = np.random.default_rng(0).uniform(0.5, 1, (8, 4)) * np.repeat([1, 0.5], 4)[:, None]


def solved(imported, beams=1, **settings):
    problem = Problem(imported.case, imported.prescription, beams, **settings)
    result = beamtree.solve(problem, beamtree.Strategy(workers=1), beamtree.Limits(gap=1e-7))
    assert result.status == "optimal"
    return result


def least(cost, slack, sets):
    """The least cost with slack ≥ 0, over the sets of open columns."""
    found = [
        minimize(
            cost,
            np.array(is_open, float),
            method="SLSQP",
            bounds=[(0, None if on else 0) for on in is_open],
            constraints={"type": "ineq", "fun": slack},
            tol=1e-11,
        )
        for is_open in sets
    ]
    return min(each.fun for each in found if slack(each.x).min() > -1e-7)


def test_matrad(tmp_path):
    target = objective("SquaredDeviation", 60.0, penalty=8.0), constraint("MinMaxDose", 40.0, 62.0)
    organ = objective("SquaredOverdosing", 21.0), objective("MeanDose", 9.0, 1.0, penalty=2.0)
    structures = [
        structure("T", range(4), *target, kind="TARGET"),
        structure("O", range(4, 8), *organ),
    ]
    imported = import_case(save_mat(tmp_path / "w.mat", matrad(DOSE, structures=structures)))

    def cost(w):
        t, o = DOSE[:4] @ w, DOSE[4:8] @ w
        return 8 * np.mean((t - 20) ** 2) + np.mean((o - 7).clip(0) ** 2) + 2 * abs(o.mean() - 3)

    best = least(
        cost,
        lambda w: np.r_[3 * DOSE[:4] @ w - 40, 62 - 3 * DOSE[:4] @ w],
        [[1, 0, 1, 0], [0, 1, 0, 1]],
    )
    result = solved(imported)
    assert (result.objective, cost(result.plan.intensity)) == pytest.approx((best, best), rel=1e-5)
    assert beamtree.evaluate(result.problem, result.beams).objective == pytest.approx(best, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("robustness", ["STOCH", "COWC"])
def test_matrad_with_scenarios_and_geud(tmp_path, robustness):
    errors = np.random.default_rng(1).uniform(0.8, 1.2, (2, *DOSE.shape))
    doses, densities = np.array([DOSE, *(DOSE * errors)]), np.array([0.3, 0.2, 0.1])
    robust = {"robustness": robustness}
    target = objective("SquaredDeviation", 60.0, penalty=8.0) | robust
    organ = [
        objective("EUD", 0.0, 4.0) | robust,
        constraint("MinMaxEUD", 3.0, 0.0, 25.0),
        constraint("MinMaxDose", 0.0, 33.0) | {"robustness": "VWWC"},
    ]
    structures = [
        structure("T", range(4), target, kind="TARGET"),
        structure("O", range(4, 8), *organ),
    ]
    workspace = matrad(DOSE, structures=structures)
    workspace["dij"]["physicalDose"] = cell([sparse.csc_array(dose) for dose in doses])
    workspace["pln"]["multScen"] = {"scenProb": densities}

    def cost(w):
        t, o = doses[:, :4] @ w, doses[:, 4:8] @ w
        each = 8 * np.mean((t - 20) ** 2, axis=1) + np.mean(o**4, axis=1) ** 0.5
        return densities @ each if robustness == "STOCH" else each.max()

    def slack(w):
        o = 3 * doses[:, 4:8] @ w
        return np.append(33 - o, 25 - np.mean(o[0] ** 3) ** (1 / 3))

    best = least(cost, slack, [[1, 0, 1, 0], [0, 1, 0, 1]])
    result = solved(import_case(save_mat(tmp_path / "w.mat", workspace)))
    assert (result.objective, cost(result.plan.intensity)) == pytest.approx((best, best), rel=1e-5)
    assert slack(result.plan.intensity).min() == pytest.approx(0, abs=1e-4)


def test_trots(tmp_path):
    content = trots()
    content["problem"] = [
        trots_term(2, 0, 0, 0),  # raise the PTV's minimum
        trots_term(1, 0, 1, 0, kind=2),
        trots_term(3, 1, 1, 5),
        trots_term(4, 0, 1, 0),
    ]
    a = np.array([[1.0, 2, 3], [4, 5, 6]])

    def cost(x):
        return 2 * (-a[0] @ x + ((x[0] - x[1]) ** 2 + 3 * x[2] ** 2) / 2 + np.mean(a @ x) / 8)

    best = least(cost, lambda x: 5 - a @ x / 8, [[1, 0, 0], [0, 1, 1]])
    result = solved(import_case(save_mat(tmp_path / "t.mat", content)))
    assert result.objective == pytest.approx(best, rel=1e-5)
    assert beamtree.evaluate(result.problem, result.beams).objective == pytest.approx(best, 1e-5)


def test_an_ltcp_target_is_planned_near_its_true_optimum(tmp_path):
    content = trots()
    content["data"]["matrix"][1]["A"] = a = np.array([[1.0, 1.1, 0.9], [1, 0.9, 1.2]])
    content["problem"] = [trots_term(2, 0, 1, 0, 4, (60, 0.8)), trots_term(4, 0, 1, 0)]
    mean = np.array([2.5, 3.5, 4.5]) / 8
    result = solved(import_case(save_mat(tmp_path / "t.mat", content)))
    x = result.plan.intensity
    # Beam 1 alone: 2 exp(−0.8 (x − 60)) + 2 · mean[0] · x is least where its slope is 0.
    assert x == pytest.approx([60 - np.log(mean[0] / 0.8) / 0.8, 0, 0], abs=0.1)
    assert result.departures[0].value == pytest.approx(2 * np.mean(np.exp(-0.8 * (a @ x - 60))))


def test_portpy(tmp_path):
    folder = lung(tmp_path)
    result = solved(import_case(folder, protocol=[folder / name for name in protocol()]))
    # Even weights cost no smoothing, and the lung's V20 binds: its fourth hottest row is row 45.
    total = 20 / (10 * 0.45)
    rind = np.array([30, 31, 32, 39, 41, 48, 49, 50]) / 100
    cost = 50 * (3 - 0.4 * total) ** 2 + 3 * np.mean((rind * total) ** 2)
    assert result.objective == pytest.approx(cost, rel=1e-4)


def test_the_best_plan_of_given_beams_is_never_just_any_feasible_one():
    case = beamtree.Case.from_matrix([[1e-3], [1.0]], [0], {"T": [0], "O": [1]})
    goals = {"T": beamtree.Goal(60), "O": beamtree.Goal(squared_overdose=beamtree.Penalty(0, 1))}
    with pytest.raises(InputError, match="vast cost"):
        beamtree.evaluate(Problem(case, beamtree.Prescription(goals)), [1])


def test_apertures_are_refused_for_ions(tmp_path):
    workspace = matrad()
    for beam in workspace["stf"]:
        beam["radiationMode"] = "helium"
    with pytest.raises(InputError, match="photon collimator"):
        solved(import_case(save_mat(tmp_path / "w.mat", workspace)), sbrt=1)
