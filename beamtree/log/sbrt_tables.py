"""The sweep of λ̄ and a plan's apertures, for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich.table import Table
from rich.text import Text

from beamtree.bnb.io.text import escaped
from beamtree.log.terminal import plain_table
from beamtree.sbrt import Trial


def sweep_table(trials: Sequence[Trial], taken: float) -> Table:
    """Each pool's ideal plan, with a line of DVH figures for each structure."""
    keys = next((list(row) for trial in trials for row in trial.figures.values()), [])
    table = plain_table("λ̄", "Apertures", "Ideal", "Structure", *(f"{key} Gy" for key in keys))
    table.columns[3].justify = "left"
    for trial in trials:
        chosen = trial.penalty == taken
        table.add_row(
            f"{'taken: ' * chosen}{trial.penalty:g}",
            str(trial.apertures),
            "infeasible" if trial.objective is None else f"{trial.objective:.6f}",
            Text("\n".join(map(escaped, trial.figures))),
            *("\n".join(f"{row[key]:.1f}" for row in trial.figures.values()) for key in keys),
            style="bold" if chosen else None,
        )
    return table


def aperture_table(used: Sequence[Mapping[str, Any]]) -> Table:
    """The apertures that `AperturePool.used` lists."""
    table = plain_table("Beam", "Aperture", "Intensity", "Leaves in mm, as row: left…right")
    table.columns[1].justify = table.columns[3].justify = "left"
    for aperture in used:
        # No-break spaces keep each row's figures on one line.
        leaves = ", ".join("{row:g}:\xa0{left:g}…{right:g}".format(**r) for r in aperture["leaves"])
        kind = Text(escaped(aperture["kind"]))
        table.add_row(str(aperture["beam"]), kind, f"{aperture['intensity']:.4g}", leaves)
    return table
