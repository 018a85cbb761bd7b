"""A set of working rows, packed and factorised for the iteration."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from bnb.arrays import Floats, Ints
from models.ascent.iteration import Rows
from models.ascent.layout import Layout
from models.ascent.panels import Panels, pack, padded
from models.jit import kernel
from models.model import Model


class Operator:
    """Never changed once built, so batches in several threads can share it."""

    def __init__(self, model: Model, layout: Layout, ids: Ints) -> None:
        self.ids = ids
        self.size = padded(max(len(ids), 1))
        self.place = np.full(len(model.lower), -1)
        self.place[ids] = np.arange(len(ids))
        spare = (0, self.size - len(ids))
        self.lower = np.pad(model.lower[ids], spare, constant_values=-np.inf)
        self.upper = np.pad(model.upper[ids], spare, constant_values=np.inf)

        by_row = model.by_row
        dense = np.zeros((layout.size, self.size), np.float32)
        lossless = _fill(by_row.indptr, by_row.indices, by_row.data, ids, layout.place, dense)
        matrix = self.true_matrix = pack(dense)
        if not lossless:
            doubles = np.zeros(dense.shape)
            _fill(by_row.indptr, by_row.indices, by_row.data, ids, layout.place, doubles)
            self.true_matrix = pack(doubles)

        dense *= np.sqrt(layout.columns.step)[:, None]
        step, inverse = _factorise(dense, self.lower > -np.inf)
        self.rows = Rows(matrix, inverse, self.lower.astype("f4"), self.upper.astype("f4"), step)


def _factorise(
    scaled: NDArray[np.float32], is_target: NDArray[np.bool_]
) -> tuple[NDArray[np.float32], Panels]:
    """σ, and K = (AτAᵀ + σ)⁻¹ from the rows of (A√τ)ᵀ."""
    gram = blas.ssyrk(1.0, scaled.T)
    squares = gram.diagonal().copy()
    typical = np.median(squares[is_target] if is_target.any() else squares) or squares.max() or 1
    step = (np.maximum(squares, 0.09 * typical) * 0.15).astype(np.float32)
    gram[np.diag_indices(len(step))] += step
    factor, _ = lapack.spotrf(gram, overwrite_a=True)
    upper, _ = lapack.spotri(factor, overwrite_c=True)
    inverse = upper + upper.T
    inverse[np.diag_indices(len(step))] /= 2
    return step, pack(np.ascontiguousarray(inverse))


@kernel
def _fill(
    starts: Ints, columns: Ints, values: Floats, ids: Ints, place: Ints, out: NDArray[np.floating]
) -> bool:
    """Write the rows `ids` as the columns of `out`. Says whether nothing was rounded."""
    lossless = True
    for k, row in enumerate(ids):
        for at in range(starts[row], starts[row + 1]):
            j = place[columns[at]]
            if j >= 0:
                out[j, k] = values[at]
                lossless &= out[j, k] == values[at]
    return lossless
