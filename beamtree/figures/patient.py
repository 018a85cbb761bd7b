"""The patient's voxels, seen from the feet: x runs to the right, and y down the page."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from beamtree.figures.style import key, plain, structure_colours
from beamtree.problem import Problem
from bnb.arrays import Floats, Ints
from models.formulation.build import target_voxels


def target_centre(problem: Problem, position: Floats) -> Floats:
    centre: Floats = position[target_voxels(problem.case, problem.prescription)].mean(axis=0)
    return centre


def draw_structures(
    axes: Axes, problem: Problem, points: Floats, shown: Ints, size: float, alpha: float = 1.0
) -> list[tuple[Artist, str]]:
    """The `shown` voxels at their `points`, with targets on top. Gives the legend's entries."""
    entries: list[tuple[Artist, str]] = []
    for name, colour in reversed(structure_colours(problem.prescription).items()):
        voxels = np.intersect1d(problem.case.structures[name].voxels, shown)
        if len(voxels):
            x, y = points[voxels, :2].T
            axes.scatter(x, y, size, colour, linewidths=0, alpha=alpha, rasterized=True)
            entries.insert(0, (key(colour, "o", markersize=4), plain(name)))
    return entries
