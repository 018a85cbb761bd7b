"""The proved optima of the real cases, which lie beside the checkout."""

import csv
import math
import tomllib
from dataclasses import dataclass
from pathlib import Path

import beamtree

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
TABLES = ("optima.csv", "optima-more.csv", "optima-next.csv")
KINDS = ("ideal", "plain", "neighbor", "elimination", "sbrt")


class NoDataError(Exception):
    """Says which file is absent."""


@dataclass(frozen=True)
class Optimum:
    """A row of one of the tables."""

    case: str  # the name of a plan file
    settings: dict  # Problem's keywords; without max_beams, the ideal plan is meant
    objective: float  # infinite if the problem is infeasible
    is_confirmed: bool  # by another solver
    is_proved: bool = True  # or else it is the best plan known

    @property
    def kind(self):
        if "sbrt" in self.settings:
            return "sbrt"
        if "max_beams" not in self.settings:
            return "ideal"
        if "neighbor" in self.settings:
            return "neighbor"
        return "elimination" if "eliminate" in self.settings else "plain"

    def problem(self, folders=(CASES,), **settings):
        return beamtree.load_problem(find_plan(self.case, folders), **self.settings, **settings)

    def __str__(self):
        return " ".join([self.case, *(f"{key}={value}" for key, value in self.settings.items())])


def add_data_flag(parser):
    parser.add_argument(
        "--data",
        type=Path,
        action="append",
        default=[CASES],
        metavar="FOLDER",
        help="a further folder of plan files, cases and tables of optima, after ../shared/cases",
    )


def find_plan(name, folders):
    """The first plan file of this name that has its case."""
    absent = f"{name}.toml"
    for folder in folders:
        if (plan := folder / f"{name}.toml").is_file():
            absent = tomllib.loads(plan.read_text(encoding="utf-8"))["case"]
            if (folder / absent).is_file():
                return plan.resolve()
    raise NoDataError(f"no {absent}; give its folder with --data")


def read_optima(*folders):
    """Each table is read from the first folder that has it."""
    rows = []
    for name in TABLES:
        for path in [folder / name for folder in folders if (folder / name).is_file()][:1]:
            with path.open(newline="", encoding="utf-8") as file:
                rows += map(_optimum, csv.DictReader(file))
    return rows


def agree(first, second):
    """To a relative 1e-4, or to the table's six decimals."""
    return math.isclose(first, second, rel_tol=1e-4, abs_tol=1e-6)


def _optimum(row):
    if "plan" in row:  # the later tables
        settings = {"max_beams": int(row["max_beams"])}
        is_proved = not row["proved_by"].startswith("not proved")
        return Optimum(row["plan"], settings, float(row["objective"]), is_proved, is_proved)
    settings = {
        "max_beams": row["max_beams"] and int(row["max_beams"]),
        "neighbor": row["S"] and (int(row["S"]), int(row["T"])),
        "eliminate": row["eps"] if row["eps"] in ("", "unused") else float(row["eps"]),
        "sbrt": row["sbrt"] and float(row["sbrt"]),
    }
    objective = math.inf if row["objective"] == "infeasible" else float(row["objective"])
    given = {key: value for key, value in settings.items() if value != ""}
    return Optimum(row["case"], given, objective, bool(row["confirmed_by"]))
