"""Packed products against dense ones."""

import numba
import numpy as np
import pytest
from scipy import sparse

from beamtree.models.numeric.panels import (
    WIDTH,
    first_rows,
    gather,
    gather_doubles,
    pack_means,
    pack_symmetric,
    padded,
    scatter,
    unpacked,
)
from beamtree.models.numeric.simd import LANES, block

ROWS, COLUMNS = 7, 4 * WIDTH
LIVE = np.array([True, True, False, True])


@numba.njit
def call_gather(matrix, live, vectors, out):
    return gather(matrix, live, vectors, out)


@numba.njit
def call_gather_doubles(matrix, vectors, out):
    gather_doubles(matrix, vectors, out)


@numba.njit
def call_scatter(matrix, live, vectors, out):
    return scatter(matrix, live, vectors, out)


@pytest.fixture
def columns():
    """A column of the matrix in each row. The second panel is empty."""
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(COLUMNS, ROWS)) * (rng.random((COLUMNS, ROWS)) < 0.3)
    dense[WIDTH : 2 * WIDTH] = 0
    return dense.astype(np.float32)


def both_packs(columns, place=None, share=None):
    place = np.arange(ROWS, dtype=np.int32) if place is None else place
    share = np.ones(ROWS) if share is None else share
    matrix = sparse.csc_array(columns.T.astype(float))
    return pack_means(matrix, np.arange(COLUMNS), COLUMNS, place, share, ROWS)


def pack(columns):
    return both_packs(columns)[0]


def random_block(entries, dtype=np.float32):
    values = block(entries, dtype)
    values[:] = np.random.default_rng(entries).normal(size=(entries, LANES))
    return values


def live_panel_rows(columns):
    return columns.reshape(-1, WIDTH, ROWS)[LIVE].any(axis=1).sum()


def test_padding_fills_the_last_panel():
    assert [padded(count) for count in (0, 1, WIDTH, WIDTH + 1)] == [0, WIDTH, WIDTH, 2 * WIDTH]


@pytest.mark.slow
def test_gather_overwrites_the_live_panels_and_no_others(columns):
    vectors, out = random_block(ROWS), random_block(COLUMNS)
    expected = np.where(LIVE.repeat(WIDTH)[:, None], columns @ vectors, out)
    assert call_gather(pack(columns), LIVE, vectors, out) == live_panel_rows(columns)
    assert out == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_scatter_adds_the_live_panels(columns):
    vectors, out = random_block(COLUMNS), random_block(ROWS)
    expected = out + columns.T @ (vectors * LIVE.repeat(WIDTH)[:, None])
    assert call_scatter(pack(columns), LIVE, vectors, out) == live_panel_rows(columns)
    assert out == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_the_exact_matrix_is_multiplied_in_double_precision(columns):
    vectors, out = random_block(ROWS, float), random_block(COLUMNS, float)
    call_gather_doubles(both_packs(columns)[1], vectors, out)
    assert out == pytest.approx(columns.astype(float) @ vectors, abs=1e-13)


def test_rows_are_packed_as_means_and_can_be_cut_short(columns):
    place, share = np.array([2, 0, -1, 2, 1, 0, 2], np.int32), np.linspace(0.2, 0.8, ROWS)
    expected = columns @ ((place[:, None] == np.arange(ROWS)) * share[:, None])
    means = both_packs(columns, place, share)[0]
    assert unpacked(means, ROWS, 0, COLUMNS) == pytest.approx(expected, abs=1e-6)
    expected[:, 2:] = 0
    assert unpacked(first_rows(means, 2), ROWS, 0, COLUMNS) == pytest.approx(expected, abs=1e-6)


def test_a_symmetric_matrix_is_packed_from_its_lower_triangle():
    square = random_block(LANES)
    expected = np.tril(square) + np.tril(square, -1).T
    assert np.array_equal(unpacked(pack_symmetric(square), LANES, 0, LANES), expected)
