"""A plan for the terminal: its beams, its doses, and the runners-up."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from rich.table import Table
from rich.text import Text

from beamtree.bnb.arrays import Floats
from beamtree.bnb.io.text import escaped
from beamtree.cases.audit import audit
from beamtree.cases.case import Case
from beamtree.cases.departures import Verdict
from beamtree.cases.dvh import Dvh
from beamtree.cases.penalties import Hinge
from beamtree.cases.prescription import Goal
from beamtree.log.terminal import figure, listed, percent, plain_table
from beamtree.problem import Problem
from beamtree.result import Plan

DEPARTS = "This is not the whole of the source's problem:"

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
    limits += [_hinge_text("", hinge) for hinge in goal.voxel_hinges]
    limits += [_hinge_text("mean ", hinge) for hinge in goal.mean_hinges]
    return [limit for limit in limits if limit]


def costs_of(problem: Problem, plan: Plan) -> Mapping[str, float]:
    return audit(problem.case, problem.prescription, plan.intensity).costs


def cost_rows(costs: Mapping[str, float]) -> list[tuple[str, str, str]]:
    """Each term of the objective with its cost and its part of the whole, the dearest first."""
    whole = sum(map(abs, costs.values())) or 1.0
    ranked = sorted(costs.items(), key=lambda item: -abs(item[1]))
    return [(term, figure(cost), f"{cost / whole:z.1%}") for term, cost in ranked]


def cost_table(costs: Mapping[str, float]) -> Table:
    table = plain_table("Term", "Cost", "Part")
    table.columns[0].justify = "left"
    for term, *cells in cost_rows(costs):
        table.add_row(Text(escaped(term)), *cells)
    return table


def idle_text(plan: Plan | None) -> str | None:
    """What a plan has on, or leaves off, without giving dose."""
    if plan is not None and not plan.intensity.any():
        return "This plan gives no dose at all: nothing asks for dose enough to outweigh its cost."
    if plan is None or not plan.idle_beams:
        return None
    return f"On only because a rule needs it, and giving no dose: beam {listed(plan.idle_beams)}."


def at_max_text(plan: Plan | None) -> str | None:
    if plan is None or not (count := plan.at_max_intensity):
        return None
    some = "1 intensity sits" if count == 1 else f"{count:,} intensities sit"
    return f"{some} at max_intensity (M), so M shapes this plan."


def departure_lines(verdicts: Sequence[Verdict]) -> list[Text]:
    """The source's terms that were replaced or left out, under a headline. Broken ones are red."""
    lines = [
        Text(f"  {escaped(str(each))}", "bold red" if each.holds is False else "yellow")
        for each in verdicts
    ]
    return [Text(DEPARTS, "bold yellow"), *lines] if lines else []


def _hinge_text(what: str, hinge: Hinge) -> str:
    side = "around" if hinge.over and hinge.under else "above" if hinge.over else "below"
    how = f"{', squared' * (hinge.power == 2)}, weight {hinge.weight:g}"
    return f"{what}penalised {side} {span(hinge.reference)}{how}"


def span(values: float | Floats) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:g}" if low == high else f"{low:.4g} to {high:.4g}"


def _range(what: str, low: float | Floats, high: float | Floats) -> str:
    if isinstance(low, np.ndarray) or isinstance(high, np.ndarray):
        return "for each voxel"
    if math.isinf(high):
        return f"{what}at least {low:g}" if low else ""
    return f"{what}{low:g} to {high:g}" if low else f"{what}at most {high:g}"
