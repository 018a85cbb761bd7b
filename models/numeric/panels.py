"""Products of a half-dense matrix with a batch of vectors.

Columns are packed four at a time, and each panel keeps only the rows where one of its columns
has an entry. Neighbouring beamlets reach much the same voxels, so little is wasted; and unlike
BLAS, nothing is packed again at each product, and idle columns are skipped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import Floats, Ints
from beamtree.models.numeric.jit import Matrix, Need, kernel, leaf_kernel
from beamtree.models.numeric.simd import Block, load, multiply_add, store, zero_like
from beamtree.models.numeric.sparse import ByRow, Indices

WIDTH = 4


class Panels(NamedTuple):
    starts: Ints
    rows: NDArray[np.uint32]
    values: Block  # entries × WIDTH


class ExactPanels(NamedTuple):
    """The same in float64, with nothing rounded."""

    starts: Ints
    rows: NDArray[np.uint32]
    values: Matrix


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def pack(columns: Block) -> Panels:
    """From a dense array with a column of the matrix in each row, `padded` in number."""
    count, height = len(columns) // WIDTH, columns.shape[1]
    starts, rows = np.zeros(count + 1, np.intp), np.empty(count * height, np.uint32)
    values = np.empty((count * height, WIDTH), np.float32)
    _pack(columns, Panels(starts, rows, values))
    return Panels(starts, rows[: starts[-1]], values[: starts[-1]])


def pack_rows(matrix: ByRow, place: Ints, width: int) -> ExactPanels:
    """Column j goes to `place[j]`, or nowhere if that is -1."""
    entries = matrix.indptr, matrix.indices, matrix.data, place
    ends, last_row = np.zeros(width // WIDTH + 1, np.intp), np.full(width // WIDTH, -1)
    _pack_rows(*entries, ends[1:], last_row, np.zeros(0, np.uint32), np.zeros((0, WIDTH)))
    starts, last_row[:] = np.cumsum(ends), -1
    rows, values = np.empty(starts[-1], np.uint32), np.zeros((starts[-1], WIDTH))
    _pack_rows(*entries, starts[:-1].copy(), last_row, rows, values)
    return ExactPanels(starts, rows, values)


def rounded(matrix: ExactPanels) -> Panels:
    return Panels(matrix.starts, matrix.rows, matrix.values.astype(np.float32))


def unpacked(matrix: Panels, height: int, first: int, count: int) -> NDArray[np.float32]:
    """`count` columns from the `first`, one in each row. Both are multiples of WIDTH."""
    columns = np.zeros((count, height), np.float32)
    _unpack(matrix, first // WIDTH, columns)
    return columns


@kernel(allocates=False, need=Need.ASCENT)
def _unpack(matrix: Panels, first: int, out: Block) -> None:
    for panel in range(len(out) // WIDTH):
        for at in range(matrix.starts[first + panel], matrix.starts[first + panel + 1]):
            for k in range(WIDTH):
                out[WIDTH * panel + k, matrix.rows[at]] = matrix.values[at, k]


@kernel(allocates=False, need=Need.ASCENT)
def _pack_rows(
    row_starts: Indices,
    columns: Indices,
    entries: Floats,
    place: Ints,
    ends: Ints,
    last_row: Ints,
    rows: NDArray[np.uint32],
    values: Matrix,
) -> None:
    """Moves each panel's end on for each of its rows. With empty `rows`, it only counts."""
    for row in range(len(row_starts) - 1):
        for at in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            j = place[np.uint32(columns[at])]
            if j >= 0:
                panel = np.uint64(j) // np.uint64(WIDTH)
                ends[panel] += last_row[panel] != row
                last_row[panel], to = row, np.uint64(ends[panel] - 1)
                if len(rows):
                    rows[to], values[to, np.uint64(j) % np.uint64(WIDTH)] = row, entries[at]


@kernel(allocates=False, need=Need.ASCENT)
def _pack(columns: Block, out: Panels) -> None:
    at = np.uint64(0)
    for panel in range(len(columns) // WIDTH):
        for row in range(columns.shape[1]):
            out.rows[at], is_used = row, False
            for k in range(WIDTH):
                out.values[at, k] = value = columns[WIDTH * panel + k, row]
                is_used |= value != 0
            at += np.uint64(is_used)
        out.starts[panel + 1] = at


@leaf_kernel
def gather(matrix: Panels, live: NDArray[np.bool_], vectors: Block, out: Block) -> int:
    """out = matrixᵀ·vectors for the live panels.

    Returns the number of panel rows that it multiplied.
    """
    starts, rows, values = matrix
    done = 0
    for panel in range(len(starts) - 1):
        if not live[panel]:
            continue
        a = b = c = d = zero_like(out)
        for at in range(np.uint64(starts[panel]), np.uint64(starts[panel + 1])):
            vector = load(vectors, rows[at])
            a = multiply_add(values[at, 0], vector, a)
            b = multiply_add(values[at, 1], vector, b)
            c = multiply_add(values[at, 2], vector, c)
            d = multiply_add(values[at, 3], vector, d)
        first = WIDTH * panel
        store(out, first, a)
        store(out, first + 1, b)
        store(out, first + 2, c)
        store(out, first + 3, d)
        done += starts[panel + 1] - starts[panel]
    return done


@leaf_kernel
def gather_doubles(matrix: ExactPanels, vectors: Matrix, out: Matrix) -> None:
    """`gather` of all panels in float64: two columns at a time, to stay within registers."""
    starts, rows, values = matrix
    for first in range(0, len(out), 2):
        panel, k = first // WIDTH, np.uint64(first % WIDTH)
        a = b = zero_like(out)
        for at in range(np.uint64(starts[panel]), np.uint64(starts[panel + 1])):
            vector = load(vectors, rows[at])
            a = multiply_add(values[at, k], vector, a)
            b = multiply_add(values[at, k + np.uint64(1)], vector, b)
        store(out, first, a)
        store(out, first + 1, b)


@leaf_kernel
def scatter(matrix: Panels, live: NDArray[np.bool_], vectors: Block, out: Block) -> int:
    """out += matrix·vectors for the live panels. Returns the same count as `gather`."""
    starts, rows, values = matrix
    done = 0
    for panel in range(len(starts) - 1):
        if not live[panel]:
            continue
        first = WIDTH * panel
        a, b = load(vectors, first), load(vectors, first + 1)
        c, d = load(vectors, first + 2), load(vectors, first + 3)
        for at in range(np.uint64(starts[panel]), np.uint64(starts[panel + 1])):
            total = multiply_add(values[at, 0], a, load(out, rows[at]))
            total = multiply_add(values[at, 1], b, total)
            total = multiply_add(values[at, 2], c, total)
            store(out, rows[at], multiply_add(values[at, 3], d, total))
        done += starts[panel + 1] - starts[panel]
    return done
