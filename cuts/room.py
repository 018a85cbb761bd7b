"""How many beams fit under neighbor cuts."""

import math
from typing import NamedTuple

import numpy as np

from bnb.arrays import FREE, OFF, ON, Fixings, Floats
from bnb.limits import Clock
from bnb.plugins.propagation import tightened
from bnb.rows import TOLERANCE, Row, inequalities

# Sets by order need a handful. Only dense non-coplanar rules can need more than this.
_MOST_LPS = 500


class PackingBounds(NamedTuple):
    """The two are equal unless the count was too hard to finish."""

    least: int
    most: int


def room(rows: tuple[Row, ...], fixed: Fixings, wanted: int, clock: Clock) -> PackingBounds | None:
    """The most beams, up to `wanted`, that these packing rows let be on together.

    None if the beams that are fixed on break a row already. May raise Stopped.
    """
    if (root := tightened(rows, fixed)) is None:
        return None
    matrix, limits = inequalities(rows, len(fixed))
    best = _greedy(matrix, limits, root, -matrix.sum(axis=0))
    waiting = [(wanted, root)]
    for _ in range(_MOST_LPS):
        waiting = [(bound, node) for bound, node in waiting if bound > best]
        if not waiting:
            break
        clock.check()
        inherited, node = waiting.pop()
        y = _relaxed(matrix, limits, node)
        best = max(best, _greedy(matrix, limits, node, y))
        bound = min(inherited, math.floor(y.sum() + 1e-4))
        if bound > best:
            waiting += [(bound, child) for child in _children(rows, node, y)]
    best = min(best, wanted)
    return PackingBounds(best, max([best, *(bound for bound, _ in waiting)]))


def _greedy(matrix: Floats, limits: Floats, fixed: Fixings, appeal: Floats) -> int:
    count, slack = int(np.sum(fixed == ON)), limits - matrix @ (fixed == ON)
    for beam in np.argsort(-appeal, kind="stable"):
        if fixed[beam] == FREE and np.all(matrix[:, beam] <= slack + TOLERANCE):
            count, slack = count + 1, slack - matrix[:, beam]
    return count


def _relaxed(matrix: Floats, limits: Floats, fixed: Fixings) -> Floats:
    from scipy.optimize import linprog  # slow to import, and seldom needed

    bounds = [(float(each == ON), float(each != OFF)) for each in fixed]
    return np.asarray(linprog(-np.ones(len(fixed)), matrix, limits, bounds=bounds).x)


def _children(rows: tuple[Row, ...], fixed: Fixings, y: Floats) -> list[Fixings]:
    beam = np.where(fixed == FREE, np.minimum(y, 1 - y), -1).argmax()
    children = []
    for value in OFF, ON:
        child = fixed.copy()
        child[beam] = value
        children.append(tightened(rows, child))
    return [child for child in children if child is not None]
