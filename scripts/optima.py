"""The proved optima of the real cases, which lie beside the checkout."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path

import beamtree

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
KINDS = ("ideal", "plain", "neighbor", "elimination", "sbrt")


@dataclass(frozen=True)
class Optimum:
    """A row of optima.csv."""

    case: str
    settings: dict  # Problem's keywords; without max_beams, the ideal plan is meant
    objective: float  # infinite if the problem is infeasible
    is_confirmed: bool  # by a general MIP solver

    @property
    def kind(self):
        if "sbrt" in self.settings:
            return "sbrt"
        if "max_beams" not in self.settings:
            return "ideal"
        if "neighbor" in self.settings:
            return "neighbor"
        return "elimination" if "eliminate" in self.settings else "plain"

    def problem(self, folder=CASES, **settings):
        return beamtree.load_problem(folder / f"{self.case}.toml", **self.settings, **settings)

    def __str__(self):
        return " ".join([self.case, *(f"{key}={value}" for key, value in self.settings.items())])


def read_optima(folder=CASES):
    with (folder / "optima.csv").open(newline="", encoding="utf-8") as file:
        return [_optimum(row) for row in csv.DictReader(file)]


def agree(first, second):
    """To a relative 1e-4, or to the table's six decimals."""
    return math.isclose(first, second, rel_tol=1e-4, abs_tol=1e-6)


def _optimum(row):
    settings = {
        "max_beams": row["max_beams"] and int(row["max_beams"]),
        "neighbor": row["S"] and (int(row["S"]), int(row["T"])),
        "eliminate": row["eps"] if row["eps"] in ("", "unused") else float(row["eps"]),
        "sbrt": row["sbrt"] and float(row["sbrt"]),
    }
    objective = math.inf if row["objective"] == "infeasible" else float(row["objective"])
    given = {key: value for key, value in settings.items() if value != ""}
    return Optimum(row["case"], given, objective, bool(row["confirmed_by"]))
