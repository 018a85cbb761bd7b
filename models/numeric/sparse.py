"""Passes over a compressed sparse matrix. A line is a column of CSC, or a row of CSR."""

from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beamtree.bnb.arrays import Floats, Ints
from beamtree.models.numeric.jit import Matrix, Need, kernel

ByColumn: TypeAlias = "sparse.csc_array[np.float64]"
ByRow: TypeAlias = "sparse.csr_array[np.float64]"
Indices: TypeAlias = NDArray[np.int32]

Compressed = TypeVar("Compressed", ByColumn, ByRow)

_ROWS_AT_ONCE = 256


def with_small_indices(matrix: Compressed) -> Compressed:
    """Kernels are compiled for each type of index, so keep to one. Changes its argument."""
    if matrix.indices.dtype != np.int32 and matrix.nnz < 2**31:
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def widened(matrix: Compressed, width: int) -> Compressed:
    """With empty columns at the end, and no copy of the entries."""
    more = width - matrix.shape[1] if matrix.format == "csc" else 0
    starts = np.pad(matrix.indptr, (0, more), mode="edge")
    return type(matrix)((matrix.data, matrix.indices, starts), shape=(matrix.shape[0], width))


def stacked(top: ByColumn, bottom: ByRow) -> ByColumn:
    return sparse.csc_array(sparse.vstack([top, bottom.tocsc()], format="csc"))


def activity_range(matrix: "ByColumn | ByRow", x_upper: Floats) -> tuple[Floats, Floats]:
    """The least and the most of each row, over 0 ≤ x ≤ x_upper."""
    return np.asarray(matrix.minimum(0) @ x_upper), np.asarray(matrix.maximum(0) @ x_upper)


def dense_part(matrix: ByRow, rows: Ints, columns: Ints) -> Floats:
    """matrix[rows][:, columns] as an array."""
    place = np.full(matrix.shape[1], -1)
    place[columns] = np.arange(len(columns))
    part = np.zeros((len(rows), len(columns)))
    _fill_rows(matrix.indptr, matrix.indices, matrix.data, rows, place, part)
    return part


def combination(matrix: "ByColumn | ByRow", lines: Ints, amounts: Floats) -> Floats:
    """A weighted sum of some lines, in time proportional to their entries."""
    total = np.zeros(matrix.shape[matrix.format == "csr"])
    _add_lines(matrix.indptr, matrix.indices, matrix.data, lines, amounts, total)
    return total


def column_peaks(matrix: ByColumn) -> Floats:
    """Each column's largest entry in size."""
    return _peaks(matrix.indptr, matrix.data)


def weighted_squares(matrix: ByColumn, weights: Floats) -> Floats:
    """For each column, the sum over its rows of weight × entry²."""
    return _weighted_squares(matrix.indptr, matrix.indices, matrix.data, weights)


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
def _fill_rows(
    starts: Indices, columns: Indices, values: Floats, rows: Ints, place: Ints, out: Matrix
) -> None:
    for k, row in enumerate(rows):
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            j = place[np.uint32(columns[at])]
            if j >= 0:
                out[k, np.uint64(j)] = values[at]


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


@kernel(need=Need.PENALTIES)
def _weighted_squares(starts: Indices, rows: Indices, values: Floats, weights: Floats) -> Floats:
    sums = np.zeros(len(starts) - 1)
    for j in range(len(sums)):
        total = 0.0
        for at in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            total += weights[np.uint32(rows[at])] * values[at] * values[at]
        sums[j] = total
    return sums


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
