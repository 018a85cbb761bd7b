"""The named instances, with what is known of each. docs/instances.md describes them.

A name is never given to another problem. `scripts/check_instances.py` writes records.json.
"""

import json
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

from beamtree.cases.case import Case
from beamtree.cases.errors import InputError, shown
from beamtree.cases.fingerprint import prescription_fingerprint
from beamtree.cases.instances.identity import Identity
from beamtree.cases.instances.recipe import Recipe
from beamtree.cases.text import as_name

FORMAT = 1
RECORDS_FILE = "records.json"

# Site, terms, seed, Nmax, candidates, voxels and beamlet size.
TIERS = {
    "easy": (
        Recipe("liver", "linear", 1, 5, 18, 2000, 15),
        Recipe("liver", "linear", 2, 4, 24, 2000, 18),
        Recipe("liver", "squared", 3, 4, 24, 3000, 12),
        Recipe("liver", "squared", 4, 5, 18, 3000, 10),
        Recipe("prostate", "linear", 1, 5, 15, 2000, 18),
        Recipe("prostate", "linear", 2, 6, 12, 2000, 15),
        Recipe("prostate", "squared", 3, 4, 20, 3000, 12),
        Recipe("prostate", "squared", 4, 5, 15, 3000, 12),
        Recipe("head-neck", "linear", 1, 5, 15, 2000, 20),
        Recipe("head-neck", "linear", 2, 6, 12, 2000, 18),
        Recipe("head-neck", "squared", 3, 4, 18, 3000, 15),
        Recipe("head-neck", "squared", 4, 5, 14, 3000, 15),
        Recipe("lung", "linear", 1, 5, 18, 2000, 18),
        Recipe("lung", "linear", 2, 4, 24, 2000, 18),
        Recipe("lung", "squared", 3, 4, 24, 3000, 12),
        Recipe("lung", "squared", 4, 5, 18, 3000, 12),
        Recipe("c-shape", "linear", 1, 5, 14, 1600, 15),
        Recipe("c-shape", "linear", 2, 6, 12, 1600, 15),
        Recipe("c-shape", "squared", 3, 4, 20, 3000, 12),
        Recipe("c-shape", "squared", 4, 5, 16, 3000, 12),
        Recipe("brain", "linear", 1, 4, 24, 2000, 15),
        Recipe("brain", "linear", 2, 5, 16, 2000, 12),
        Recipe("brain", "squared", 3, 3, 40, 3000, 10),
        Recipe("brain", "squared", 4, 4, 24, 3000, 10),
    ),
    "hard": (
        Recipe("liver", "linear", 5, 5, 90, 3000, 12),
        Recipe("prostate", "linear", 5, 6, 72, 3000, 12),
        Recipe("head-neck", "linear", 5, 6, 60, 3000, 15),
        Recipe("lung", "squared", 5, 5, 48, 3000, 12),
    ),
    "open": (
        Recipe("prostate", "squared", 6, 9, 72, 4000, 12),
        Recipe("head-neck", "linear", 6, 9, 180, 4000, 15),
        Recipe("brain", "linear", 6, 10, 300, 4000, 10),
    ),
}


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a named instance is, and the best that is known of it."""

    case: Identity
    prescription: str  # its fingerprint
    max_beams: int
    voxels: int
    columns: int
    objective: float  # of the best plan known
    beams: list[int]  # that plan's, numbered from 1
    bound: float
    nodes: int  # these two, of the run that gave the plan and the bound
    cpu_seconds: float
    confirmed_by: str | None = None  # a general MIP solver that proved the same optimum


@dataclass(frozen=True)
class Instance:
    """One with another seed than the library's has no tier and no record."""

    name: str
    recipe: Recipe
    tier: str | None = None

    @property
    def record(self) -> Record:
        return records()[self.name]

    def case(self) -> Case:
        """Raises InputError if this installation does not make the recorded problem."""
        case = self.recipe.case(self.name)
        if self.tier and not (
            self.record.case.matches(Identity.of(case))
            and self.record.prescription == prescription_fingerprint(self.recipe.prescription())
            and self.record.max_beams == self.recipe.max_beams
        ):
            raise InputError(
                f"the instance {self.name} comes out differently here than it is recorded, so its "
                "figures would not hold: reinstall beamtree, and report this if it stays"
            )
        return case

    def to_data(self) -> dict[str, Any]:
        recipe, record = self.recipe, self.record
        return {
            "name": self.name,
            "tier": self.tier,
            "optimum": None if self.tier == "open" else record.objective,
            **vars(recipe),
            **{key: value for key, value in vars(record).items() if key not in _CHECKS},
        }


_CHECKS = ("case", "prescription")
INSTANCES = {r.name: Instance(r.name, r, tier) for tier, recipes in TIERS.items() for r in recipes}


@cache
def records() -> dict[str, Record]:
    stored = json.loads(files(__package__).joinpath(RECORDS_FILE).read_text("utf-8"))["instances"]
    return {
        name: Record(**each | {"case": Identity(**each["case"])}) for name, each in stored.items()
    }


def find_instance(typed: object) -> Instance:
    """By its name, or as NAME@SEED for the same recipe on another anatomy."""
    if not isinstance(typed, str):
        raise InputError(f"an instance is given by its name, not as {shown(typed)}")
    name, at, seed = typed.partition("@")
    if (tier := name.strip().casefold()) in TIERS:
        raise InputError(f"{tier} is a tier: `beamtree instances {tier}` lists its instances")
    found = INSTANCES[as_name(name, "instance", INSTANCES)]
    if not at:
        return found
    if not (seed.strip().isdecimal() and len(seed) < 20):
        raise InputError(f"the seed after @ must be a whole number from 0, not {shown(seed)}")
    if int(seed) == found.recipe.seed:
        return found
    return Instance(f"{found.name}@{int(seed)}", replace(found.recipe, seed=int(seed)))


def select_instances(typed: object) -> list[Instance]:
    """All of a tier, or the one with this name."""
    if isinstance(typed, str) and "@" not in typed:
        word = as_name(typed, "instance or tier", [*TIERS, *INSTANCES])
        return [each for each in INSTANCES.values() if word in (each.tier, each.name)]
    return [find_instance(typed)]
