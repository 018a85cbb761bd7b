"""The patient's voxels, seen from the feet: x runs to the right, and y down the page."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from beamtree.bnb.arrays import Floats, Ints
from beamtree.figures.style import key, plain, structure_colours
from beamtree.models.formulation.build import target_voxels
from beamtree.problem import Problem

_MOST_VOXELS = 20_000  # of one structure


def target_centre(problem: Problem, position: Floats) -> Floats:
    centre: Floats = position[target_voxels(problem.case, problem.prescription)].mean(axis=0)
    return centre


def draw_structures(
    axes: Axes, problem: Problem, points: Floats, shown: Ints, size: float, alpha: float = 1.0
) -> list[tuple[Artist, str]]:
    """The `shown` voxels at their `points`. Gives the legend's entries.

    Targets lie on top, and small structures over large ones, so that the body hides nothing.
    """
    colours, structures = structure_colours(problem.prescription), problem.case.structures
    goals = problem.prescription.structures
    drawn = set()
    for name in sorted(colours, key=lambda n: (goals[n].is_target, -len(structures[n].voxels))):
        voxels = np.intersect1d(structures[name].voxels, shown)
        if len(voxels):
            x, y = points[np.random.default_rng(0).permutation(voxels)[:_MOST_VOXELS], :2].T
            axes.scatter(x, y, size, colours[name], linewidths=0, alpha=alpha, rasterized=True)
            drawn.add(name)
    return [
        (key(c, "o", markersize=4), plain(name)) for name, c in colours.items() if name in drawn
    ]
