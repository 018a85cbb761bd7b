"""Branching on a sector of adjacent beams. The first line of the docstring is shown to users."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import FREE
from beamtree.bnb.tree import Branch
from beamtree.models.plugins import dose_share
from beamtree.models.view import BeamView

if TYPE_CHECKING:
    import networkx as nx

# With less y than this in a sector, closing it would hardly move the relaxation.
_LEAST_SUM = 0.1


class Sector:
    """Some beam of a sector is on, or none is; by dose share where one beam does better.

    Closing one beam moves its dose to a neighbor at little cost, and closing a sector does not.
    A sector is the free beams within 1 to `radius` steps of one beam in the adjacency graph.
    """

    name = "sector"

    def __init__(self, radius: int = 2) -> None:
        self.radius = radius
        self._graph: object = None
        self._sectors = np.zeros((0, 0), bool)

    def __call__(self, node: BeamView) -> Branch:
        free = node.fixed == FREE
        sectors = self._all_sectors(node.graph) & free
        sizes, sums = sectors.sum(axis=1), sectors @ node.y
        is_choice = (sizes > 1) & (sums > _LEAST_SUM)
        for row in node.rows:
            if row.lower > 0 and not row.x:  # it may already ask for a beam of the sector
                is_choice &= ~sectors[:, row.y_terms[0]].all(axis=1)
        # Dose share's score, discounted because "some beam" says less the more there are.
        scores = is_choice * (sectors @ node.share) * (1 - sums) / np.maximum(sizes, 1) ** 0.25
        if scores.max() <= max((node.share * (1 - node.y))[free].max(), 0):
            return dose_share(node)
        return Branch.on_sum(np.flatnonzero(sectors[scores.argmax()]).tolist(), at_most=0)

    def _all_sectors(self, graph: "nx.Graph[int]") -> NDArray[np.bool_]:
        if graph is not self._graph:
            import networkx as nx  # slow to import

            steps = nx.floyd_warshall_numpy(graph, range(len(graph)))
            self._sectors = np.vstack([steps <= reach for reach in range(1, self.radius + 1)])
            self._graph = graph
        return self._sectors
