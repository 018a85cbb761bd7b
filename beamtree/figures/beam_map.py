"""The candidate beams: on a ring round the patient, or on a map of gantry and couch angles."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon
from matplotlib.ticker import MaxNLocator

from beamtree.bnb.arrays import Floats
from beamtree.cuts.adjacency import graph_of, is_coplanar, natural_sets
from beamtree.figures import style
from beamtree.figures.patient import draw_structures, target_centre
from beamtree.figures.style import BLUE, FAINT, GREY, INK, ORANGE, key
from beamtree.problem import Problem
from beamtree.result import Result

_LOOKS = {  # face, edge, number
    "chosen": (INK, INK, "white"),
    "candidate": ("white", GREY, INK),
    "eliminated": ("#f6dfae", ORANGE, INK),
    "forbidden": (FAINT, FAINT, GREY),
}
_MOST_NUMBERED = 80
_PATIENT_RADIUS = 0.74  # the ring's is 1
_LABEL_RADIUS, _LABEL_HEIGHT = 1.16, 0.1


def beams(result: Result) -> Figure:
    """Chosen beams with their shares of the target's dose, eliminated ones, and adjacency."""
    ideal = result.set_up.ideal_shares
    figure = style.new_figure(6.4, 7.8 if ideal else 6.2)
    grid = figure.add_gridspec(2, height_ratios=(4, 1)) if ideal else figure.add_gridspec()
    if is_coplanar(result.problem.case):
        entries = _ring(figure.add_subplot(grid[0]), result)
    else:
        entries = _map(style.chart(figure, "Gantry angle", "Couch angle", grid[0]), result)
    if ideal:
        entries += _ideal_shares(style.chart(figure, "Beam", "Share, %", grid[1]), result)
    style.legend(figure, entries, columns=3)
    return figure


def _ring(axes: Axes, result: Result) -> list[tuple[Artist, str]]:
    gantry = result.problem.case.beam_gantry
    places = _on_ring(gantry)
    axes.set(xlim=(-1.55, 1.55), ylim=(-1.3, 1.3), aspect="equal")
    axes.set_axis_off()
    axes.add_patch(Circle((0, 0), 1, fill=False, color=FAINT, zorder=0))
    for angle in range(0, 360, 90):
        x, y = 0.72 * _on_ring(angle)
        axes.text(x, y, f"{angle}°", color=GREY, size=8, ha="center", va="center")
    structures = _patient(axes, result.problem)
    edges, adjacency = _edges(result)
    arcs = [_arc(gantry[a], gantry[b]) for a, b in edges]
    axes.add_collection(LineCollection(arcs, colors=GREY, linewidths=0.7))
    shares = _shares(result)
    for beam, share in shares.items():
        across = np.array([-places[beam, 1], places[beam, 0]]) * (0.008 + 0.0016 * share)
        axes.add_patch(Polygon([places[beam], across, -across], color=INK, alpha=0.22, lw=0))
    for side in 1, -1:
        own = [beam for beam in shares if (gantry[beam] % 360 < 180) == (side > 0)]
        texts = [f"{gantry[beam]:.0f}°, {shares[beam]:.0f}%" for beam in own]
        _label_outside(axes, places[own], texts, side)
    return [*_markers(axes, result, places), adjacency, *structures]


def _label_outside(axes: Axes, places: Floats, texts: list[str], side: int) -> None:
    """Level text on one side of the ring, moved up or down until no two labels touch."""
    order = np.argsort(places[:, 1])
    gap = min(_LABEL_HEIGHT, 2.4 / max(len(order), 1))
    steps = gap * np.arange(len(order))
    wanted = _LABEL_RADIUS * places[order, 1] - steps
    upward, downward = np.maximum.accumulate(wanted), np.minimum.accumulate(wanted[::-1])[::-1]
    for at, y in zip(order, (upward + downward) / 2 + steps, strict=True):
        x = side * max(abs(places[at, 0]), np.sqrt(max(_LABEL_RADIUS**2 - y**2, 0.01)))
        axes.plot([places[at, 0], x], [places[at, 1], y], color=GREY, lw=0.6)
        look = {"size": min(9, 90 * gap), "color": INK, "va": "center"}
        axes.text(x + 0.01 * side, y, texts[at], look, ha="left" if side > 0 else "right")


def _on_ring(degrees: Floats | float) -> Floats:
    return np.stack([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))], axis=-1)


def _arc(start: float, end: float) -> Floats:
    """Bent inward, or the edges between near beams would hide behind the markers."""
    turn = (end - start + 180) % 360 - 180
    t = np.linspace(0, 1, 25)
    depth = 0.2 * np.tanh(abs(turn) / 30 + 0.1) * np.sqrt(t * (1 - t)) * 2
    points: Floats = _on_ring(start + t * turn) * (1 - depth[:, None])
    return points


