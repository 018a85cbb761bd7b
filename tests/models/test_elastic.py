import numpy as np
import pytest

from beamtree.bnb.limits import Clock
from beamtree.cases.case import Case
from beamtree.cases.prescription import Goal, LinearRow, Prescription, TailLimit
from beamtree.models.elastic import closest_plan


def concessions(target, organ, scale=1.0, **keywords):
    """At intensity x the target gets (x, 2x), and the organ `scale` times (0.1x, 0.5x)."""
    dose = np.array([[1], [2], [0.1 * scale], [0.5 * scale]])
    case = Case.from_matrix(dose, [0], {"T": [0, 1], "O": [2, 3]})
    found = closest_plan(case, Prescription({"T": target, "O": organ}, **keywords), Clock())
    return found and [(c.structure, c.limit, round(c.change, 5)) for c in found.concessions]


@pytest.mark.parametrize(
    ("organ", "limit", "change"),
    [
        (Goal(max_dose=10), "max_dose", 15),
        (Goal(max_dose=[1, np.inf]), "max_dose", 4),
        (Goal(max_mean_dose=10), "max_mean_dose", 5),
        (Goal(hot_tails=[TailLimit(50, 2)]), "hot_tails (50%)", 23),
    ],
)
def test_an_upper_limit_gives_when_that_is_cheaper(organ, limit, change):
    assert concessions(Goal(min_dose=50), organ) == [("O", limit, change)]


@pytest.mark.parametrize(
    ("target", "limit", "change"),
    [
        (Goal(min_dose=50), "min_dose", -48),
        (Goal(min_mean_dose=50), "min_mean_dose", -47),
        (Goal(cold_tails=[TailLimit(50, 50)]), "cold_tails (50%)", -48),
    ],
)
def test_a_lower_limit_gives_when_that_is_cheaper(target, limit, change):
    assert concessions(target, Goal(max_dose=10), scale=10) == [("T", limit, change)]


def test_max_intensity_and_own_rows_never_give():
    target, organ = Goal(min_dose=50), Goal(max_dose=30)
    assert concessions(target, organ) == []
    assert concessions(target, organ, max_intensity=40) == [("T", "min_dose", -10)]
    assert concessions(target, organ, rows=[LinearRow([1], lower=70)]) == [("O", "max_dose", 5)]
    assert concessions(target, organ, rows=[LinearRow([1], upper=-1)]) is None
