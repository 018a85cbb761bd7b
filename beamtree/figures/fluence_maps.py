"""What each chosen beam delivers, seen from its source."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from beamtree.bnb.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cuts.adjacency import is_coplanar
from beamtree.figures import style
from beamtree.figures.style import plain
from beamtree.result import Plan, Result

_PER_ROW = 5
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
_COLOUR_MAP = "viridis"
_CLOSED = "#c9d0d7"
_BEAMLET_LABELS = "Along the leaves, mm", "Across the leaves, mm", "Intensity"
_SPOT_LABELS = "Spot x, mm", "Spot y, mm", "Spot weight, summed\nover energies"


def fluence(result: Result) -> Figure:
    """A map for each beam, or under SBRT for each aperture. Spots at one position are summed."""
    plan, case = result.plan, result.problem.case
    if plan is None:
        return style.notice(style.NO_PLAN)
    if case.beamlet_position is None:
        return _by_column(case, plan)
    places = case.beamlet_position.round(3)
    fields = {b: _field(places, plan.intensity, case.beamlet_beam == b - 1) for b in plan.beams}
    most = max(
        [aperture["intensity"] for aperture in plan.apertures]
        or [values.max(initial=0) for _, values in fields.values()]
    )
    scale = ScalarMappable(Normalize(0, most or 1.0), _COLOUR_MAP)
    figure, panels = _panels(len(plan.apertures or plan.beams))
    if plan.apertures:
        for axes, aperture in zip(panels, plan.apertures, strict=True):
            _aperture(axes, case, aperture, fields[aperture["beam"]][0], scale)
    else:
        for axes, (beam, (points, values)) in zip(panels, fields.items(), strict=True):
            _cells(axes, points, scale.to_rgba(values))
            axes.set_title(f"{_title(case, beam)}\n{plan.shares[beam - 1]:.0f}% share", size=9)
    for axes in panels:
        axes.set_aspect("equal")
        axes.autoscale_view()
    positions = sum(len(points) for points, _ in fields.values())
    stacked = positions < np.isin(case.beamlet_beam + 1, plan.beams).sum()
    x_label, y_label, label = _SPOT_LABELS if stacked else _BEAMLET_LABELS
    figure.supxlabel(x_label, size=10)
    figure.supylabel(y_label, size=10)
    figure.colorbar(scale, ax=panels, label=label, shrink=0.85, aspect=14)
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / _PER_ROW)
    columns = math.ceil(count / rows)
    figure = style.new_figure(1.5 + 1.9 * max(columns, 2), 0.6 + 2.3 * rows)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes in grid:
        axes.tick_params(labelsize=8, labelbottom=True)
    for spare in grid[count:]:
        spare.remove()
    return figure, list(grid[:count])


def _field(places: Floats, intensity: Floats, own: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """A beam's distinct positions, and the intensity at each."""
    points, which = np.unique(places[own], axis=0, return_inverse=True)
    return points, np.bincount(which.ravel(), intensity[own], len(points)).astype(float)


def _cell_size(points: Floats) -> Floats:
    """The usual step along each axis. A single row or column takes the other's."""
    steps = [np.diff(np.unique(along)) for along in points.T]
    known = [float(np.median(each)) for each in steps if len(each)] or [1.0]
    return np.array([known[0], known[-1]])


def _cells(axes: Axes, points: Floats, colours: Floats | str) -> None:
    squares = points[:, None] + _CORNERS * _cell_size(points)
    axes.add_collection(PolyCollection(list(squares), color=colours, linewidths=0.3))


def _aperture(
    axes: Axes, case: Case, aperture: dict[str, Any], field: Floats, scale: ScalarMappable
) -> None:
    _cells(axes, field, _CLOSED)
    rows, left, right = np.array([[r["row"], r["left"], r["right"]] for r in aperture["leaves"]]).T
    colour = scale.to_rgba(np.array([aperture["intensity"]]))
    axes.barh(rows, right - left, _cell_size(field)[1], left, color=colour, ec="white", lw=0.4)
    axes.use_sticky_edges = False
    lines = _title(case, aperture["beam"]), plain(aperture["kind"])
    axes.set_title("\n".join([*lines, f"intensity {aperture['intensity']:.3g}"]), size=8)


def _title(case: Case, beam: int) -> str:
    couch = "" if is_coplanar(case) else f"\ncouch {case.beam_couch[beam - 1]:.0f}°"
    return f"Beam {beam}: gantry {case.beam_gantry[beam - 1]:.0f}°{couch}"


def _by_column(case: Case, plan: Plan) -> Figure:
    figure, panels = _panels(len(plan.beams))
    for axes, beam in zip(panels, plan.beams, strict=True):
        values = plan.intensity[case.beamlet_beam == beam - 1]
        axes.stairs(values, np.arange(len(values) + 1) + 0.5, fill=True, color=style.BLUE)
        axes.set_title(_title(case, beam), size=9)
    figure.supxlabel("The beam's columns, in order (the case has no beamlet positions)", size=10)
    figure.supylabel("Intensity", size=10)
    return figure
