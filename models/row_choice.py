"""Which of many rows and columns a solver should hold. Neighbouring voxels say much the same."""

from functools import lru_cache

import numpy as np

from bnb.arrays import Floats, Ints
from cases.arrays import Mask
from models import settings
from models.model import Model
from models.numeric.jit import kernel
from models.numeric.sparse import Indices
from models.settings import SKETCH


def likely_columns(
    is_open: Mask, x: Floats | Mask, reduced: Floats, spare: float = settings.SPARE_COLUMNS
) -> Ints:
    """The open columns that x uses, and some more with the least reduced costs."""
    candidates = np.flatnonzero(is_open)
    order = np.argsort(np.where(x > 0, -np.inf, reduced)[candidates], kind="stable")
    return np.sort(candidates[order[: int((1 + spare) * np.count_nonzero(x)) + 60]])


def choose_rows(
    model: Model, rows: Ints, violation: Floats, count: int, parallel: float = 0.9
) -> Ints:
    """Up to `count`, worst first, passing over any whose cosine to a chosen one is `parallel`."""
    worst = rows[np.argsort(-violation, kind="stable")[: settings.LOOKED_AT * count]]
    matrix = model.rows.by_row
    slots, signs = _hashing(matrix.shape[1])
    weights = signs / np.append(model.rows.peak, np.ones(model.beams))
    return _spread(
        matrix.indptr, matrix.indices, matrix.data, slots, weights, worst, count, parallel
    )


@lru_cache(maxsize=4)
def _hashing(width: int) -> tuple[Ints, Floats]:
    rng = np.random.default_rng(0)
    return rng.permutation(width) % SKETCH, rng.choice([-1.0, 1.0], width)


@kernel
def _spread(
    starts: Indices,
    columns: Indices,
    values: Floats,
    slots: Ints,
    weights: Floats,
    rows: Ints,
    count: int,
    parallel: float,
) -> Ints:
    chosen, directions = np.empty(count, np.intp), np.empty((SKETCH, count), np.float32)
    sketch, cosines = np.empty(SKETCH), np.empty(count, np.float32)
    found = 0
    for row in rows:
        sketch[:] = 0
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            j = np.uint32(columns[at])
            sketch[np.uint64(slots[j])] += weights[j] * values[at]
        square = 1e-300
        for value in sketch:
            square += value * value
        cosines[:] = 0
        for slot in range(SKETCH):
            directions[slot, found] = part = np.float32(sketch[slot] / np.sqrt(square))
            for other in range(found):
                cosines[other] += part * directions[slot, other]
        is_new = True
        for other in range(found):
            is_new &= cosines[other] <= parallel
        chosen[found] = row
        found += is_new
        if found == count:
            break
    return chosen[:found]
