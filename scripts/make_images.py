"""Make the manual's images: those of the phantom, and with the real cases those of the liver."""

import io
import os
import re
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from optima import CASES
from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

import beamtree
from beamtree import figures

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
COLUMNS = 88


def main() -> None:
    IMAGES.mkdir(exist_ok=True)
    with TemporaryDirectory() as folder:  # first, so that the log has no word of compiling
        beamtree.solve(beamtree.phantom_problem(), beamtree.Strategy(workers=1), out=folder)
        figures.tree(beamtree.read_trace(folder)).savefig(IMAGES / "tree.png", dpi=110)
    (IMAGES / "log.svg").write_text(as_svg(solve_in_colour()), encoding="utf-8")
    if (liver := CASES / "liver.toml").is_file():
        draw_the_papers_figures(liver)


def draw_the_papers_figures(plan: Path) -> None:
    for kind, sbrt in ("imrt", None), ("sbrt", 1):
        best, spread = (
            beamtree.solve(beamtree.load_problem(plan, 7, sbrt=sbrt, neighbor=neighbor))
            for neighbor in (None, (3, 1))
        )
        drawn = figures.dvh(best, spread, ("optimal", "S=3, T=1"))
        drawn.savefig(IMAGES / f"paper-dvh-{kind}.png", dpi=80)
        if kind == "imrt":
            figures.beams(best).savefig(IMAGES / "paper-beams.png", dpi=80)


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
