"""Print a table of docs/cuts.md: what each valid family does to the search, as M loosens."""

import argparse
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from beamtree import InputError, run_study
from beamtree.studies.columns import status_text
from beamtree.studies.table import Table, fixed

STUDY = """
case = {case}
max_beams = {max_beams}
max_intensity = {max_intensity}
time_limit = {time_limit}
grid = [
    {{}},
    {{ tighten = false }},
    {{ cuts = "beam-dose" }},
    {{ separators = ["beam-dose", "target-cover"] }},
]
"""


def cells(row):
    settings, outcome = row.entry.settings, row.entry.outcome
    family = settings["separators"] or "tightened linking alone"
    if settings["cuts"]:
        family = f"{settings['cuts']}, up front"
    elif settings["tighten"] == "false":
        family = "none: linking by M"
    return {
        "M": settings["max_intensity"],
        "family": family,
        "cuts": fixed(outcome.cuts_added, 0),
        "gap closed %": fixed(row.gap_closed, 1),
        "nodes": f"{outcome.nodes:,}",
        "not proved": "" if row.solved else status_text(outcome),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("case", nargs="?", default="liver-linear-1", help="an instance or a plan file")
    add("--max-beams", type=int, default=5)
    add("--max-intensity", type=float, nargs="+", default=[35, 1000], metavar="M")
    add("--time-limit", type=float, default=120, metavar="SECONDS", help="for each run")
    arguments = parser.parse_args()
    is_file = Path(arguments.case).is_file()
    case = json.dumps(str(Path(arguments.case).resolve()) if is_file else arguments.case)
    with TemporaryDirectory() as folder:
        path = Path(folder, "cuts.toml")
        path.write_text(STUDY.format_map(vars(arguments) | {"case": case}), "utf-8")
        try:
            study = run_study(path, folder)
        except InputError as error:
            sys.exit(str(error))
    if study.unfinished or study.errors:
        sys.exit("\n".join(study.errors.values()) or "interrupted")
    print(Table.of([cells(row) for row in study.runs]).without_empty().markdown())


if __name__ == "__main__":
    main()
