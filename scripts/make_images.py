"""Make the manual's images of the log, the tree, and the beams on patients."""

import io
import os
import re
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from draw_instances import draw
from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

import beamtree
from beamtree import figures
from beamtree.cases.instances.library import INSTANCES
from beamtree.figures import style

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
COLUMNS = 88
PATIENTS = "lung-squared-4", "head-neck-squared-4", "prostate-squared-4"


def main() -> None:
    IMAGES.mkdir(exist_ok=True)
    with TemporaryDirectory() as folder:  # first, so that the log has no word of compiling
        beamtree.solve(beamtree.phantom_problem(), beamtree.Strategy(workers=1), out=folder)
        figures.tree(beamtree.read_trace(folder)).savefig(IMAGES / "tree.png", dpi=110)
    (IMAGES / "log.svg").write_text(as_svg(solve_in_colour()), encoding="utf-8")
    draw_the_papers_figures()
    draw_patients()


def draw_the_papers_figures() -> None:
    best, spread = (
        beamtree.solve(beamtree.phantom_problem(7, neighbor=neighbor), beamtree.Strategy(workers=1))
        for neighbor in (None, (3, 1))
    )
    figures.beams(best).savefig(IMAGES / "paper-beams.png", dpi=80)
    figures.dvh(best, spread, ("optimal", "S=3, T=1")).savefig(IMAGES / "paper-dvh.png", dpi=80)


def draw_patients() -> None:
    """Each one's optimal dose, within its ring of candidates."""
    drawn = style.new_figure(11, 3.9)
    for axes, name in zip(drawn.subplots(1, len(PATIENTS)), PATIENTS, strict=True):
        instance = INSTANCES[name]
        image, patient = draw(axes, instance), instance.recipe.patient()
        centre, skin = patient.isocentre[:2], patient.outline[0]
        radius = 1.3 * np.abs([skin.low[:2] - centre, skin.high[:2] - centre]).max()
        case, chosen = instance.case(), np.array(instance.record.beams) - 1
        sources = radius * case.beam_directions[:, :2]
        axes.plot(*(centre + sources).T, "o", color=style.GREY, mfc="white", ms=5)
        for source, angle in zip(sources[chosen], case.beam_gantry[chosen], strict=True):
            axes.plot(*centre + source, "o", color=style.INK, ms=7)
            arrow = {"arrowstyle": "-|>", "color": style.INK, "lw": 1.8}
            axes.annotate("", centre + 0.76 * source, centre + source, arrowprops=arrow)
            axes.text(*centre + 1.2 * source, f"{angle:.0f}°", ha="center", va="center", size=9)
        reach = 1.32 * radius * np.array([-1, 1])
        axes.set(xlim=centre[0] + reach, ylim=centre[1] - reach)
        axes.set_title(f"{name}: the best {len(chosen)} of {case.beam_count}", size=10)
    drawn.colorbar(image, ax=drawn.axes, label="Gy", shrink=0.7, pad=0.01, extend="max")
    drawn.savefig(IMAGES / "patients.png", dpi=100)


def solve_in_colour() -> str:
    """The log as it stays on a terminal, once the live view has gone."""
    terminal = {"FORCE_COLOR": "1", "NO_COLOR": "", "TERM": "xterm", "COLUMNS": str(COLUMNS)}
    with (
        patch.dict(os.environ, terminal),
        patch("beamtree.log.live.Live"),
        redirect_stdout(io.StringIO()) as log,
    ):
        problem = beamtree.phantom_problem()
        beamtree.solve(problem, beamtree.Strategy(workers=1), log=True)
    return log.getvalue()


def as_svg(log: str) -> str:
    console = Console(record=True, width=COLUMNS, file=io.StringIO())
    console.print(Text.from_ansi(log.rstrip()))
    svg = console.export_svg(title="beamtree solve", theme=MONOKAI, unique_id="log")
    # rich would fetch its font from the web.
    return re.sub(r"@font-face \{.*?\}\s*", "", svg, flags=re.DOTALL)


if __name__ == "__main__":
    main()
