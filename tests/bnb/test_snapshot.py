import json
from dataclasses import fields

import numpy as np
import pytest

from beamtree.bnb.io.checkpoint import restore, snapshot
from beamtree.bnb.io.serialise import row_to_json
from beamtree.bnb.rows import Cut
from beamtree.bnb.tree import Branch
from tests.bnb.knapsack import Knapsack


def copy_of(state):
    data, arrays = snapshot(state)
    return restore(json.loads(json.dumps(data)), arrays, 0.0, state.statistics)


def at_random(node):
    node.data.update(depth=node.depth, pair=(1, 2), array=np.zeros(2))
    free = node.rng.permutation(node.free).tolist()
    if node.depth % 2 or node.depth > 4 or len(free) < 3:
        return Branch.on(free[0])
    return Branch.on_sum(free[:3], node.depth // 2)


def no_first_pair(node):
    yield Cut({0: 1, 1: 1}, upper=1, valid=False)


def described(node):
    plain = {key.name: getattr(node, key.name) for key in fields(node)}
    branch = node.branch.on, node.branch.off, list(map(row_to_json, node.branch.rows))
    rows = list(map(row_to_json, node.rows))
    return plain | {"fixed": node.fixed.tolist(), "branch": branch, "rows": rows, "data": None}


def test_a_state_comes_back_whole():
    search = Knapsack.random(1, 12).search(branching=at_random, separators=[no_first_pair], keep=2)
    search.run(40)
    state = search.state
    busy = next(iter(state.open))
    state.open.remove(busy)
    state.busy[busy.id] = busy
    back = copy_of(state)
    assert list(map(described, back.open)) == list(map(described, [*state.open, busy]))
    depths = [{"depth": node.data["depth"]} for node in [*state.open, busy]]
    assert [node.data for node in back.open] == depths
    assert [(row_to_json(cut), age) for cut, age in back.cuts.aged] == [
        (row_to_json(cut), age) for cut, age in state.cuts.aged
    ]
    for key in "bound", "last_id", "discarded_bound", "discarded_weight", "restrictions":
        assert getattr(back, key) == getattr(state, key)
    assert np.array_equal(back.pseudo_costs.sums, state.pseudo_costs.sums)
    assert np.array_equal(back.pseudo_costs.counts, state.pseudo_costs.counts)
    assert back.rng.random() == state.rng.random()


@pytest.mark.parametrize("seed", range(3))
def test_a_search_restored_every_few_nodes_finds_the_best(seed):
    knapsack, state = Knapsack.random(seed, 8), None
    while (search := knapsack.search(batch=3, keep=3, state=state)).run(5).status != "optimal":
        state = copy_of(search.state)
    found = [solution.objective for solution in search.state.incumbents.solutions]
    assert found == pytest.approx(knapsack.objectives()[:3])
