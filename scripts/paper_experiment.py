"""When do the paper's heuristics pay? Makes the table and the figure of docs/studies.md.

Plan files that are not in --cases are left out; the phantom needs none. Runs that DIR has are kept.
"""

import argparse
import json
import sys
from collections import defaultdict
from pathlib import Path

from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, NullLocator
from optima import CASES

from beamtree import InputError, run_study
from beamtree.figures import style
from beamtree.studies.columns import status_text
from beamtree.studies.table import Table

# A title, a plan file or None for the phantom, and settings.
PROBLEMS = [
    ("liver SBRT, 5", "liver.toml", "max_beams = 5\nsbrt = 1"),
    ("liver, 5", "liver.toml", "max_beams = 5"),
    ("liver, 7", "liver.toml", "max_beams = 7"),
    ("tg119 squared, 5", "tg119-squared.toml", "max_beams = 5"),
    ("prostate, 5", "prostate.toml", "max_beams = 5"),
    ("phantom of 90, 5", None, "max_beams = 5"),
]
HEURISTICS = [
    "",
    'neighbor = [[2, 1], [3, 1], [4, 1], [3, 2], [4, 2]]\nneighbor_mode = "rows"',
    'neighbor = [[2, 1], [3, 1], [4, 1], [3, 2], [4, 2]]\nneighbor_mode = "prune"',
    'eliminate = ["unused", 2, 5]',
    "keep_top = 12",
]
PAYS = 2 / 3, 2.0  # at most this part of the time, for a plan at most this many percent worse
LOOKS = {
    "neighbor cuts as rows": (style.BLUE, "o"),
    "neighbor cuts by pruning": (style.SKY, "^"),
    "elimination": (style.RED, "s"),
}


def study_text(cases, seconds):
    grids = []
    for title, plan, settings in PROBLEMS:
        if plan and not (cases / plan).is_file():
            print(f"{title} is left out: there is no {cases / plan}", file=sys.stderr)
            continue
        source = f"plan = {json.dumps(str((cases / plan).resolve()))}" if plan else "beams = 90"
        case = f'case = {{ name = "{title}", {source} }}'
        grids += [f"[[grid]]\n{case}\n{settings}\n{rule}\n" for rule in HEURISTICS]
    return "\n".join([f"time_limit = {seconds}\n", *grids])


def heuristic(row):
    """Its name, and its kind: a key of LOOKS."""
    settings = row.entry.settings
    if pair := settings["neighbor"]:
        how = "as rows" if settings["neighbor_mode"] == "rows" else "by pruning"
        return f"S,T = {pair} {how}", f"neighbor cuts {how}"
    if top := settings["keep_top"]:
        return f"keep the top {top}", "elimination"
    share = settings["eliminate"]
    return "drop unused beams" if share == "unused" else f"ε = {share}%", "elimination"


def cell(row):
    """The CPU time over the plain search's, and how much worse the plan is."""
    if (ratio := row.ratio("cpu_seconds")) is not None and row.gap is not None:
        pays = ratio <= PAYS[0] and row.gap <= PAYS[1]
        return f"{ratio:.2f}×, {row.gap:z.1f}%{' ✓' * pays}"
    status = status_text(row.entry.outcome).removesuffix(" (restricted)")
    return {"infeasible": "no plan", "optimal": "no baseline"}.get(status, status)


def table(study):
    lines = defaultdict(dict)
    for row in study.runs:
        problem, outcome = row.entry.settings["case"], row.entry.outcome
        if not row.is_baseline:
            lines[heuristic(row)[0]][problem] = cell(row)
        elif row.solved:
            lines["none: CPU s"][problem] = f"{outcome.cpu_seconds:.1f}"
        else:
            lines["none: CPU s"][problem] = status_text(outcome)
    return Table.of([{"heuristic": name, **cells} for name, cells in lines.items()])


def figure(study):
    by_problem = defaultdict(list)
    for row in study.runs:
        if not row.is_baseline and row.ratio("cpu_seconds") and row.gap is not None:
            by_problem[row.entry.settings["case"]].append(row)
    if not by_problem:
        return style.notice("No heuristic has a solved run.")
    columns = min(3, len(by_problem))
    lines = -(-len(by_problem) // columns)
    drawn = style.new_figure(1.5 + 2.8 * columns, 0.8 + 2.5 * lines)
    everyone = [row for rows in by_problem.values() for row in rows]
    ratios = [1, *(row.ratio("cpu_seconds") for row in everyone)]
    for place, (problem, rows) in enumerate(by_problem.items(), 1):
        axes = style.chart(
            drawn, "CPU time over the plain search's", "Plan worse by, %", lines, columns, place
        )
        axes.set_title(f"{problem} beams: {rows[0].baseline.outcome.nodes:,} nodes", size=9)
        axes.axvline(1, color=style.GREY, lw=0.8)
        for row in rows:
            colour, marker = LOOKS[heuristic(row)[1]]
            axes.plot(row.ratio("cpu_seconds"), row.gap, marker, color=colour, mec="white", ms=8)
        axes.fill_between([0.001, PAYS[0]], -1, PAYS[1], color=style.GREEN, alpha=0.15, lw=0)
        axes.set(xscale="log", xlim=(min(ratios) / 1.4, max(ratios) * 1.4))
        axes.set_yscale("symlog", linthresh=PAYS[1])
        axes.set_ylim(-0.4, 2 * max(PAYS[1], *(row.gap for row in everyone)))
        axes.yaxis.set_major_locator(FixedLocator([0, 1, 2, 5, 10, 30, 100]))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_locator(FixedLocator([0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30]))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter("{x:g}×")
    keys = [(style.key(*look), kind) for kind, look in LOOKS.items()]
    style.legend(drawn, [*keys, (Patch(color=style.GREEN, alpha=0.15), "it pays")])
    return drawn


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, metavar="DIR")
    parser.add_argument("--cases", type=Path, default=CASES, metavar="FOLDER")
    parser.add_argument("--time-limit", type=float, default=300, metavar="SECONDS")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "heuristics.toml"
    path.write_text(study_text(arguments.cases, arguments.time_limit), "utf-8")
    try:
        study = run_study(path, arguments.out, log=True)
    except InputError as error:
        sys.exit(str(error))
    print(f"\n{table(study).markdown()}")
    figure(study).savefig(arguments.out / "heuristics.png", dpi=110)


if __name__ == "__main__":
    main()
