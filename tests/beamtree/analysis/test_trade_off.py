import pytest
from rich.console import Console

from beamtree.analysis.trade_off import sweep_weights, trade_off_table
from beamtree.bnb.limits import Clock
from beamtree.cases.case import Case
from beamtree.cases.errors import InputError
from beamtree.cases.prescription import Goal, Prescription
from beamtree.problem import Problem


def problem(limit=60):
    """One beam passes through each organ."""
    structures = {"PTV": [0], "[b]Left": [1], "Right": [2]}
    case = Case.from_matrix([[1, 1], [0.2, 0], [0, 0.4]], [0, 1], structures)
    goals = {"PTV": Goal(50, 60), "[b]Left": Goal(0, limit, 1.5), "Right": Goal(0, limit, 0.5)}
    return Problem(case, Prescription(goals))


def test_a_sweep_worked_by_hand(capsys):
    points = sweep_weights(problem(), ["[b]left", " Right"], Clock(), steps=3)
    assert [point.weights["[b]Left"] for point in points] == pytest.approx([0.02, 1, 1.98])
    assert [point.mean_doses["[b]Left"] for point in points] == pytest.approx([10, 10, 0])
    assert [point.mean_doses["Right"] for point in points] == pytest.approx([0, 0, 20])
    assert [point.objective for point in points] == pytest.approx([0.2, 10, 0.4])
    Console().print(trade_off_table(points))
    assert "[b]Left" in capsys.readouterr().out


def test_conflicting_limits_give_no_points():
    assert sweep_weights(problem(limit=1), ["[b]Left", "Right"], Clock()) == []


@pytest.mark.parametrize(
    ("names", "message"),
    [(["Right"], "two structures"), (["Right", "right"], "twice"), (["PTV", "Rigt"], "'Right'")],
)
def test_bad_names(names, message):
    with pytest.raises(InputError, match=message):
        sweep_weights(problem(), names, Clock())
