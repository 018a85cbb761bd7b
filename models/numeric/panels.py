"""Products of a half-dense matrix with a batch of vectors.

Columns are packed four at a time, and each panel keeps only the rows where one of its columns
has an entry. Neighbouring beamlets reach much the same voxels, so little is wasted; and unlike
BLAS, nothing is packed again at each product, and idle columns are skipped.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import Floats, Ints
from beamtree.models.numeric.jit import kernel, leaf_kernel
from beamtree.models.numeric.simd import Block, load, multiply_add, store, zero_like
from beamtree.models.numeric.sparse import ByRow, Indices

WIDTH = 4


class Panels(NamedTuple):
    starts: NDArray[np.intp]
    rows: NDArray[np.uint32]
    values: NDArray[Any]  # entries × WIDTH


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def pack(columns: NDArray[Any]) -> Panels:
    """From a dense array with a column of the matrix in each row, `padded` in number."""
    return Panels(*_pack(columns))


def pack_rows(matrix: ByRow, place: Ints, width: int) -> tuple[Panels, Panels]:
    """In float32, and with nothing rounded. Column j goes to `place[j]`, or nowhere if that is -1.

    The second is the first where float32 holds every entry.
    """
    starts, rows, values = _pack_rows(matrix.indptr, matrix.indices, matrix.data, place, width)
    singles = Panels(starts, rows, values.astype(np.float32))
    return singles, singles if np.array_equal(singles.values, values) else Panels(
        starts, rows, values
    )


def unpacked(matrix: Panels, height: int, first: int, count: int) -> NDArray[np.float32]:
    """`count` columns from the `first`, one in each row. Both are multiples of WIDTH."""
    columns = np.zeros((count, height), np.float32)
    _unpack(matrix, first // WIDTH, columns)
    return columns


@kernel
def _unpack(matrix: Panels, first: int, out: NDArray[np.float32]) -> None:
    for panel in range(len(out) // WIDTH):
        for at in range(matrix.starts[first + panel], matrix.starts[first + panel + 1]):
            for k in range(WIDTH):
                out[WIDTH * panel + k, matrix.rows[at]] = matrix.values[at, k]


@kernel
def _pack_rows(
    row_starts: Indices, columns: Indices, entries: Floats, place: Ints, width: int
) -> tuple[NDArray[np.intp], NDArray[np.uint32], Floats]:
    starts, last_row = np.zeros(width // WIDTH + 1, np.intp), np.full(width // WIDTH, -1)
    for row in range(len(row_starts) - 1):
        for at in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            j = place[np.uint32(columns[at])]
            if j >= 0:
                panel = np.uint64(j) // np.uint64(WIDTH)
                starts[panel + np.uint64(1)] += last_row[panel] != row
                last_row[panel] = row
    for k in range(len(last_row)):
        starts[k + 1] += starts[k]
        last_row[k] = -1
    rows, values, ends = (
        np.empty(starts[-1], np.uint32),
        np.zeros((starts[-1], WIDTH)),
        starts.copy(),
    )
    for row in range(len(row_starts) - 1):
        for at in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            j = place[np.uint32(columns[at])]
            if j >= 0:
                panel = np.uint64(j) // np.uint64(WIDTH)
                ends[panel] += last_row[panel] != row
                last_row[panel], to = row, np.uint64(ends[panel] - 1)
                rows[to], values[to, np.uint64(j) % np.uint64(WIDTH)] = row, entries[at]
    return starts, rows, values


@kernel
def _pack(columns: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[np.uint32], NDArray[Any]]:
    count, height = len(columns) // WIDTH, columns.shape[1]
    starts = np.empty(count + 1, np.intp)
    rows = np.empty(count * height, np.uint32)
    values = np.empty((count * height, WIDTH), columns.dtype)
    starts[0] = at = 0
    for panel in range(count):
        for row in range(height):
            rows[at], is_used = row, False
            for k in range(WIDTH):
                values[at, k] = columns[WIDTH * panel + k, row]
                is_used |= values[at, k] != 0
            at += is_used
        starts[panel + 1] = at
    return starts, rows[:at], values[:at]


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
def gather_doubles(matrix: Panels, vectors: Block, out: Block) -> None:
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
