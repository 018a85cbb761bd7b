"""Passes over a compressed sparse matrix. A line is a column of CSC, or a row of CSR."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bnb.arrays import Floats, Ints
from models.numeric.jit import kernel

ByColumn: TypeAlias = "sparse.csc_array[np.float64]"
ByRow: TypeAlias = "sparse.csr_array[np.float64]"
Indices: TypeAlias = NDArray[np.int32]

_ROWS_AT_ONCE = 256


def combination(matrix: "ByColumn | ByRow", lines: Ints, amounts: Floats) -> Floats:
    """A weighted sum of some lines, in time proportional to their entries."""
    total = np.zeros(matrix.shape[matrix.format == "csr"])
    _add_lines(matrix.indptr, matrix.indices, matrix.data, lines, amounts, total)
    return total


def column_peaks(matrix: ByColumn) -> Floats:
    """Each column's largest entry in size."""
    return _peaks(matrix.indptr, matrix.data)


def least_ratios(matrix: ByColumn, limits: Floats) -> Floats:
    """For each column of a matrix with no negative entry, the least of limit over entry."""
    return _least_ratios(matrix.indptr, matrix.indices, matrix.data, limits)


def by_rows(matrix: ByColumn) -> ByRow:
    """Like `tocsr`, but a block of rows at a time, so that a tall matrix stays in the cache."""
    matrix.sort_indices()
    starts = np.zeros(matrix.shape[0] + 1, matrix.indptr.dtype)
    columns, values = np.empty_like(matrix.indices), np.empty_like(matrix.data)
    _transpose(matrix.indptr, matrix.indices, matrix.data, starts, columns, values)
    return sparse.csr_array((values, columns, starts), matrix.shape)


@kernel
def _add_lines(
    starts: Indices, indices: Indices, values: Floats, lines: Ints, amounts: Floats, total: Floats
) -> None:
    for k, line in enumerate(lines):
        amount = amounts[k]
        for at in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
            total[np.uint32(indices[at])] += amount * values[at]


@kernel
def _peaks(starts: Indices, values: Floats) -> Floats:
    peaks = np.empty(len(starts) - 1)
    for j in range(len(peaks)):
        peak = 0.0
        for at in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            if abs(values[at]) > peak:
                peak = abs(values[at])
        peaks[j] = peak
    return peaks


@kernel
def _least_ratios(starts: Indices, rows: Indices, values: Floats, limits: Floats) -> Floats:
    ratios = np.empty(len(starts) - 1)
    for j in range(len(ratios)):
        ratio = np.inf
        for at in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            if values[at] * ratio > limits[np.uint32(rows[at])]:
                ratio = limits[rows[at]] / values[at]
        ratios[j] = ratio
    return ratios


@kernel
def _transpose(
    starts: Indices,
    rows: Indices,
    values: Floats,
    new_starts: Indices,
    new_columns: Indices,
    new_values: Floats,
) -> None:
    for at in range(starts[-1]):
        new_starts[np.uint32(rows[at] + 1)] += 1
    for k in range(len(new_starts) - 1):
        new_starts[k + 1] += new_starts[k]
    read, write = starts.copy(), new_starts.copy()
    for end in range(_ROWS_AT_ONCE, len(new_starts) + _ROWS_AT_ONCE, _ROWS_AT_ONCE):
        for j in range(len(starts) - 1):
            at, last = read[j], starts[j + 1]
            while at < last and rows[np.uint64(at)] < end:
                row = np.uint32(rows[np.uint64(at)])
                to = np.uint64(write[row])
                new_columns[to], new_values[to] = j, values[np.uint64(at)]
                write[row] += 1
                at += 1
            read[j] = at
