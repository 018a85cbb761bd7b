"""A study's performance profiles."""

from collections.abc import Sequence
from itertools import cycle, product

from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from beamtree.figures import style
from beamtree.studies.comparison import Profile

_LINES = ("-", "--", ":", "-.")
_AXES = {
    "seconds": "Time, as a multiple of the fastest",
    "cpu_seconds": "CPU time, as a multiple of the least",
    "nodes": "Nodes, as a multiple of the fewest",
}


def performance_profile(profiles: Sequence[Profile]) -> Figure:
    """For each of a study's `profiles`: the problems solved within a factor of the best."""
    if not (ratios := [ratio for profile in profiles for ratio in profile.ratios]):
        return style.notice("No run of this study is solved.")
    figure = style.new_figure(6.4, 3.6 + 0.2 * len(profiles))
    axes = style.chart(figure, _AXES[profiles[0].measure], "Problems solved, %")
    end = max(2.0, 1.2 * max(ratios))
    entries: list[tuple[Artist, str]] = []
    for profile, (line, colour) in zip(profiles, cycle(product(_LINES, style.COLOURS))):
        shares = [0, *(100 * share for share in profile.shares)]
        x, y = [1, *profile.ratios, end], [*shares, shares[-1]]
        width = 3.5 - 2.3 * len(entries) / len(profiles)  # so that equal curves all show
        (curve,) = axes.step(x, y, where="post", color=colour, linestyle=line, lw=width)
        entries.append((curve, style.plain(profile.label or profile.method, longest=80)))
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5) if end < 50 else (1, 3)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set(xlim=(0.98, end), ylim=(-2, 102))
    style.legend(figure, entries, columns=1)
    return figure
