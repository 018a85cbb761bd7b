"""Neighbor cuts: at most T beams of each set. They are heuristic, and can cut off the optimum."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from beamtree.bnb.plugins.api import NodeView
from beamtree.bnb.rows import TOLERANCE, Cut, inequalities
from beamtree.cuts.adjacency import BeamSet

NAME = "neighbor"


def neighbor_cuts(limits: Iterable[tuple[BeamSet, int]]) -> tuple[Cut, ...]:
    """Those that are not redundant."""
    return tuple(
        Cut(dict.fromkeys(beams, 1.0), upper=limit, valid=False, name=NAME)
        for beams, limit in dict.fromkeys(limits)
        if limit < len(beams)
    )


class LazyNeighbors:
    """Separates neighbor cuts when a node's y violates them."""

    name = NAME

    def __init__(self, cuts: Sequence[Cut]) -> None:
        self._cuts = tuple(cuts)

    def __call__(self, node: NodeView) -> Iterator[Cut]:
        matrix, limits = inequalities(self._cuts, len(node.fixed))
        return (self._cuts[k] for k in np.flatnonzero(matrix @ node.y > limits + TOLERANCE))
