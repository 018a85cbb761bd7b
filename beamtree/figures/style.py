"""What all figures share. The colours are Okabe and Ito's, which the colour-blind tell apart."""

import io
from collections.abc import Sequence
from itertools import cycle
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from beamtree.bnb.events import Fate
from beamtree.bnb.io.text import escaped
from beamtree.cases.prescription import Prescription

BLUE, SKY, GREEN, ORANGE = "#0072b2", "#56b4e9", "#009e73", "#e69f00"
RED, PURPLE = "#d55e00", "#cc79a7"
INK, GREY, FAINT = "#22303c", "#8794a1", "#e3e8ed"
COLOURS = (RED, BLUE, GREEN, PURPLE, SKY, GREY, INK, ORANGE)  # last, as it is so near the red
FATE_COLOURS = {
    Fate.BRANCHED: BLUE,
    Fate.PRUNED: "#aab4be",
    Fate.EXCLUDED: PURPLE,
    Fate.INFEASIBLE: RED,
    Fate.PLAN: GREEN,
    Fate.OPEN: ORANGE,
}
NO_PLAN = "This run has no plan."


class _Figure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png", dpi=110)
        return png.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _Figure((width, height), dpi=150, layout="constrained")


def chart(figure: Figure, x_label: str, y_label: str, *place: Any) -> Axes:
    axes: Axes = figure.add_subplot(*place)
    axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelsize=9)
    axes.grid(color=FAINT, linewidth=0.6)
    return axes


def notice(text: str) -> Figure:
    """Stands in for a figure that has nothing to show, so that a loop over runs goes on."""
    figure = new_figure(6.4, 0.8)
    figure.text(0.5, 0.5, text, ha="center", va="center", color=INK)
    return figure


def plain(name: str, longest: int = 32) -> str:
    """A user's text as a label: one short line that is not read as mathtext."""
    text = escaped(name)
    if len(text) > longest:
        half = longest // 2
        text = f"{text[:half]}…{text[-half:]}"
    return text.replace("$", r"\$")


def key(colour: str, marker: str = "", line: Any = "none", **style: Any) -> Line2D:
    return Line2D([], [], color=colour, marker=marker, linestyle=line, **style)


def legend(figure: Figure, entries: Sequence[tuple[Artist, str]], columns: int = 4) -> None:
    """Below the plot, where it hides nothing."""
    made = figure.legend(
        [handle for handle, _ in entries],
        [" "] * len(entries),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
    )
    # Set afterwards, since matplotlib before 3.10 drops a label that starts with "_".
    for text, (_, label) in zip(made.get_texts(), entries, strict=True):
        text.set_text(label)


def structure_colours(prescription: Prescription) -> dict[str, str]:
    """Targets first, so that the first of them is red, as in a clinic."""
    goals = prescription.structures
    names = sorted(goals, key=lambda name: not goals[name].is_target)
    return dict(zip(names, cycle(COLOURS)))
