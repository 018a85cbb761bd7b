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
from beamtree.models.numeric.simd import (
    HAS_WIDE_REGISTERS,
    Block,
    load,
    multiply_add,
    store,
    zero_like,
)
from beamtree.models.numeric.sparse import ByColumn, Indices

WIDTH = 4


class Panels(NamedTuple):
    """Panel p has the entries from starts[p] up to ends[p], in the order of their rows."""

    starts: Ints
    ends: Ints
    rows: NDArray[np.uint32]
    values: Block  # entries × WIDTH

    @property
    def entries(self) -> int:
        return WIDTH * int(self.ends.sum() - self.starts.sum())


class ExactPanels(NamedTuple):
    """The same in float64, with nothing rounded."""

    starts: Ints
    ends: Ints
    rows: NDArray[np.uint32]
    values: Matrix


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def pack_symmetric(triangle: Block) -> Panels:
    """From the entries on and below the diagonal of a dense matrix, whose size is `padded`."""
    size = len(triangle)
    edges, values = size * np.arange(size // WIDTH + 1), np.empty((size**2 // WIDTH, WIDTH), "f4")
    _pack_symmetric(triangle, values)
    return Panels(
        edges[:-1], edges[1:], np.tile(np.arange(size, dtype="u4"), size // WIDTH), values
    )


def pack_means(
    matrix: ByColumn, columns: Ints, width: int, place: Indices, share: Floats, height: int
) -> tuple[Panels, ExactPanels]:
    """These `columns`, filled up to `width`, on `height` rows that are means of the matrix's.

    Row k goes into the row `place[k]` with the weight `share[k]`, or nowhere if its place is -1.
    """
    most = min(int(np.diff(matrix.indptr)[columns].sum()), width // WIDTH * height) + 1
    edges, rows = np.zeros(width // WIDTH + 1, np.intp), np.empty(most, np.uint32)
    singles, exact = np.empty((most, WIDTH), np.float32), np.empty((most, WIDTH))
    entries, sums = (matrix.indptr, matrix.indices, matrix.data), np.zeros((WIDTH, height))
    _pack_means(*entries, columns, place, share, sums, edges, rows, singles, exact)
    shape = edges[:-1], edges[1:], rows[: edges[-1]]
    return Panels(*shape, singles[: edges[-1]]), ExactPanels(*shape, exact[: edges[-1]])


def first_rows(matrix: Panels, count: int) -> Panels:
    """It shares the entries."""
    kept = np.append(0, np.cumsum(matrix.rows < count))
    return matrix._replace(ends=matrix.starts + kept[matrix.ends] - kept[matrix.starts])


def unpacked(matrix: Panels, height: int, first: int, count: int) -> NDArray[np.float32]:
    """`count` columns from the `first`, one in each row. Both are multiples of WIDTH."""
    columns = np.zeros((count, height), np.float32)
    _unpack(matrix, first // WIDTH, columns)
    return columns


@kernel(allocates=False, need=Need.ASCENT)
def _unpack(matrix: Panels, first: int, out: Block) -> None:
    for panel in range(len(out) // WIDTH):
        for at in range(matrix.starts[first + panel], matrix.ends[first + panel]):
            for k in range(WIDTH):
                out[WIDTH * panel + k, matrix.rows[at]] = matrix.values[at, k]


@kernel(allocates=False, need=Need.ASCENT)
def _pack_means(
    starts: Indices,
    indices: Indices,
    entries: Floats,
    columns: Ints,
    place: Indices,
    share: Floats,
    sums: Matrix,
    edges: Ints,
    rows: NDArray[np.uint32],
    singles: Block,
    exact: Matrix,
) -> None:
    """`sums` holds one panel's columns, dense."""
    filled = np.uint64(0)
    for panel in range(len(edges) - 1):
        for k in range(min(WIDTH, len(columns) - WIDTH * panel)):
            j, own = columns[WIDTH * panel + k], sums[k]
            for at in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                member = np.uint32(indices[at])
                if place[member] >= 0:
                    own[np.uint32(place[member])] += share[member] * entries[at]
        for row in range(np.uint64(sums.shape[1])):
            rows[filled], is_used = row, False
            for k in range(WIDTH):
                singles[filled, k] = exact[filled, k] = value = sums[k, row]
                sums[k, row] = 0
                is_used |= value != 0
            filled += np.uint64(is_used)
        edges[panel + 1] = filled


@kernel(allocates=False, need=Need.ASCENT)
def _pack_symmetric(triangle: Block, out: Block) -> None:
    size = np.uint64(len(triangle))
    for first in range(np.uint64(0), size, np.uint64(WIDTH)):
        panel = out[first // np.uint64(WIDTH) * size :]
        for row in range(size):
            for k in range(np.uint64(WIDTH)):
                value = triangle[max(row, first + k), min(row, first + k)]
                panel[row, k] = value if abs(value) > 1e-30 else 0  # denormals are slow


@leaf_kernel
def gather(matrix: Panels, live: NDArray[np.bool_], vectors: Block, out: Block) -> int:
    """out = matrixᵀ·vectors for the live panels.

    Returns the number of panel rows that it multiplied.
    """
    starts, ends, rows, values = matrix
    done, one = 0, np.uint64(1)
    for panel in range(len(starts)):
        if not live[panel]:
            continue
        at, end = np.uint64(starts[panel]), np.uint64(ends[panel])
        a = b = c = d = e = f = g = h = zero_like(out)
        while HAS_WIDE_REGISTERS and at + one < end:  # eight sums keep both multipliers busy
            vector, other = load(vectors, rows[at]), load(vectors, rows[at + one])
            a = multiply_add(values[at, 0], vector, a)
            b = multiply_add(values[at, 1], vector, b)
            c = multiply_add(values[at, 2], vector, c)
            d = multiply_add(values[at, 3], vector, d)
            e = multiply_add(values[at + one, 0], other, e)
            f = multiply_add(values[at + one, 1], other, f)
            g = multiply_add(values[at + one, 2], other, g)
            h = multiply_add(values[at + one, 3], other, h)
            at += one + one
        for rest in range(at, end):
            vector = load(vectors, rows[rest])
            a = multiply_add(values[rest, 0], vector, a)
            b = multiply_add(values[rest, 1], vector, b)
            c = multiply_add(values[rest, 2], vector, c)
            d = multiply_add(values[rest, 3], vector, d)
        first = WIDTH * panel
        store(out, first, a + e)
        store(out, first + 1, b + f)
        store(out, first + 2, c + g)
        store(out, first + 3, d + h)
        done += ends[panel] - starts[panel]
    return done


@leaf_kernel
def gather_doubles(matrix: ExactPanels, vectors: Matrix, out: Matrix) -> None:
    """`gather` of all panels in float64, as many columns at a time as the registers hold."""
    starts, ends, rows, values = matrix
    for first in range(0, len(out), WIDTH if HAS_WIDE_REGISTERS else 2):
        panel, k = first // WIDTH, np.uint64(first % WIDTH)
        a = b = c = d = zero_like(out)
        for at in range(np.uint64(starts[panel]), np.uint64(ends[panel])):
            vector = load(vectors, rows[at])
            a = multiply_add(values[at, k], vector, a)
            b = multiply_add(values[at, k + np.uint64(1)], vector, b)
            if HAS_WIDE_REGISTERS:
                c = multiply_add(values[at, 2], vector, c)
                d = multiply_add(values[at, 3], vector, d)
        store(out, first, a)
        store(out, first + 1, b)
        if HAS_WIDE_REGISTERS:
            store(out, first + 2, c)
            store(out, first + 3, d)


@leaf_kernel
def scatter(matrix: Panels, live: NDArray[np.bool_], vectors: Block, out: Block) -> int:
    """out += matrix·vectors for the live panels. Returns the same count as `gather`."""
    starts, ends, rows, values = matrix
    done = 0
    for panel in range(len(starts)):
        if not live[panel]:
            continue
        first = WIDTH * panel
        a, b = load(vectors, first), load(vectors, first + 1)
        c, d = load(vectors, first + 2), load(vectors, first + 3)
        for at in range(np.uint64(starts[panel]), np.uint64(ends[panel])):
            total = multiply_add(values[at, 0], a, load(out, rows[at]))
            total = multiply_add(values[at, 1], b, total)
            total = multiply_add(values[at, 2], c, total)
            store(out, rows[at], multiply_add(values[at, 3], d, total))
        done += ends[panel] - starts[panel]
    return done
