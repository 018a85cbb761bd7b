"""What a run prints at its end. The plan and the verdict come last, where the eye rests."""

import math
from collections.abc import Iterable, Iterator

from rich.console import RenderableType
from rich.text import Text

from beamtree.bnb.io.text import escaped
from beamtree.bnb.limits import Status, proves
from beamtree.log import plan_tables, search_tables
from beamtree.log.sbrt_tables import aperture_table, sweep_table
from beamtree.log.terminal import Terminal, counted, duration, figure, listed, percent
from beamtree.log.verdict import RunVerdict
from beamtree.result import Plan, Result

_STYLES = {"proved": "bold green", "qualified": "bold yellow", "failed": "bold red"}


def print_summary(result: Result) -> None:
    _print([*_sweep(result), *_search(result), *_plans(result), verdict(result)])


def print_ideal(result: Result) -> None:
    everyone = range(1, result.problem.case.beam_count + 1)
    tables = _plan(result, result.plan, everyone) if result.plan else ()
    _print([*_sweep(result), *tables, ideal_verdict(result)])


def verdict(result: Result) -> Text:
    """The status, the plan and its proof, in a few lines."""
    said = RunVerdict.of(result)
    if result.plan:
        found = f"objective {figure(result.objective)}, beams {listed(result.beams)}"
    else:
        endings = {Status.INFEASIBLE: "no plan", Status.NO_PLAN_FOUND: "one may exist"}
        found = endings.get(result.status, "no plan found so far")
    proof = [f"bound {figure(result.bound)}"] if result.bound is not None else []
    proof += [f"gap {percent(result.gap)}"] if result.gap is not None else []
    proof += [counted(result.nodes, "node"), duration(result.seconds)]
    lines = [", ".join(proof).capitalize(), result.explanation, result.debug_solution]
    lines += [start_text(result), plan_tables.idle_text(result.plan)]
    lines.append(plan_tables.scorecard_text(result.scorecard))
    return _verdict(result, f"{said.opening}: {found}", [*lines, *said.caveats])


def start_text(result: Result) -> str | None:
    """What the start costs, and how far that is above the best plan."""
    start, best = result.start_objective, result.objective
    if start is None:
        return None
    subject = f"The start, beams {listed(sorted(set(result.strategy.start)))},"
    if math.isinf(start):
        return f"{subject} has no plan."
    costs = f"{subject} costs {figure(start)}"
    if best is None:
        return f"{costs}."
    goal = "the optimum" if RunVerdict.of(result).tone == "proved" else "the best plan found"
    if proves(best, start):
        return f"{costs}, as {goal} does." if proves(start, best) else f"{costs}, below {goal}."
    above = percent((start - best) / abs(best)) if best else figure(start)
    return f"{costs}, which is {above} above {goal}."


def ideal_verdict(result: Result) -> Text:
    if result.plan is None:
        opening = RunVerdict.of(result).opening
        return _verdict(result, f"{opening}: no ideal plan", [result.explanation])
    used = f"{len(result.beams)} of {counted(result.problem.case.beam_count, 'beam')}"
    headline = f"Ideal plan: objective {figure(result.objective)}, using {used}"
    lines = [plan_tables.scorecard_text(result.scorecard)]
    if result.restrictions:
        said = RunVerdict.of(result)
        headline, lines = f"{headline},{said.scope}", [*lines, *said.caveats]
    return _verdict(result, f"{headline}, in {duration(result.seconds)}", lines)


def _verdict(result: Result, headline: str, lines: Iterable[str | None]) -> Text:
    first = Text(escaped(headline), _STYLES[RunVerdict.of(result).tone])
    rest = [Text(escaped(line)) for line in lines if line]
    departures = plan_tables.departure_lines(result.departures)
    return Text("\n").join([first, *rest, *departures])


def _sweep(result: Result) -> Iterator[RenderableType]:
    if result.set_up.sbrt_trials and result.set_up.sbrt is not None:
        yield sweep_table(result.set_up.sbrt_trials, result.set_up.sbrt)


def _search(result: Result) -> Iterator[RenderableType]:
    if result.statistics.nodes:
        yield search_tables.fate_table(result.statistics)
        yield search_tables.plugin_table(result.statistics)
        if rows := search_tables.cut_rows(result.statistics):
            yield search_tables.cut_table(rows)
        yield search_tables.facts(result)


def _plans(result: Result) -> Iterator[RenderableType]:
    if result.plan:
        yield from _plan(result, result.plan, result.beams)
    if result.plan and result.strategy.top > 1:
        yield plan_tables.runners_up(result.plans)
        if result.status is Status.OPTIMAL and len(result.plans) < result.strategy.top:
            yield Text("No other beam set gives a different plan.")


def _plan(result: Result, plan: Plan, beams: Iterable[int]) -> Iterator[RenderableType]:
    yield plan_tables.share_table(result.problem.case, plan, beams)
    if plan.apertures:
        yield aperture_table(plan.apertures)
    yield plan_tables.dose_table(result.problem, plan)
    yield plan_tables.cost_table(plan_tables.costs_of(result.problem, plan))
    yield from plan_tables.protocol_tables(result.problem, plan)
    if text := plan_tables.at_max_text(plan):
        yield Text(text, "yellow")


def _print(parts: Iterable[RenderableType]) -> None:
    console = Terminal()
    for part in parts:
        console.line()
        console.print(part, soft_wrap=isinstance(part, Text))
