"""Draw an axial slice of each site with its optimal dose, for docs/instances.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import beamtree
from beamtree.cases.instances.library import INSTANCES
from beamtree.cases.instances.sites import SITES
from beamtree.cases.pencil_beam import Beam

IMAGE = Path(__file__).resolve().parents[1] / "docs" / "images" / "instances.png"
ROWS = "linear-1", "squared-3"
PIXEL = 2.5  # mm


def main():
    widths = [1.0 if site in ("head-neck", "brain") else 1.7 for site in SITES]
    figure = Figure(figsize=(15, 4.6), layout="constrained")
    grid = figure.subplots(len(ROWS), len(SITES), width_ratios=widths)
    for row, ending in zip(grid, ROWS, strict=True):
        for axes, site in zip(row, SITES, strict=True):
            image = draw(axes, INSTANCES[f"{site}-{ending}"])
    figure.colorbar(image, ax=grid, label="Gy", shrink=0.8, pad=0.01, extend="max")
    figure.savefig(IMAGE, dpi=90)


def draw(axes, instance):
    """The dose is computed anew at each pixel, so it also shows what the voxels miss."""
    problem, patient = beamtree.instance(instance.name), instance.recipe.patient()
    case, plan = problem.case, beamtree.evaluate(problem, instance.record.beams)
    skin = patient.outline[0]
    x, y = np.meshgrid(*(np.arange(skin.low[k], skin.high[k], PIXEL) for k in (0, 1)))
    points = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, patient.isocentre[2])])
    inside = skin.contains(points)
    dose = np.where(inside, 0.0, np.nan)
    for at in plan.beam_indices:
        own, beam = case.beamlet_beam == at, Beam(case.beam_gantry[at], case.beam_couch[at])
        field, size = case.beamlet_position[own], instance.recipe.beamlet_size
        matrix = patient.dose(beam, field, size, points[inside] - patient.isocentre)
        dose[inside] += matrix @ plan.intensity[own]
    image = axes.pcolormesh(x, y, dose.reshape(x.shape), cmap="turbo", vmin=0, vmax=90)
    for regions, colour in (patient.organs, "white"), (patient.targets, "black"):
        for region in regions.values():
            distance = region.distance(points).reshape(x.shape)
            if distance.min() < 0:
                axes.contour(x, y, distance, [0], colors=colour, linewidths=1)
    axes.set(title=instance.name, aspect=1)
    axes.invert_yaxis()
    axes.set_axis_off()
    return image


if __name__ == "__main__":
    main()
