"""How the ideal plan trades one structure's mean dose against another's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from rich.table import Table
from rich.text import Text

from beamtree.bnb.limits import Clock
from beamtree.cases.checks import whole
from beamtree.cases.dvh import Dvh
from beamtree.cases.errors import InputError, shown
from beamtree.cases.importers.assembly import printable
from beamtree.cases.prescription import Goal
from beamtree.cases.text import as_name
from beamtree.log.terminal import plain_table
from beamtree.models.ideal import UNUSED_SHARE, ideal_plan
from beamtree.problem import Problem

# With no weight at all, a structure's dose would be whatever the LP happened on.
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class TradeOff:
    """The ideal plan at one pair of weights. `dataclasses.asdict` makes it fit for JSON."""

    weights: dict[str, float]
    mean_doses: dict[str, float]  # Gy
    objective: float
    beams_used: int


def sweep_weights(
    problem: Problem, names: Sequence[str], clock: Clock, steps: int = 5
) -> list[TradeOff]:
    """Move the weight of two structures from the second to the first. May raise Stopped.

    The two weights keep their sum, or sum to 1 if both are 0. Empty if no plan meets the limits.
    """
    case, prescription = problem.case, problem.prescription
    pair = _pair(problem, names)
    goals = {name: prescription.structures.get(name, Goal()) for name in pair}
    total = sum(goal.weight for goal in goals.values()) or 1.0
    shares = np.linspace(0, 1, whole(steps, "steps", lowest=2))
    points = []
    for share in shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE).tolist():
        weights = dict(zip(pair, (total * share, total * (1 - share)), strict=True))
        changed = {name: replace(goal, weight=weights[name]) for name, goal in goals.items()}
        weighted = replace(prescription, structures={**prescription.structures, **changed})
        weighted.check(case)
        if (ideal := ideal_plan(case, weighted, clock)) is None:
            return []
        dose = np.asarray(case.dose @ ideal.intensity)
        means = {name: Dvh.of(case.structures[name], dose).mean for name in pair}
        used = int(np.sum(ideal.shares >= UNUSED_SHARE))
        points.append(TradeOff(weights, means, ideal.objective, used))
    return points


def trade_off_table(points: Sequence[TradeOff]) -> Table:
    table = plain_table()
    for quantity in "weight", "mean Gy":
        for name in points[0].weights if points else ():
            table.add_column(Text(f"{printable(name)}\n{quantity}"), justify="right")
    for header in "Objective", "Beams":
        table.add_column(header, justify="right")
    for point in points:
        table.add_row(
            *(f"{weight:.3g}" for weight in point.weights.values()),
            *(f"{dose:.2f}" for dose in point.mean_doses.values()),
            f"{point.objective:.6f}",
            str(point.beams_used),
        )
    return table


def _pair(problem: Problem, names: Sequence[str]) -> list[str]:
    if isinstance(names, str) or len(names) != 2:
        raise InputError(f"a sweep needs the names of two structures, not {shown(names)}")
    pair = [as_name(name, "structure", problem.case.structures) for name in names]
    if pair[0] == pair[1]:
        raise InputError(f"a sweep needs two different structures, not {shown(pair[0])} twice")
    return pair
