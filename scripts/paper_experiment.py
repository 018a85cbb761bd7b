"""When do the paper's heuristics pay? Makes the tables and the figure of docs/paper.md.

Effort is counted in nodes, which do not depend on the machine's load. Runs that DIR has are kept.
"""

import argparse
import json
import sys
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import geometric_mean, median

from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, NullLocator

from beamtree import InputError, instances, run_study
from beamtree.figures import style
from beamtree.studies.table import Table

# The brain's beams are not coplanar, so they have no order for S and T to go by.
RINGS = [e["name"] for e in instances("easy") if e["terms"] == "linear" and e["site"] != "brain"]
PHANTOMS = [f"{{ seed = {at}, beams = 72, voxels = 300, beamlet_size = 25 }}" for at in range(3)]
PROBLEMS = {
    "easy linear instances": f"case = {json.dumps(RINGS)}",
    "phantoms with 72 candidates": f"case = [{', '.join(PHANTOMS)}]\nmax_beams = 5",
}
RULES = "dose-share", "arcs"
GRIDS = """grid = [
    {},
    { neighbor = [[2, 1], [3, 1], [3, 2]] },
    { eliminate = ["unused", 2, 5] },
]"""
PAYS = 2 / 3, 2.0  # at most this part of the nodes, for a plan at most this many percent worse
LOOKS = {
    "S,T = 2,1": (style.BLUE, "o"),
    "S,T = 3,1": (style.SKY, "o"),
    "S,T = 3,2": (style.INK, "o"),
    "drop unused beams": (style.PURPLE, "s"),
    "ε = 2%": (style.ORANGE, "s"),
    "ε = 5%": (style.RED, "s"),
}


def run(settings, rule, folder):
    """Each rule has a study of its own, so that its plain search is the baseline."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "heuristics.toml"
    path.write_text(f'{settings}\nbranching = "{rule}"\n{GRIDS}\n', "utf-8")
    study = run_study(path, folder)
    if study.unfinished or study.errors:
        sys.exit("\n".join(study.errors.values()) or "interrupted")
    return study


def by_heuristic(study):
    rows = defaultdict(list)
    for row in study.runs:
        if pair := row.entry.settings["neighbor"]:
            rows[f"S,T = {pair}"].append(row)
        elif share := row.entry.settings["eliminate"]:
            rows["drop unused beams" if share == "unused" else f"ε = {share}%"].append(row)
    return rows


def pays(row):
    return row.ratio("nodes") <= PAYS[0] and row.gap <= PAYS[1]


def table(studies):
    """For one set of problems, with a study for each rule. All rules find the same optima."""
    lines = defaultdict(dict)
    for rule, study in studies.items():
        plain = geometric_mean(row.cost("nodes") for row in study.runs if row.is_baseline)
        lines["none"] |= {"no plan": "", "worse by, median": "", "at worst": ""}
        lines["none"] |= {f"nodes, {rule}": f"{plain:,.0f}", f"pays, {rule}": ""}
        for name, rows in by_heuristic(study).items():
            solved = [row for row in rows if row.solved]
            lines[name]["no plan"] = f"{len(rows) - len(solved)} of {len(rows)}"
            if solved:
                lines[name] |= {
                    "worse by, median": f"{median(row.gap for row in solved):z.1f}%",
                    "at worst": f"{max(row.gap for row in solved):z.1f}%",
                    f"nodes, {rule}": f"{geometric_mean(r.ratio('nodes') for r in solved):.2f}×",
                    f"pays, {rule}": f"{sum(map(pays, solved))} of {len(rows)}",
                }
    return Table.of([{"heuristic": name, **cells} for name, cells in lines.items()])


def figure(studies):
    drawn = style.new_figure(4.6 * len(RULES), 0.6 + 2.8 * len(studies))
    labels = "Nodes over the plain search's", "Plan worse by, %"
    for place, (title, rule) in enumerate(product(studies, RULES), 1):
        shared = drawn.axes[0] if drawn.axes else None
        axes = style.chart(drawn, *labels, len(studies), len(RULES), place)
        if shared:
            axes.sharex(shared)
            axes.sharey(shared)
        axes.set_title(f"{title.capitalize()}, under {rule}", size=10)
        axes.axvline(1, color=style.GREY, lw=0.8)
        for name, rows in by_heuristic(studies[title][rule]).items():
            colour, marker = LOOKS[name]
            for row in rows:
                if row.solved:
                    axes.plot(row.ratio("nodes"), row.gap, marker, color=colour, mec="white", ms=7)
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=PAYS[1])
    left, right = axes.get_xlim()
    axes.set(xlim=(left, right), ylim=(-0.4, 2 * max(PAYS[1], axes.get_ylim()[1])))
    for axis, ticks, form in (
        (axes.xaxis, [0.001, 0.01, 0.1, 1, 10], "{x:g}×"),
        (axes.yaxis, [0, 1, 2, 5, 10, 30, 100], "{x:g}"),
    ):
        axis.set_major_locator(FixedLocator(ticks))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(form)
    for axes in drawn.axes:
        axes.fill_between([left, PAYS[0]], -1, PAYS[1], color=style.GREEN, alpha=0.15, lw=0)
    keys = [(style.key(*look), name) for name, look in LOOKS.items()]
    style.legend(drawn, [*keys, (Patch(color=style.GREEN, alpha=0.15), "it pays")], columns=7)
    return drawn


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, metavar="DIR")
    out, studies = parser.parse_args().out, {}
    for title, settings in PROBLEMS.items():
        folder = out / title.replace(" ", "-")
        try:
            studies[title] = {rule: run(settings, rule, folder / rule) for rule in RULES}
        except InputError as error:
            sys.exit(str(error))
        print(f"{title.capitalize()}\n\n{table(studies[title]).markdown()}\n", flush=True)
    figure(studies).savefig(out / "heuristics.png", dpi=110)


if __name__ == "__main__":
    main()