def _patient(axes: Axes, problem: Problem) -> list[tuple[Artist, str]]:
    position = problem.case.voxel_position
    if position is None or problem.case.beam_couch[0]:  # a turned couch tilts the ring's plane
        return []
    points = (position - target_centre(problem, position))[:, :2] * (1, -1)
    points *= _PATIENT_RADIUS / (np.linalg.norm(points, axis=1).max() or 1.0)
    return draw_structures(axes, problem, points, np.arange(len(points)), size=4, alpha=0.6)


def _map(axes: Axes, result: Result) -> list[tuple[Artist, str]]:
    case = result.problem.case
    places = (np.column_stack([case.beam_gantry, case.beam_couch]) + 180) % 360 - 180
    edges, adjacency = _edges(result)
    lines = []
    for a, b in edges:  # one that goes round the back leaves the map on both sides
        step = (places[b] - places[a] + 180) % 360 - 180
        lines += [[places[a], places[a] + step], [places[b] - step, places[b]]]
    axes.add_collection(LineCollection(lines, colors=GREY, linewidths=0.6, alpha=0.45))
    for beam, share in _shares(result).items():
        axes.annotate(
            f"{share:.0f}%",
            tuple(places[beam]),
            xytext=(0, 12),
            textcoords="offset points",
            ha="center",
            size=9,
            weight="bold",
            bbox={"color": "white", "pad": 0.5},
        )
    for axis, step in (axes.xaxis, 60), (axes.yaxis, 30):
        ticks = range(-180, 181, step)
        axis.set_ticks(ticks, [f"{tick % 360}°" for tick in ticks])
    axes.set(xlim=(-192, 192), ylim=(places[:, 1].min() - 15, places[:, 1].max() + 15))
    return [*_markers(axes, result, places), adjacency]


def _shares(result: Result) -> dict[int, float]:
    plan = result.plan
    return {beam - 1: plan.shares[beam - 1] for beam in plan.beams} if plan else {}


def _edges(result: Result) -> tuple[list[tuple[int, int]], tuple[Artist, str]]:
    case = result.problem.case
    sets = [[beam - 1 for beam in each["beams"]] for each in result.set_up.neighbor_sets]
    graph = graph_of(case.beam_count, sets or natural_sets(case))
    return list(graph.edges), (key(GREY, line="-"), "share a neighbor cut" if sets else "adjacent")


def _markers(axes: Axes, result: Result, places: Floats) -> list[tuple[Artist, str]]:
    kinds = dict.fromkeys(range(1, len(places) + 1), "candidate")
    kinds |= dict.fromkeys(result.set_up.eliminated, "eliminated")
    kinds |= dict.fromkeys(result.problem.forbid, "forbidden")
    kinds |= dict.fromkeys(result.beams, "chosen")
    entries: list[tuple[Artist, str]] = []
    for order, (kind, (face, edge, ink)) in enumerate(_LOOKS.items()):
        if not (numbers := [number for number in kinds if kinds[number] == kind]):
            continue
        width = 15.0 if kind == "chosen" else float(np.clip(750 / len(places), 4, 15))
        x, y = places[np.array(numbers) - 1].T
        marker, layer = "s" if kind == "eliminated" else "o", 20 - 2 * order
        axes.scatter(x, y, width**2, face, marker=marker, edgecolors=edge, zorder=layer)
        if kind == "chosen" or len(places) <= _MOST_NUMBERED:
            for at in zip(x, y, map(str, numbers), strict=True):
                axes.text(
                    *at, color=ink, size=width / 2, ha="center", va="center_baseline", zorder=layer
                )
        label = "chosen, with its share of target dose" if kind == "chosen" else kind
        if kind == "eliminated" and result.problem.elimination_mode == "seed":
            label = "left out of the first search"
        entries.append((key(face, marker, markeredgecolor=edge, markersize=9), label))
    return entries


def _ideal_shares(axes: Axes, result: Result) -> list[tuple[Artist, str]]:
    shares = result.set_up.ideal_shares
    numbers = range(1, len(shares) + 1)
    colours = [ORANGE if number in result.set_up.eliminated else BLUE for number in numbers]
    axes.bar(numbers, shares, color=colours)
    axes.set_title("Each beam's share in the ideal plan", size=9, loc="left")
    axes.set_xlim(0.3, len(shares) + 0.7)
    axes.xaxis.set_major_locator(MaxNLocator(18, integer=True))
    if not isinstance(threshold := result.problem.eliminate, int | float):
        return []
    return [(axes.axhline(threshold, color=INK, lw=0.8, ls="--"), f"threshold, {threshold:g}%")]
