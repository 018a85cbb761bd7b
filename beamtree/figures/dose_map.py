"""The dose on an axial slice. A case is often a sample, so each voxel is a dot: none is made up."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from beamtree.bnb.arrays import Floats
from beamtree.cases.checks import real
from beamtree.figures import style
from beamtree.figures.patient import draw_structures, target_centre
from beamtree.result import Result

_ENOUGH_VOXELS = 2500
_MOST_OF_ALL = 0.4
_ALONG_Z = 0.05  # a direction this short in the slice has no bearing to draw


def dose_slice(result: Result, z: float | None = None) -> Figure:
    """Structures and dose near `z`, in mm; by default through the middle of the target.

    The slice is as thin as it can be while it holds enough voxels to read.
    """
    position = result.problem.case.voxel_position
    if result.plan is None:
        return style.notice(style.NO_PLAN)
    if position is None:
        return style.notice("This case has no voxel positions.")
    centre = target_centre(result.problem, position)
    away = np.abs(position[:, 2] - (centre[2] if z is None else real(z, "z", lowest=-np.inf)))
    reach = np.sort(away)[min(_ENOUGH_VOXELS, int(_MOST_OF_ALL * len(away)))]
    shown = np.flatnonzero(away <= reach)
    shown = shown[np.argsort(-away[shown])]  # the nearest are drawn last
    size = float(np.clip(25_000 / len(shown), 2, 24))

    figure = style.new_figure(10, 4.3)
    left, right = (style.chart(figure, "x, mm", "y, mm", 1, 2, at) for at in (1, 2))
    entries = draw_structures(left, result.problem, position, shown, size)
    dose = result.plan.dose
    x, y, depth = position[shown].T
    dots = right.scatter(x, y, size, dose[shown], cmap="viridis", linewidths=0, rasterized=True)
    dots.set_clim(0, dose.max())
    figure.colorbar(dots, ax=right, label="Dose, Gy", shrink=0.85)
    _arrows(right, result, centre[:2], position[shown, :2])
    span = " to ".join(dict.fromkeys(f"{each:.4g}" for each in (depth.min(), depth.max())))
    left.set_title(f"Structures: the {len(shown):,} voxels at z = {span} mm", size=10)
    right.set_title("Dose, and the beams projected on the slice", size=10)
    limits = {"xlim": right.get_xlim(), "ylim": right.get_ylim()[::-1]}
    for axes in left, right:
        axes.set(**limits, aspect="equal")
        axes.grid(False)
    style.legend(figure, entries, columns=5)
    return figure


def _arrows(axes: Axes, result: Result, centre: Floats, points: Floats) -> None:
    """Each beam points at the target from just outside the voxels on its side."""
    length = 0.14 * (np.ptp(points, axis=0).max() or 1.0)
    by_bearing = defaultdict(list)  # beams above and below the slice may project on one line
    for beam in result.beams:
        x, y, _ = result.problem.case.beam_directions[beam - 1]
        if np.hypot(x, y) > _ALONG_Z:
            by_bearing[round(np.degrees(np.arctan2(y, x))) % 360].append(str(beam))
    for bearing, numbers in by_bearing.items():
        unit = np.array([np.cos(np.radians(bearing)), np.sin(np.radians(bearing))])
        tip = centre + unit * (((points - centre) @ unit).max() + 0.1 * length)
        tail = tip + unit * length
        arrow = {"arrowstyle": "-|>", "color": style.INK, "shrinkB": 0}
        axes.annotate(
            ", ".join(numbers),
            tuple(tip),
            tuple(tail),
            arrowprops=arrow,
            size=8,
            ha="center",
            va="center",
        )
        axes.update_datalim([tail + 0.2 * length * unit])
    axes.autoscale_view()
