"""Small problems with penalties, and their answers."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

import beamtree
from beamtree import Case, Goal, LinearRow, Penalty, Prescription, Problem, TailLimit
from scripts.textbook import SIGNS
from tests.oracles import VOXELS, Enumeration

SEEDS = range(30)


@cache
def mixed_problem(seed):
    """Each term comes with some chance. Most of these problems have no M and no upper limit."""
    rng = np.random.default_rng([seed, 11])
    owners = np.repeat(np.arange(6), rng.integers(2, 5, 6))
    shape = 26, len(owners)
    dose = rng.uniform(0.3, 1, shape) * (rng.random(shape) < 0.75)
    dose[12:] *= rng.uniform(0.3, 1, len(owners))
    dose[:12, rng.random(len(owners)) < 0.1] = 0
    volumes = {name: rng.uniform(1, 3, len(voxels)) for name, voxels in VOXELS.items()}
    structures = {
        name: beamtree.Structure(np.array(VOXELS[name]), volumes[name]) for name in VOXELS
    }
    case = replace(Case.from_matrix(dose, owners, VOXELS), structures=structures)

    def maybe(chance, value, otherwise=None):
        return value if rng.random() < chance else otherwise

    def penalty(level, count=None):
        reference = level * rng.uniform(0.85, 1.15, maybe(0.3, count))
        return Penalty(
            reference, 10 ** rng.uniform(-1, 2), by_volume=not count or maybe(0.8, True, False)
        )

    def goal(level, count, kinds, **fields):
        for kind in kinds:
            fields.setdefault(
                kind, [penalty(level, count) for _ in range(rng.choice(3, p=[0.6, 0.3, 0.1]))]
            )
            fields["mean_" + kind] = maybe(0.08, penalty(level))
        return Goal(**fields)

    asking = rng.choice(["squared_deviation", "squared_underdose", "underdose"], p=[0.6, 0.2, 0.2])
    over = "overdose", "squared_overdose"
    goals = {
        "Target": goal(
            50, 12, SIGNS,
            **{asking: replace(penalty(50, 12), weight=200)},
            min_dose=maybe(0.25, rng.uniform(25, 45), 0),
            max_dose=maybe(0.2, rng.uniform(60, 90), math.inf),
            min_dose_weight=maybe(0.15, rng.uniform(0, 0.5), 0),
            cold_tails=maybe(0.1, [TailLimit(30, 35)], []),
        ),
        "Organ": goal(
            20, 8, over,
            weight=maybe(0.4, rng.uniform(0, 5), 0),
            max_dose_weight=maybe(0.15, rng.uniform(0, 5), 0),
            max_mean_dose=maybe(0.15, rng.uniform(25, 45), math.inf),
            hot_tails=maybe(0.1, [TailLimit(25, 50)], []),
        ),
        "Body": goal(25, 8, over, squared_overdose=penalty(15, 8)),
    }  # fmt: skip
    steps = np.diff(np.eye(len(owners)), axis=0)[np.diff(owners) == 0]
    rows = [
        maybe(
            0.3, LinearRow(steps, name="smooth", squared_deviation=Penalty(0, rng.uniform(0, 0.1)))
        ),
        maybe(
            0.1, LinearRow(steps, name="steps", overdose=Penalty(2, 1), underdose=Penalty(-2, 1))
        ),
        maybe(0.1, LinearRow(steps, lower=-15, upper=15)),
        maybe(0.1, LinearRow(steps, name="peak", peak=Penalty(5, 0.5))),
    ]
    prescription = Prescription(
        goals,
        max_intensity=maybe(0.25, rng.choice([25, 60, 1e4])),
        rows=[row for row in rows if row],
        cost=maybe(0.15, rng.uniform(-0.2, 1, len(owners))),
        constant=maybe(0.2, rng.uniform(-50, 50), 0),
    )
    return Problem(case, prescription, max_beams=int(rng.integers(2, 4)))


@cache
def enumerated(seed):
    return Enumeration(mixed_problem(seed))


def two_beams(target, organ=None, **keywords):
    case = Case.from_matrix([[1, 1], [0.2, 0.5]], [0, 1], {"PTV": [0], "Organ": [1]})
    goals = {"PTV": target} | ({"Organ": organ} if organ else {})
    return Problem(case, Prescription(goals, **keywords), max_beams=1)
