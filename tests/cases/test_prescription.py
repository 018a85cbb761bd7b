import json
from dataclasses import fields

import numpy as np
import pytest

from beamtree.cases.errors import InputError
from beamtree.cases.fingerprint import prescription_fingerprint
from beamtree.cases.prescription import Goal, LinearRow, Penalty, Prescription, TailLimit
from beamtree.cases.prescription_data import prescription_from_dict, prescription_to_dict
from tests.cases.small import small_case

TARGET = {"PTV": Goal(50)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Goal(60, 50), "min_dose 60 is above max_dose 50"),
        (lambda: Goal([1, 7], 5), "at index 1"),
        (lambda: Goal([1, 2], [3, 4, 5]), "3 values"),
        (lambda: Goal(min_mean_dose=2, max_mean_dose=1), "above"),
        (lambda: Goal(weight=-1), "negative"),
        (lambda: Goal(max_dose=np.nan), "NaN"),
        (lambda: Goal(np.inf), "finite"),
        (lambda: Goal(hot_tails=[(5, 50)]), "TailLimit"),
        (lambda: Penalty(50, -1), "negative"),
        (lambda: TailLimit(0, 50), "percent"),
        (lambda: LinearRow([1], 2, 1), "above"),
        (lambda: Prescription({"PTV": Goal(max_dose=5)}), "no target"),
        (lambda: Prescription(TARGET, 0), "above 0"),
        (lambda: Prescription({"PVT": Goal(1)}).check(small_case()), "did you mean 'PTV'"),
        (lambda: Prescription({"PTV": Goal([1])}).check(small_case()), "1 values for 2 voxels"),
        (lambda: Prescription(TARGET, [1, 2, 3]).check(small_case()), "for 2 beams"),
        (lambda: Prescription(TARGET, cost=[1]).check(small_case()), "for 3 columns"),
        (lambda: prescription_from_dict({"format": 2}), "newer"),
    ],
)
def test_a_bad_prescription_says_why(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_every_field_survives_strict_json():
    penalties, tails = (Penalty(3, 4), Penalty(5, 6)), ([TailLimit(5, 9)], [TailLimit(10, 0.1)])
    goal = Goal([1, 1 / 3], [np.inf, 9], 0.5, 2, 8, 0.25, *penalties, *tails)
    row = LinearRow([1, -1, 0], upper=4, name="mine")
    given = Prescription({"PTV": goal, "Body": Goal()}, [1, 2], [row], [0, -1, 2])
    text = json.dumps(prescription_to_dict(given), allow_nan=False)
    read = prescription_from_dict(json.loads(text))
    for before, after in (goal, read.structures["PTV"]), (row, read.rows[0]):
        for field in fields(before):
            assert np.array_equal(getattr(before, field.name), getattr(after, field.name))
    assert (read.max_intensity.tolist(), read.cost.tolist()) == ([1, 2], [0, -1, 2])
    assert prescription_fingerprint(read) == prescription_fingerprint(given)


def test_the_fingerprint_ignores_order_but_not_values():
    first = prescription_fingerprint(Prescription({"a": Goal(1), "b": Goal()}))
    assert first == prescription_fingerprint(Prescription({"b": Goal(), "a": Goal(1.0)}))
    assert first != prescription_fingerprint(Prescription({"a": Goal(1), "b": Goal(weight=1e-9)}))
