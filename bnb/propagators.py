"""Built-in propagators."""

from collections.abc import Iterable, Iterator

import numpy as np

from bnb.arrays import FREE, OFF, ON, Fixings
from bnb.plugins import Fix, Prune
from bnb.rows import TOLERANCE, Row, inequalities
from bnb.view import NodeView


def implications(rows: tuple[Row, ...], fixed: Fixings) -> list[Fix | Prune]:
    """What rows on y force, given the fixings."""
    matrix, limits = inequalities(rows, len(fixed))
    if not len(limits):
        return []
    free = fixed == FREE
    slack = limits + TOLERANCE - matrix @ (fixed == ON) - np.minimum(matrix, 0) @ free
    if slack.min() < 0:
        return [Prune()]
    row, binary = ((np.abs(matrix) > slack[:, None]) & free).nonzero()
    values = np.where(matrix[row, binary] > 0, OFF, ON)
    return list(map(Fix, binary.tolist(), values.tolist()))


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
