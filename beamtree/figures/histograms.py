"""Dose-volume histograms, with the prescription's limits, and bands for error scenarios."""

import math
from collections.abc import Iterator
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from beamtree.cases.arrays import Floats
from beamtree.cases.criteria import Line
from beamtree.cases.dvh import Dvh
from beamtree.cases.measures import HOT
from beamtree.cases.prescription import Goal
from beamtree.cases.scorecard import scenario_doses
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
        if band := _band(result, name):
            axes.fill_between(*band, color=colour, alpha=0.2, linewidth=0)
        entries.append((key(colour, marker, "-", markersize=4), plain(name)))
    entries += _mark_limits(axes, result, colours)
    entries += _mark_criteria(axes, result, colours)
    if result.plan and (case := result.problem.case).scenarios:
        entries.append((Patch(color=INK, alpha=0.2, lw=0), f"range of {len(case.doses)} scenarios"))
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


def _band(result: Result, name: str) -> tuple[Floats, Floats, Floats] | None:
    """Doses, and the least and the most volume at each over the scenarios."""
    case = result.problem.case
    if result.plan is None or not case.scenarios:
        return None
    each = [Dvh.of(case.structures[name], d) for d in scenario_doses(case, result.plan.intensity)]
    doses = max(each, key=lambda one: one.max).curve(_POINTS)[0]
    volumes = np.array([one.volume_at(doses) for one in each])
    return doses, volumes.min(axis=0), volumes.max(axis=0)


def _mark_criteria(axes: Axes, result: Result, colours: dict[str, str]) -> list[tuple[Artist, str]]:
    """A triangle points to where the curve must pass. A goal is hollow, and a miss is ringed."""
    lines = result.problem.prescription.lines(result.problem.case)
    missed = [not each.met for each in result.scorecard] or [False] * len(lines)
    entries: dict[str, Artist] = {}
    for line, is_missed in zip(lines, missed, strict=True):
        marker, volume, label = _criterion_mark(line)
        colour, at = colours[line.structure], (line.dose, volume)
        fill = colour if line.is_limit else "white"
        axes.plot(*at, marker, mec=colour, mfc=fill, mew=1.3, ms=7, clip_on=False, zorder=4)
        name = f"{'limit' if line.is_limit else 'goal'}: {label}"
        entries[name] = key(INK, marker, mfc=INK if line.is_limit else "white")
        if is_missed:
            axes.plot(*at, "o", mec=INK, mfc="none", ms=15, clip_on=False, zorder=4)
            entries["not met"] = key(INK, "o", mfc="none", ms=11)
    return [(handle, label) for label, handle in sorted(entries.items())]


def _criterion_mark(line: Line) -> tuple[str, float, str]:
    """Marker, volume and label. A mean or a gEUD is no point of the curve, so it is on the axis."""
    kind = line.criterion.kind
    if kind in ("mean", "eud"):
        return "D", 0.0, "mean or gEUD"
    volume = {"max": 0.0, "min": 100.0}.get(kind, line.percent)
    return ("v", volume, "at most") if line.side == HOT else ("^", volume, "at least")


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
