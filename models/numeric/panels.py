"""Products of a half-dense matrix with a batch of vectors.

Columns are packed four at a time, and each panel keeps only the rows where one of its columns
has an entry. Neighbouring beamlets reach much the same voxels, so little is wasted; and unlike
BLAS, nothing is packed again at each product, and idle columns are skipped.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.numeric.jit import inner_kernel, kernel
from models.numeric.simd import Block, load, multiply_add, store, zero_like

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


@inner_kernel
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


@inner_kernel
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


@inner_kernel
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
