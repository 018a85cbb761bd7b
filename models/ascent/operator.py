"""A set of working rows, packed and factorised for the iteration."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from bnb.arrays import Floats, Ints
from models.ascent.iteration import Rows
from models.ascent.layout import Layout
from models.ascent.panels import Panels, pack, padded
from models.ascent.projection import Singles
from models.jit import kernel
from models.model import Model
from models.sparse_kernels import Indices

# σ as a part of a row's squared norm. A faint row counts as this part of a typical target row.
_ROW_STEP = 0.15
_FAINT = 0.09


class Operator:
    """Never changed once built, so batches in several threads can share it."""

    def __init__(self, model: Model, layout: Layout, ids: Ints) -> None:
        self.ids = ids
        self.size = padded(max(len(ids), 1))
        self.place = np.full(len(model.lower), -1)  # the inverse of `ids`
        self.place[ids] = np.arange(len(ids))
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.lower[: len(ids)], self.upper[: len(ids)] = model.lower[ids], model.upper[ids]

        source = model.by_row.indptr, model.by_row.indices, model.by_row.data, ids, layout.place
        dense = np.zeros((layout.size, self.size), np.float32)
        is_lossless = _fill(*source, dense)
        matrix = self.true_matrix = pack(dense)
        if not is_lossless:
            doubles = np.zeros(dense.shape)
            _fill(*source, doubles)
            self.true_matrix = pack(doubles)

        dense *= np.sqrt(layout.columns.step)[:, None]
        step, inverse = _factorise(dense, self.lower > -np.inf)
        self.rows = Rows(matrix, inverse, self.lower.astype("f4"), self.upper.astype("f4"), step)


def _factorise(scaled: Singles, is_target: NDArray[np.bool_]) -> tuple[Singles, Panels]:
    """σ, and K = (AτAᵀ + σ)⁻¹, from (A√τ)ᵀ."""
    gram = scaled.T @ scaled  # unlike SciPy's syrk, this lets other threads run
    squares, diagonal = gram.diagonal(), np.diag_indices(len(gram))
    typical = np.median(squares[is_target] if is_target.any() else squares) or squares.max() or 1
    step = (_ROW_STEP * np.maximum(squares, _FAINT * typical)).astype(np.float32)
    gram[diagonal] += step
    factor, _ = lapack.spotrf(gram.T, overwrite_a=True)
    upper, _ = lapack.spotri(factor, overwrite_c=True)
    inverse = np.add(upper, upper.T, order="C")
    inverse[diagonal] /= 2
    return step, pack(inverse)


@kernel
def _fill(
    starts: Indices, columns: Indices, values: Floats, ids: Ints, place: Ints, out: NDArray[Any]
) -> bool:
    """Write the rows `ids` as the columns of `out`. Says whether nothing was rounded."""
    is_lossless = True
    for k, row in enumerate(ids):
        for at in range(starts[row], starts[row + 1]):
            j = place[columns[at]]
            if j >= 0:
                out[j, k] = values[at]
                is_lossless &= out[j, k] == values[at]
    return is_lossless
