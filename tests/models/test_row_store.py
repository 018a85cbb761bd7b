"""The row store against a dense matrix."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from beamtree.bnb.rows import Row
from beamtree.models.row_store import CUTS, VOXELS, Block, RowStore
from tests.models.parts import NaiveCosts

ROWS, COLUMNS, BEAMS = 40, 9, 3


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def dense(rng):
    return rng.normal(size=(ROWS, COLUMNS + BEAMS)) * (rng.random((ROWS, COLUMNS + BEAMS)) < 0.5)


@pytest.fixture
def store(dense):
    costs = NaiveCosts(0, ROWS).costs
    return RowStore(sparse.csc_array(dense), costs, COLUMNS, [Block(VOXELS, range(ROWS))])


def shares_of(rng, count):
    shares = np.zeros((count, ROWS))
    for own in shares:
        own[rng.choice(ROWS, 3, replace=False)] = rng.dirichlet([2, 2, 2])
    return shares


def test_the_table_s_products(store, dense, rng):
    point = rng.uniform(size=COLUMNS + BEAMS) * (rng.random(COLUMNS + BEAMS) < 0.7)
    assert store.activity(point[:COLUMNS], point[COLUMNS:]) == pytest.approx(dense @ point)
    assert np.array_equal(store.by_row.toarray(), dense)
    assert np.array_equal(store.peak, np.abs(dense).max(axis=0)[:COLUMNS])


def test_aggregates_keep_their_ids_among_cuts_and_later_aggregates(store, dense, rng):
    first, second, cut = shares_of(rng, 4), shares_of(rng, 2), Row({0: 1}, upper=1)
    ids = [np.arange(ROWS), store.add_aggregates(sparse.csr_array(first))]
    cut_id = store.cut(cut).id
    ids = np.concatenate([*ids, store.add_aggregates(sparse.csr_array(second))])
    assert len({*ids, cut_id}) == ROWS + 7 and store.cut(cut).id == cut_id

    order = rng.permutation(len(ids))
    means = np.vstack([np.eye(ROWS), first, second])[order]
    pi = rng.normal(size=len(ids)) * (rng.random(len(ids)) < 0.8)
    assert store.combination(ids[order], pi) == pytest.approx(pi @ means @ dense)
    assert np.bincount(*store.on_table(ids[order], pi), ROWS) == pytest.approx(pi @ means)


@pytest.mark.parametrize("size", [1e-7, 1, 3e5])
def test_a_cut_is_scaled_without_rounding(store, size):
    rows = [Row({1: 7 * size}, x={0: size, 4: -0.3 * size}, upper=size), Row({2: size}, lower=0.1)]
    matrix, costs, scales = store.stack(rows)
    expected = np.zeros((2, COLUMNS + BEAMS))
    expected[0, [0, 4, COLUMNS + 1]], expected[1, -1] = (size, -0.3 * size, 7 * size), size
    assert np.array_equal(matrix.toarray() / scales[:, None], expected)
    assert np.array_equal(costs.lower / scales, [-np.inf, 0.1])
    assert np.array_equal(costs.upper / scales, [size, np.inf])
    assert np.all((scales * size > 0.1) & (scales * size < 10))


def test_a_new_block_follows_the_table_and_leaves_the_old_store_alone(store, dense):
    matrix, costs, scales = store.stack([Row(x={3: 1}, upper=2)])
    longer = store.with_block(CUTS, matrix, costs, scales)
    assert (longer.ids_of(VOXELS), longer.ids_of(CUTS)) == (range(ROWS), range(ROWS, ROWS + 1))
    assert np.array_equal(longer.matrix.toarray(), np.vstack([dense, matrix.toarray()]))
    assert longer.costs.upper[-1] == 2 * scales[0]
    assert (len(store), store.ids_of(CUTS)) == (ROWS, range(0))


def test_a_store_that_has_filed_cuts_can_go_to_another_process(store, dense):
    store.cut(cut := Row({0: 1}, upper=1))
    copy = pickle.loads(pickle.dumps(store))
    assert np.array_equal(copy.matrix.toarray(), dense) and copy.blocks == store.blocks
    assert np.array_equal(copy.cut(cut).values, store.cut(cut).values)
