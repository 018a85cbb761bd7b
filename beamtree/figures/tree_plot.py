"""The search tree, as a still picture."""

from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from beamtree.bnb.trace.tree import Trace
from beamtree.cases.errors import InputError, unknown
from beamtree.figures import style
from beamtree.figures.style import FATE_COLOURS, GREEN, GREY, INK, key
from beamtree.figures.tree_layout import across, heights

_AXES = {"depth": "Depth", "bound": "Bound"}
_MOST_VECTORS = 5000  # a larger tree is a bitmap inside an SVG or PDF


def tree(trace: Trace, vertical: Literal["depth", "bound"] = "depth") -> Figure:
    """The tree from `read_trace`, coloured by fate. Stars mark the nodes that gave better plans."""
    if not isinstance(trace, Trace):
        raise InputError("a tree is drawn from a trace: solve with out=DIR, then read_trace(DIR)")
    if vertical not in _AXES:
        raise unknown("vertical axis", vertical, _AXES)
    nodes = trace.nodes.values()
    x = across(trace)
    y, cap = heights(trace) if vertical == "bound" else ({n.id: n.depth for n in nodes}, None)
    place = {number: (x[number], y[number]) for number in x}
    many = len(nodes) > _MOST_VECTORS

    figure = style.new_figure(10, 4.6)
    axes = style.chart(figure, "", _AXES[vertical])
    edges = [(place[node.parent], place[node.id]) for node in nodes if node.depth]
    axes.add_collection(LineCollection(edges, colors=GREY, lw=0.4, zorder=1, rasterized=many))
    size = float(np.clip(9000 / len(nodes), 1.5, 50))
    entries: list[tuple[Artist, str]] = []
    for fate, colour in FATE_COLOURS.items():
        if points := [place[node.id] for node in nodes if node.fate is fate]:
            xs, ys = np.array(points).T
            axes.scatter(xs, ys, size, colour, linewidths=0, rasterized=many)
            entries.append((key(colour, "o"), f"{fate}, {len(points):,}"))
    if cut := [place[number] for number in trace.cuts if number in place]:
        xs, ys = np.array(cut).T
        axes.scatter(
            xs, ys, 1.6 * size, "none", marker="D", edgecolors=INK, lw=0.5, rasterized=many
        )
        entries.append((key(INK, "D", mfc="none", mew=0.5), "cuts added"))
    entries += _stars(figure, axes, trace, place)
    if vertical == "depth":
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    elif trace.incumbents:
        best = trace.incumbents[-1].solution.objective
        entries.append((axes.axhline(best, color=GREEN, lw=1, ls="--"), "its objective"))
    if cap is not None:
        entries.append((axes.axhline(cap, color=GREY, lw=1, ls=":"), "this bound or higher"))
    axes.set(xticks=[], xlim=(-0.01, 1.01))
    axes.spines["bottom"].set_visible(False)
    axes.invert_yaxis()
    style.legend(figure, entries, columns=5)
    return figure


def _stars(
    figure: Figure, axes: Axes, trace: Trace, place: dict[int, tuple[float, float]]
) -> list[tuple[Artist, str]]:
    """Beside their nodes, whose marks they would hide. A plan of no node stands by the root."""
    entries: list[tuple[Artist, str]] = []
    beside = offset_copy(axes.transData, figure, 7, 7, units="points")
    kinds = (
        (trace.incumbents[:-1], "earlier plan", "white", 8),
        (trace.incumbents[-1:], "best plan", GREEN, 13),
    )
    for plans, label, face, size in kinds:
        if plans:
            xs, ys = np.array([place.get(each.node, place[1]) for each in plans]).T
            look: dict[str, Any] = {"mfc": face, "mec": INK, "mew": 0.5, "ms": size}
            axes.plot(xs, ys, "*", transform=beside, clip_on=False, **look)
            where = ", from outside the tree" * all(each.node not in place for each in plans)
            entries.append((key(GREEN, "*", **look), label + where))
    return entries
