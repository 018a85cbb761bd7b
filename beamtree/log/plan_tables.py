"""A plan for the terminal: its beams, its doses, and the runners-up."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from rich.table import Table
from rich.text import Text

from beamtree.log.terminal import figure, listed, percent, plain_table
from beamtree.problem import Problem
from beamtree.result import Plan
from bnb.arrays import Floats
from bnb.io.text import escaped
from cases.case import Case
from cases.dvh import Dvh
from cases.prescription import Goal

_BAR_WIDTH = 20


def share_table(case: Case, plan: Plan, beams: Iterable[int]) -> Table:
    table = plain_table("Beam", "Gantry", "Couch", "Share of\ntarget dose")
    table.add_column()
    for beam in beams:
        share = plan.shares[beam - 1]
        bar = Text("#" * round(_BAR_WIDTH * share / (plan.shares.max() or 1.0)), "cyan")
        angles = (f"{each[beam - 1]:.1f}°" for each in (case.beam_gantry, case.beam_couch))
        table.add_row(str(beam), *angles, f"{share:.2f}%", bar)
    return table


def dose_table(problem: Problem, plan: Plan) -> Table:
    table = plain_table("Structure", "Min Gy", "Mean Gy", "Max Gy", "Weight")
    table.columns[0].justify = "left"
    table.add_column("Limits, Gy")
    for name, goal in problem.prescription.structures.items():
        dvh = Dvh.of(problem.case.structures[name], plan.dose)
        doses = (f"{dose:.2f}" for dose in (dvh.min, dvh.mean, dvh.max))
        weight = f"{goal.weight:g}" if goal.weight else ""
        table.add_row(Text(escaped(name)), *doses, weight, "\n".join(limit_texts(goal, dvh)))
    return table


def runners_up(plans: Sequence[Plan]) -> Table:
    table = plain_table("Rank", "Objective", "Worse by")
    table.add_column("Beams")
    best = plans[0].objective
    for rank, plan in enumerate(plans, 1):
        worse = percent((plan.objective - best) / (abs(best) or 1.0))
        table.add_row(str(rank), figure(plan.objective), worse * (rank > 1), listed(plan.beams))
    return table


def limit_texts(goal: Goal, dvh: Dvh) -> list[str]:
    limits = [_range("", goal.min_dose, goal.max_dose)]
    limits.append(_range("mean ", goal.min_mean_dose, goal.max_mean_dose))
    for tail in goal.hot_tails:
        mean = dvh.hot_tail_mean(tail.percent)
        limits.append(f"hottest {tail.percent:g}% at most {tail.dose:g} (is {mean:.2f})")
    for tail in goal.cold_tails:
        mean = dvh.cold_tail_mean(tail.percent)
        limits.append(f"coldest {tail.percent:g}% at least {tail.dose:g} (is {mean:.2f})")
    for side, penalty in ("below", goal.underdose), ("above", goal.overdose):
        limits.append(f"penalised {side} {penalty.dose:g}" if penalty else "")
    return [limit for limit in limits if limit]


def _range(what: str, low: float | Floats, high: float | Floats) -> str:
    if isinstance(low, np.ndarray) or isinstance(high, np.ndarray):
        return "for each voxel"
    if math.isinf(high):
        return f"{what}at least {low:g}" if low else ""
    return f"{what}{low:g} to {high:g}" if low else f"{what}at most {high:g}"
