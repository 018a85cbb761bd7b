"""The objective against the number of beams."""

from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from beamtree.bnb.limits import Status
from beamtree.figures import style
from beamtree.figures.style import BLUE, GREEN, GREY, RED, key
from beamtree.result import Result


def beam_curve(results: Sequence[Result], ideal: Result | None = None) -> Figure:
    """Runs of one problem at several Nmax, above the line of its `ideal` plan."""
    runs = sorted(results, key=lambda each: each.problem.max_beams or 0)
    planned = [(run.problem.max_beams, run.objective) for run in runs if run.plan]
    if not planned:
        return style.notice("None of these runs has a plan.")
    figure = style.new_figure(6.4, 4.2)
    axes = style.chart(figure, "Most beams, Nmax", "Objective")
    axes.plot(*zip(*planned, strict=True), "o-", color=BLUE, zorder=3)
    is_restricted = any(run.restricted for run in runs)
    label = "best plan under the restrictions" if is_restricted else "best plan"
    entries: list[tuple[Artist, str]] = [(key(BLUE, "o", "-"), label)]
    bounds = [(run.problem.max_beams, bound) for run in runs if (bound := _open_bound(run))]
    if bounds:
        axes.plot(*zip(*bounds, strict=True), "_", color=GREY, ms=14, mew=2)
        entries.append((key(GREY, "_", ms=14, mew=2), "bound"))
    if ideal and ideal.objective is not None:
        axes.axhline(ideal.objective, color=GREEN, ls="--")
        entries.append((key(GREEN, line="--"), "ideal plan, with every beam"))
    if empty := [run.problem.max_beams or 0 for run in runs if not run.plan]:
        place = axes.get_xaxis_transform()
        axes.plot(empty, [1] * len(empty), "x", color=RED, transform=place, clip_on=False)
        entries.append((key(RED, "x"), "no plan"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(figure, entries, columns=2)
    return figure


def _open_bound(run: Result) -> float | None:
    """One that leaves a gap to the plan."""
    if run.relaxation_bound is not None:
        return run.relaxation_bound
    return None if run.status is Status.OPTIMAL else run.bound
