"""How a search went: its bounds, its nodes and its time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from beamtree.bnb.statistics import Statistics
from beamtree.bnb.trace.tree import Trace
from beamtree.figures import style
from beamtree.figures.style import BLUE, FATE_COLOURS, GREEN, ORANGE, PURPLE, key, plain
from beamtree.log.verdict import RunVerdict
from beamtree.result import Result

Searched: TypeAlias = Result | Trace | Statistics

_MOST_PARTS = 8


class Course(NamedTuple):
    """A run's plans and bounds over time."""

    name: str
    statistics: Statistics
    scope: str  # what its bound holds for, as its verdict has it


def statistics_of(run: Searched) -> Statistics:
    if not isinstance(run, Trace):
        return run.statistics if isinstance(run, Result) else run
    statistics = Statistics(elapsed=max((event.time for event in run.events), default=0.0))
    for event in run.events:
        statistics(event)
    return statistics


def progress(
    run: Searched, dotted: Searched | None = None, labels: tuple[str, str] = ("first", "second")
) -> Figure:
    """The best plan's objective and the bound over time, with those of `dotted` beside them."""
    runs = [(name, each) for name, each in zip(labels, (run, dotted), strict=True) if each]
    return progress_of([Course(name, statistics_of(each), _scope(each)) for name, each in runs])


def _scope(run: Searched) -> str:
    if isinstance(run, Statistics):
        return ""
    return (RunVerdict.of(run) if isinstance(run, Result) else RunVerdict.of_trace(run)).scope


def progress_of(courses: Sequence[Course]) -> Figure:
    runs = [course.statistics for course in courses]
    values = [v for s in runs for _, v in (*s.bounds, *s.objectives) if math.isfinite(v)]
    if not values:
        return style.notice("This run has neither a plan nor a bound.")
    figure = style.new_figure(6.4, 3.8)
    axes = style.chart(figure, "Seconds", "Objective")
    entries: list[tuple[Artist, str]] = []
    for course, line in zip(courses, "-:", strict=False):
        prefix = f"{plain(course.name)}: " if len(runs) > 1 else ""
        entries += [(look, prefix + label) for look, label in _curves(axes, course, line)]
    axes.set_xlim(left=0)
    roots = [s.root_bound_before_cuts for s in runs if s.root_bound_before_cuts is not None]
    root, top = min(roots, default=-math.inf), max(values)
    if -math.inf < root < top:  # a trivial first bound would flatten the rest
        margin = (top - root) / 16
        axes.set_ylim(root - margin, top + margin)
    axes.ticklabel_format(axis="y", useOffset=False)
    style.legend(figure, entries, columns=1 if any(course.scope for course in courses) else 2)
    return figure


def _curves(axes: Axes, course: Course, line: str) -> Iterator[tuple[Artist, str]]:
    """A restricted bound may pass real plans, so it has a colour of its own, and says so."""
    statistics = course.statistics
    bounds = [(time, bound) for time, bound in statistics.bounds if math.isfinite(bound)]
    only = f", only{plain(course.scope, 70)}" if course.scope else ""
    series = (
        (statistics.objectives, GREEN, "o", "best plan", ""),
        (bounds, PURPLE if only else BLUE, "", "bound", only),
    )
    for points, colour, marker, label, scope in series:
        if points:
            last = max(statistics.elapsed, points[-1][0]), points[-1][1]
            times, values = np.array([*points, last]).T
            axes.step(times, values, where="post", color=colour, linestyle=line)
            axes.plot(times[:-1], values[:-1], marker or ",", color=colour, markersize=4)
            yield key(colour, marker, line, markersize=4), f"{label}, {last[1]:.7g}{scope}"


def nodes_by_depth(run: Searched) -> Figure:
    """The number of nodes at each depth, stacked by fate."""
    statistics = statistics_of(run)
    if not (totals := statistics.by_fate):
        return style.notice("This run searched no node.")
    figure = style.new_figure(6.4, 3.8)
    axes = style.chart(figure, "Depth", "Nodes")
    depths = sorted(statistics.by_depth)
    below = np.zeros(len(depths))
    entries: list[tuple[Artist, str]] = []
    for fate, colour in FATE_COLOURS.items():
        if totals[fate]:
            counts = [statistics.by_depth[depth][fate] for depth in depths]
            axes.bar(depths, counts, 0.85, below, color=colour)
            below = below + counts
            entries.append((key(colour, "s"), f"{fate}, {totals[fate]:,}"))
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlim=(-0.9, depths[-1] + 0.9), ylim=(0, 1.05 * below.max()))
    style.legend(figure, entries)
    return figure


def time_by_part(run: Searched) -> Figure:
    """Seconds in each part of the solver and in each plug-in, summed over the workers."""
    statistics = statistics_of(run)
    parts = [(seconds, plain(name), BLUE) for name, seconds in statistics.seconds.items()]
    parts += [(p.seconds, f"{plain(n)} ({p.kind})", ORANGE) for n, p in statistics.plugins.items()]
    parts = sorted((part for part in parts if part[0]), reverse=True)
    if not parts:
        return style.notice("No times by part were recorded.")
    if len(rest := parts[_MOST_PARTS - 1 :]) > 1:
        parts[_MOST_PARTS - 1 :] = [(sum(s for s, _, _ in rest), f"{len(rest)} others", style.GREY)]
    values, names, colours = zip(*parts, strict=True)
    figure = style.new_figure(6.4, 3.8)
    axes = style.chart(figure, "Seconds, summed over the workers", "")
    bars = axes.barh(range(len(parts)), values, 0.7, color=colours, tick_label=names)
    labels = [f"{s:,.3f} s, {s / sum(values):.0%}" for s in values]
    axes.bar_label(bars, labels, padding=4, size=8)
    axes.set(xlim=(0, 1.25 * max(values)), ylim=(len(parts) - 0.4, -0.6))
    axes.yaxis.grid(False)
    style.legend(figure, [(key(BLUE, "s"), "solver"), (key(ORANGE, "s"), "plug-in")])
    return figure
