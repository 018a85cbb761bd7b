"""How far from the optimum do greedy selection and annealing end, over the easy instances?

Both only need the objectives of beam sets. Name instances as arguments to run just those.
"""

import math
import random
import sys
from statistics import fmean

import beamtree

STEPS = 200


def greedy(problem):
    """Add the beam that helps most, until there are enough."""
    candidates, chosen = range(1, problem.case.beam_count + 1), []
    while len(chosen) < problem.max_beams:
        sets = [[*chosen, beam] for beam in candidates if beam not in chosen]
        objectives = beamtree.evaluate_sets(problem, sets)
        if math.isinf(objectives.min()):  # too few beams for the hard limits
            objectives = beamtree.evaluate_sets(softened(problem), sets)
        chosen = sets[objectives.argmin()]
    return chosen


def softened(problem):
    """With a squared penalty in place of each hard limit, so that every set has a plan."""
    goals = {
        name: beamtree.Goal(
            weight=goal.weight,
            squared_underdose=beamtree.Penalty(goal.min_dose, 1),
            squared_overdose=beamtree.Penalty(goal.max_dose, 1),
        )
        for name, goal in problem.prescription.structures.items()
    }
    prescription = beamtree.Prescription(goals, problem.prescription.max_intensity)
    return beamtree.Problem(problem.case, prescription)


def annealing(problem, seed=0):
    """Exchange one beam at a time, and accept a worse set less and less often."""
    draw, candidates = random.Random(seed), range(1, problem.case.beam_count + 1)
    best = current = draw.sample(candidates, problem.max_beams)
    least = cost = beamtree.evaluate_sets(problem, [current])[0]
    for step in range(STEPS):
        temperature = 0.05 * 0.02 ** (step / STEPS)  # as a part of the objective
        added = draw.choice([beam for beam in candidates if beam not in current])
        trial = [*draw.sample(current, len(current) - 1), added]
        [objective] = beamtree.evaluate_sets(problem, [trial])
        if objective <= cost * (1 - temperature * math.log(1 - draw.random())):
            current, cost = trial, objective
        if cost < least:
            best, least = current, cost
    return best


def percent_above(optimum, problem, beams):
    [objective] = beamtree.evaluate_sets(problem, [beams], tolerance=0)
    return 100 * max(objective / optimum - 1, 0)


def line(title, cells):
    print(f"{title:<22}" + "".join(f"{cell:>12}" for cell in cells), flush=True)


def main(names):
    rows = []
    line("% above the optimum", ["greedy", "annealing"])
    for each in beamtree.instances("easy"):
        if not names or each["name"] in names:
            problem = beamtree.instance(each["name"])
            found = greedy(problem), annealing(problem)
            rows.append([percent_above(each["optimum"], problem, beams) for beams in found])
            line(each["name"], [f"{gap:.2f}" for gap in rows[-1]])
    for title, summary in ("mean", fmean), ("worst", max):
        line(title, [f"{summary(gaps):.2f}" for gaps in zip(*rows, strict=True)])


if __name__ == "__main__":
    main(sys.argv[1:])
