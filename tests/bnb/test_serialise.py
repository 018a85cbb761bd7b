import json
import math

import pytest

from beamtree.bnb.io import serialise
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.tree import Child, Fixing

ROWS = [
    Row({0: 1, 11: -1 / 3}, upper=2),
    Row(x={4: 1e-300}, lower=-0.1, upper=0.1),
    Cut({2: -35}, x={0: 0.7}, lower=0, valid=False, local=True, name="mine"),
]


def stored(data):
    return json.loads(json.dumps(data, allow_nan=False))


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("row", ROWS)
def test_a_row_comes_back_exactly(row, first):
    back = serialise.row_from_json(stored(serialise.row_to_json(row, first)), first)
    assert repr(back) == repr(row)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("child", [Child(), Child([0, 3], [2], ROWS[:1])])
def test_a_child_comes_back(child, first):
    back = serialise.child_from_json(stored(serialise.child_to_json(child, first)), first)
    assert repr(back) == repr(child)


def test_fixings_come_back_in_order():
    fixings = (Fixing(3, 0, "a"), Fixing(0, 0, "a"), Fixing(1, 1, "a"), Fixing(2, 1, "b"))
    data = stored(serialise.fixings_to_json(fixings, first=1))
    assert data[0] == {"reason": "a", "off": [4, 1]}
    assert serialise.fixings_from_json(data, first=1) == fixings


@pytest.mark.parametrize("value", [math.inf, -math.inf, 0.1 + 0.2])
def test_a_number_comes_back(value):
    assert float(stored(serialise.number_to_json(value))) == value


@pytest.mark.parametrize("data", [None, {}, {"y": [1], "upper": 1}, {"upper": 1, "valid": True}])
def test_the_wrong_shape_is_refused(data):
    with pytest.raises(serialise.MALFORMED):
        serialise.row_from_json(data)
