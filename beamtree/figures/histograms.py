"""Dose-volume histograms, with the prescription's limits."""

import math
from collections.abc import Iterator
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from beamtree.cases.dvh import Dvh
from beamtree.cases.prescription import Goal
from beamtree.figures import style
from beamtree.figures.style import COLOURS, INK, key, plain
from beamtree.result import Result

_POINTS = 600
_REPEAT_MARKERS = ("", "o", "s", "D", "x")  # tell structures apart once the colours run out
_LIMITS = {
    ">": "minimum dose",
    "<": "maximum dose",
    "d": "limit on the mean",
    "P": "tail limit",
    "X": "a penalty's reference",
}


def dvh(
    result: Result, dotted: Result | None = None, labels: tuple[str, str] | None = None
) -> Figure:
    """The best plan's histograms, with those of `dotted` over them. `labels` name the two."""
    if result.plan is None and (dotted is None or dotted.plan is None):
        return style.notice(style.NO_PLAN)
    colours = style.structure_colours(result.problem.prescription)
    figure = style.new_figure(6.4, 4.6 + 0.07 * len(colours))
    axes = style.chart(figure, "Dose, Gy", "Volume, %")
    markers = (marker for marker in cycle(_REPEAT_MARKERS) for _ in COLOURS)
    entries: list[tuple[Artist, str]] = []
    for (name, colour), marker in zip(colours.items(), markers, strict=False):
        for each, line in (result, "-"), (dotted, ":"):
            if each and (curve := _histogram(each, name)):
                doses, volumes = curve.curve(_POINTS)
                axes.plot(doses, volumes, color=colour, ls=line, marker=marker, markevery=0.1, ms=4)
        entries.append((key(colour, marker, "-", markersize=4), plain(name)))
    entries += _mark_limits(axes, result, colours)
    if dotted:
        names = map(plain, labels or (_name(result), _name(dotted)))
        for each, line, name in zip((result, dotted), "-:", names, strict=True):
            entries.append((key(INK, line=line), name + ("" if each.plan else " (no plan)")))
    axes.set_xlim(left=-0.01 * axes.get_xlim()[1])  # or the axis would hide a spared organ
    axes.set_ylim(0, 104)
    style.legend(figure, entries, columns=3)
    return figure


def _histogram(result: Result, name: str) -> Dvh | None:
    structure = result.problem.case.structures.get(name)
    if result.plan is None or structure is None or not len(structure.voxels):
        return None
    return Dvh.of(structure, result.plan.dose)


def _name(result: Result) -> str:
    count = len(result.beams)
    return f"{count} beams" if count > 7 else " ".join(["beams", *map(str, result.beams)])


def _mark_limits(axes: Axes, result: Result, colours: dict[str, str]) -> list[tuple[Artist, str]]:
    """A limit that several structures share is marked once, in black."""
    marks: dict[tuple[str, float, float], str] = {}
    for name, colour in colours.items():
        for limit in set(_limits(result.problem.prescription.structures[name])):
            marks[limit] = "black" if limit in marks else colour
    for (marker, dose, volume), colour in sorted(marks.items()):
        axes.plot(dose, volume, marker, color=colour, mec="white", ms=9, clip_on=False, zorder=3)
    kinds = {marker for marker, _, _ in marks}
    entries: list[tuple[Artist, str]] = [
        (key(INK, marker, mfc="white"), label)
        for marker, label in _LIMITS.items()
        if marker in kinds
    ]
    return entries + [(key("black", "s"), "shared by structures")] * ("black" in marks.values())


def _limits(goal: Goal) -> Iterator[tuple[str, float, float]]:
    """Marker, dose and volume. Of limits for each voxel, the one that all voxels obey."""
    limits = [
        (">", float(np.min(goal.min_dose)), 100.0),
        ("<", float(np.max(goal.max_dose)), 0.0),
        ("d", goal.min_mean_dose, 0.0),
        ("d", goal.max_mean_dose, 0.0),
        *(("P", tail.dose, tail.percent) for tail in goal.hot_tails),
        *(("P", tail.dose, 100 - tail.percent) for tail in goal.cold_tails),
        *(
            ("X", hinge.reference, 50.0 * (1 + hinge.under - hinge.over))
            for hinge in goal.voxel_hinges
            if isinstance(hinge.reference, float)
        ),
    ]
    return (limit for limit in limits if 0 < limit[1] < math.inf)
