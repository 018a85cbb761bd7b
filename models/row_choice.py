"""Which of many violated rows to add. Neighbouring voxels say nearly the same thing."""

import numpy as np

from bnb.arrays import Floats, Ints
from models.jit import kernel
from models.model import Model


def choose_rows(
    model: Model, rows: Ints, violation: Floats, count: int, parallel: float = 0.9
) -> Ints:
    """Up to `count`, worst first, passing over any that is nearly parallel to a chosen one."""
    worst = rows[np.argsort(-violation, kind="stable")[: 6 * count]]
    return worst[_spread(model.sketch[worst], count, parallel)]


@kernel
def _spread(directions: Floats, count: int, parallel: float) -> Ints:
    chosen = np.empty(count, np.intp)
    found = 0
    for k, direction in enumerate(directions):
        for other in chosen[:found]:
            cosine = 0.0
            for at, value in enumerate(direction):
                cosine += value * directions[other, at]
            if cosine > parallel:
                break
        else:
            chosen[found] = k
            found += 1
            if found == count:
                break
    return chosen[:found]
