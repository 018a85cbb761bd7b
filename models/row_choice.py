"""Which of many rows and columns a solver should hold. Neighbouring voxels say much the same."""

from weakref import WeakKeyDictionary

import numpy as np

from beamtree.bnb.arrays import Floats, Ints
from beamtree.cases.arrays import Mask
from beamtree.models import settings
from beamtree.models.model import Model
from beamtree.models.numeric.jit import kernel
from beamtree.models.numeric.simd import Block, Singles
from beamtree.models.numeric.sparse import Indices
from beamtree.models.row_store import RowStore
from beamtree.models.settings import SKETCH

_SKETCHES: WeakKeyDictionary[RowStore, tuple[Singles, Mask, Ints, Floats]] = WeakKeyDictionary()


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
    return _spread(_sketches(model.rows, worst), worst, count, parallel)


def _sketches(store: RowStore, wanted: Ints) -> Singles:
    """A short random projection of each row, of length 1. Each is made when it is first wanted."""
    if store not in _SKETCHES:
        rng, width = np.random.default_rng(0), store.matrix.shape[1]
        slots, signs = rng.permutation(width) % SKETCH, rng.choice([-1.0, 1.0], width)
        signs[: store.columns] /= store.peak
        _SKETCHES[store] = (
            np.zeros((len(store), SKETCH), np.float32),
            np.zeros(len(store), bool),
            slots,
            signs,
        )
    sketches, is_known, slots, weights = _SKETCHES[store]
    new, matrix = wanted[~is_known[wanted]], store.by_row
    _sketch(matrix.indptr, matrix.indices, matrix.data, slots, weights, new, sketches)
    is_known[new] = True
    return sketches


@kernel
def _sketch(
    starts: Indices,
    columns: Indices,
    values: Floats,
    slots: Ints,
    weights: Floats,
    rows: Ints,
    out: Block,
) -> None:
    for row in rows:
        sketch = np.zeros(SKETCH)
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            j = np.uint32(columns[at])
            sketch[np.uint64(slots[j])] += weights[j] * values[at]
        square = 1e-300
        for value in sketch:
            square += value * value
        for slot in range(SKETCH):
            out[row, slot] = sketch[slot] / np.sqrt(square)


@kernel
def _spread(sketches: Block, rows: Ints, count: int, parallel: float) -> Ints:
    chosen, directions = np.empty(count, np.intp), np.empty((SKETCH, count), np.float32)
    cosines, found = np.empty(count, np.float32), 0
    for row in rows:
        for other in range(found):
            cosines[other] = 0
        for slot in range(SKETCH):
            directions[slot, found] = part = sketches[row, slot]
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
