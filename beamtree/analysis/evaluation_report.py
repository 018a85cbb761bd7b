"""An evaluated plan for the terminal, as a result and as JSON, described in docs/formats.md."""

from collections.abc import Iterator
from dataclasses import asdict

from rich.table import Table
from rich.text import Text

from beamtree.analysis.evaluation import Evaluation
from beamtree.analysis.refinement import Refinement, Round
from beamtree.bnb.io.serialise import Json
from beamtree.bnb.io.text import escaped
from beamtree.bnb.limits import Limits, Status
from beamtree.bnb.statistics import Statistics
from beamtree.cases.audit import judged_departures
from beamtree.cases.departures import Verdict
from beamtree.cases.dose_figures import dose_figures, scenario_ranges
from beamtree.log.plan_tables import (
    cost_table,
    departure_lines,
    dose_table,
    protocol_tables,
    scorecard_text,
    share_table,
)
from beamtree.log.sbrt_tables import aperture_table
from beamtree.log.terminal import Terminal, counted, duration, figure, listed, plain_table
from beamtree.problem import Problem
from beamtree.result import Result, SetUp
from beamtree.strategy import Strategy

FORMAT = 1
_PERCENTS = (98, 95, 50, 5, 2)


def evaluation_to_json(
    problem: Problem, plan: Evaluation | None, refinement: Refinement | None
) -> Json:
    violations = plan.violations if plan else ()
    return {
        "format": FORMAT,
        "feasible": bool(plan and plan.feasible),
        "objective": plan.objective if plan else None,
        "beams": plan.beams if plan else (),
        "apertures": plan.apertures if plan else (),
        "structures": _figures(problem, plan) if plan else {},
        "costs": dict(plan.costs) if plan else {},
        "scorecard": [asdict(each) for each in plan.scorecard] if plan else [],
        "scenario_ranges": _ranges(problem, plan),
        "relaxation_bound": plan.relaxation_bound if plan else None,
        "departures": [each.to_data() for each in _departures(problem, plan)],
        "violations": [vars(each) | {"voxels": len(each.voxels)} for each in violations],
        "refinement": refinement and _refinement_to_json(refinement),
    }


def as_result(problem: Problem, plan: Evaluation, refinement: Refinement | None) -> Result:
    """It claims no bound. Its notes say whether the plan meets the limits."""
    notes = (*_verdict(plan), *(_proof(refinement) if refinement else ()))
    return Result(
        problem=problem,
        strategy=Strategy(),
        limits=Limits(),
        status=Status.EVALUATED,
        plans=(plan,),
        bound=None,
        gap=None,
        restrictions=(),
        seconds=0.0,
        statistics=Statistics(),
        set_up=SetUp(sbrt=problem.sbrt if isinstance(problem.sbrt, float) else None),
        notes=tuple(line.strip() for line in notes),
        explanation=None if plan.feasible else f"It breaks: {'; '.join(map(str, plan.violations))}",
    )


def print_evaluation(
    problem: Problem, plan: Evaluation | None, refinement: Refinement | None, tables: bool
) -> None:
    console = Terminal()
    if plan and tables:
        console.print("", share_table(problem.case, plan, plan.beams))
        if plan.apertures:
            console.print("", aperture_table(plan.apertures))
        console.print("", dose_table(problem, plan), "", _dvh_table(problem, plan))
        for table in cost_table(plan.costs), *protocol_tables(problem, plan):
            console.print("", table)
        console.line()
    for line in (*(_verdict(plan) if plan else ()), *(_proof(refinement) if refinement else ())):
        console.print(escaped(line), soft_wrap=True)
    for text in departure_lines(_departures(problem, plan)):
        console.print(text, soft_wrap=True)


def round_line(done: Round) -> str:
    found = "no plan"
    if done.objective is not None:
        found = f"{figure(done.objective)}, beams {listed(done.beams)}, {done.broken:,} broken"
    return f"On {counted(done.voxels, 'voxel')}: {found} ({duration(done.seconds)})"


def _departures(problem: Problem, plan: Evaluation | None) -> tuple[Verdict, ...]:
    return plan.departures if plan else judged_departures(problem.case, problem.prescription, None)


def _verdict(plan: Evaluation) -> Iterator[str]:
    state = (
        "meets every limit" if plan.feasible else f"breaks {counted(len(plan.violations), 'limit')}"
    )
    if broken := sum(each.holds is False for each in plan.departures):
        word = "but" if plan.feasible else "and"
        state += f" of the plan file, {word} breaks {counted(broken, 'constraint')} of its source"
    yield f"The plan {state}: objective {figure(plan.objective)}, beams {listed(plan.beams)}"
    yield from (f"  {violation}" for violation in plan.violations)
    if plan.closest:
        yield "These beams cannot meet the limits. This plan breaks them least, at any objective."
    if text := scorecard_text(plan.scorecard):
        yield text
    if (bound := plan.relaxation_bound) is not None:
        found = "It is the best for one choice of exempt voxels"
        if not plan.feasible:
            found = "No plan was found that meets the dose-volume limits, but one may exist"
        yield f"{found}. No plan on these beams costs less than {figure(bound)}."


def _proof(refinement: Refinement) -> Iterator[str]:
    names, status = refinement.restrictions, refinement.status
    under = f" under the heuristic restriction ({', '.join(names)})" if names else ""
    bound = "" if refinement.bound is None else f": bound {figure(refinement.bound)}"
    proved = status in (Status.OPTIMAL, Status.INFEASIBLE)
    opening = status.capitalize() if proved else f"Stopped ({status.replace('_', ' ')})"
    yield f"{opening} on the full case{under}{bound}, {counted(len(refinement.rounds), 'round')}"
    if refinement.explanation:
        yield refinement.explanation


def _refinement_to_json(refinement: Refinement) -> Json:
    keys = "status", "bound", "restrictions", "explanation"
    rounds = [asdict(each) for each in refinement.rounds]
    return {key: getattr(refinement, key) for key in keys} | {"rounds": rounds}


def _ranges(problem: Problem, plan: Evaluation | None) -> Json:
    if plan is None or not problem.case.scenarios:
        return {}
    return scenario_ranges(problem.case, problem.prescription, plan.intensity)


def _figures(problem: Problem, plan: Evaluation) -> dict[str, dict[str, float]]:
    return dose_figures(problem.case, problem.prescription, plan.dose, _PERCENTS)


def _dvh_table(problem: Problem, plan: Evaluation) -> Table:
    table = plain_table("Structure", *(f"D{x} Gy" for x in _PERCENTS))
    table.columns[0].justify = "left"
    for name, figures in _figures(problem, plan).items():
        table.add_row(Text(escaped(name)), *(f"{figures[f'D{x}']:.2f}" for x in _PERCENTS))
    return table
