"""Built-in propagators."""

from collections.abc import Iterable, Iterator
from functools import cache, lru_cache

import numpy as np

from bnb.arrays import FREE, OFF, ON, Fixings, Floats
from bnb.plugins import Fix, Prune
from bnb.rows import TOLERANCE, Row, inequalities
from bnb.view import NodeView


def implications(rows: tuple[Row, ...], fixed: Fixings) -> list[Fix | Prune]:
    """What rows on y force, given the fixings."""
    least, sizes, limits = _tables(rows, len(fixed))
    # Index -1 is FREE: each binary adds the least that it still can to each row.
    slack = limits - np.add.reduce(least[fixed, _positions(len(fixed))])
    if not (slack < sizes).any():
        return []
    if slack.min() < 0:
        return [Prune()]
    forced = (slack < np.abs(least[ON])) & (fixed == FREE)[:, None]
    binary, row = forced.nonzero()
    values = np.where(least[ON, binary, row] > 0, OFF, ON)
    return list(map(_fix, binary.tolist(), values.tolist()))


@lru_cache(maxsize=64)
def _tables(rows: tuple[Row, ...], size: int) -> tuple[Floats, Floats, Floats]:
    """At [state, binary, row], its least part of the row; each row's largest entry; the limits."""
    matrix, limits = inequalities(rows, size)
    least = np.stack([np.zeros_like(matrix.T), matrix.T, np.minimum(matrix.T, 0)])
    return least, np.abs(matrix).max(axis=1, initial=0), limits + TOLERANCE


_positions = cache(np.arange)
_fix = cache(Fix)  # a leaf fixes most binaries, and making each Fix anew would show


def tightened(rows: tuple[Row, ...], fixed: Fixings) -> Fixings | None:
    """The fixings with all that the rows force, or None if the rows cannot hold."""
    fixed = fixed.copy()
    while steps := implications(rows, fixed):
        for step in steps:
            if isinstance(step, Prune):
                return None
            fixed[step.binary] = step.value
    return fixed


class RowPropagator:
    """Enforces rows on y by fixing and pruning alone."""

    def __init__(self, rows: Iterable[Row], name: str, valid: bool = True) -> None:
        self.rows = tuple(rows)
        self.name = name
        self.valid = valid

    def __call__(self, node: NodeView) -> list[Fix | Prune]:
        return implications(self.rows, node.fixed)


class ReducedCostFixing:
    """Fix a binary when its other value lifts the bound to the cutoff."""

    name = "reduced-cost"
    after_bounding = True

    def __call__(self, node: NodeView) -> Iterator[Fix]:
        bounds = node.bound_if
        values, binaries = ((bounds >= node.cutoff) & (node.fixed == FREE)).nonzero()
        for value, binary in zip(values.tolist(), binaries.tolist(), strict=True):
            yield Fix(binary, 1 - value, float(bounds[value, binary]))
