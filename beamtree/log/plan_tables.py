"""A plan for the terminal: its beams, its doses, and the runners-up."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from rich.table import Table
from rich.text import Text

from beamtree.bnb.arrays import Floats
from beamtree.bnb.io.text import escaped
from beamtree.cases.audit import audit
from beamtree.cases.case import Case
from beamtree.cases.departures import Verdict
from beamtree.cases.dose_figures import scenario_ranges
from beamtree.cases.dvh import Dvh
from beamtree.cases.measures import HOT, Measured
from beamtree.cases.penalties import Hinge
from beamtree.cases.prescription import Goal
from beamtree.cases.scorecard import Score, scorecard, tally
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


def scorecard_rows(scores: Sequence[Score]) -> list[dict[str, str]]:
    """Cells by header, for the terminal and the report."""
    rows = []
    for each in scores:
        row = {"Structure": each.structure, "Criterion": each.criterion, "Kind": each.kind}
        row |= {"Value": each.text(each.value), "Met": _yes_or_no(each.met)}
        if each.worst_value is not None:
            row["Worst value"] = each.text(each.worst_value)
            row["Met in all scenarios"] = _yes_or_no(each.met_in_all_scenarios)
        rows.append(row)
    return rows


def scenario_rows(problem: Problem, plan: Plan) -> list[dict[str, str]]:
    """The range of each structure's figures over the scenarios. Empty if there are none."""
    if not problem.case.scenarios:
        return []
    return [
        {"Structure": name}
        | {f"{key}, Gy": f"{low:.2f} to {high:.2f}" for key, (low, high) in ranges.items()}
        for name, ranges in scenario_ranges(
            problem.case, problem.prescription, plan.intensity
        ).items()
    ]


def protocol_tables(problem: Problem, plan: Plan) -> Iterator[Table]:
    """The doses under scenarios and the scorecard, as far as there are any."""
    if rows := scenario_rows(problem, plan):
        table = _table_of(rows, [""] * len(rows))
        table.columns[0].header = f"Over {len(problem.case.doses)} scenarios"
        yield table
    if scores := scorecard(problem.case, problem.prescription, plan.intensity):
        styles = ["" if each.met else "bold red" if each.is_limit else "yellow" for each in scores]
        table = _table_of(scorecard_rows(scores), styles)
        table.columns[1].justify = table.columns[2].justify = "left"
        yield table


def scorecard_text(scores: Sequence[Score]) -> str | None:
    """The scorecard in a sentence or two."""
    if not scores:
        return None
    missed = "; ".join(f"{each.structure}: {each.criterion}" for each in scores if not each.met)
    text = f"Of the protocol's lines, it meets {tally(scores)}."
    text += f" It misses {missed}." if missed else ""
    if fragile := sum(each.met and each.met_in_all_scenarios is False for each in scores):
        text += (
            f" Of those met, {fragile} {'is' if fragile == 1 else 'are'} missed in some scenario."
        )
    return text


def _yes_or_no(met: bool | None) -> str:
    return "yes" if met else "NO"


def _table_of(rows: Sequence[Mapping[str, str]], styles: Sequence[str]) -> Table:
    table = plain_table(*rows[0])
    table.columns[0].justify = "left"
    for row, style in zip(rows, styles, strict=True):
        table.add_row(*(Text(escaped(cell)) for cell in row.values()), style=style)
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
    limits += [_measure_text(m) for m in goal.measures if not (m.kind == "tail" and m.is_limit)]
    limits += [_hinge_text("", hinge) for hinge in goal.voxel_hinges]
    limits += [_hinge_text("mean ", hinge) for hinge in goal.mean_hinges]
    limits += [*goal.limits, f"robust ({goal.robust})" if goal.robust else ""]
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


def _measure_text(term: Measured) -> str:
    if term.kind == "excess":
        return f"{term.name} at most {abs(term.bound):g}"
    if term.is_limit:
        return f"{term.name} at {'most' if term.side == HOT else 'least'} {term.bound:g}"
    return f"{term.name} beyond {term.bound:g}, weight {term.weight:g}"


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
