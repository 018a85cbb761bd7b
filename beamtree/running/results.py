"""From the end of a run to its Result."""

from collections.abc import Iterable
from dataclasses import replace

from beamtree.bnb.events import Finished
from beamtree.bnb.limits import NOISE, Status, relative_gap
from beamtree.bnb.state import Incumbents
from beamtree.building.monitor import Monitor
from beamtree.cases.protocol import EXEMPT_VOXELS
from beamtree.infeasible.diagnosis import explain_infeasibility, explain_no_plan_found
from beamtree.result import Plan, Result, SetUp
from beamtree.running.last_check import broken_rules
from beamtree.running.plans import checked_plan
from beamtree.running.run import Run
from beamtree.store.folder import FINAL
from beamtree.store.origin import RunSpec

_IF_CUTS_HOLD = (
    " This takes the run's cuts and propagators at their word: a wrong one can be the cause."
)


def empty_result(
    spec: RunSpec, monitor: Monitor, status: Status, error: str | None = None
) -> Result:
    """The result of a run that has settled and found nothing."""
    return Result(
        problem=spec.problem,
        strategy=spec.strategy,
        limits=spec.limits,
        status=status,
        plans=(),
        bound=None,
        gap=None,
        restrictions=(),
        seconds=monitor.clock.elapsed,
        statistics=monitor.statistics,
        set_up=SetUp(),
        notes=tuple(monitor.notes),
        error=error,
    )


def conclude(run: Run, end: Finished) -> Result:
    """Save an unfinished run, check its plans, and explain it if there can be none."""
    spec, prepared, clock = run.spec, run.prepared, run.monitor.clock
    stopped_at = clock.elapsed  # no later than the checkpoint, which a resume counts from
    if end.status not in FINAL:
        run.checkpoint()
    plans, end = _checked_plans(run, end)
    best, said = run.state.local_optimum or (None, "")
    if best and best is run.state.incumbents.best and end.status not in FINAL:
        run.monitor.notes.append(said)  # after the checkpoint, since a better plan may come
    bound, gap, why = end.bound, end.gap, None
    if plans and bound is not None:  # the recomputed objective may differ in its last digits
        bound = float(min(bound, plans[0].objective))
        gap = None if gap is None else _gap(plans[0].objective, bound, run.state.incumbents)
    if end.status is Status.INFEASIBLE and EXEMPT_VOXELS in run.restrictions:
        assert run.set_up.dose_volume
        end = replace(end, status=Status.NO_PLAN_FOUND)
        why = explain_no_plan_found(run.set_up.dose_volume, run.restrictions)
    elif end.status is Status.INFEASIBLE:
        why = explain_infeasibility(spec.problem, prepared.problem.case, run.restrictions, clock)
        if spec.strategy.cuts or spec.strategy.separators or spec.strategy.propagators:
            why += _IF_CUTS_HOLD
    return replace(
        empty_result(spec, run.monitor, end.status, end.error),
        plans=tuple(plans),
        bound=bound,
        gap=gap,
        restrictions=tuple(run.restrictions),
        seconds=clock.elapsed if end.status in FINAL else stopped_at,
        set_up=run.set_up,
        explanation=why,
    )


def _gap(objective: float, bound: float, incumbents: Incumbents) -> float:
    """A difference counts as noise by its absolute size only if the objective is next to 0."""
    noise, size = incumbents.noise, abs(objective)
    is_near_zero = size * incumbents.gap <= noise
    return relative_gap(objective, bound, noise if is_near_zero else min(noise, NOISE * size))


def _checked_plans(run: Run, end: Finished) -> tuple[list[Plan], Finished]:
    """The plans that pass the last check. One that does not turns the end into an error."""
    problem, plans = run.spec.problem, []
    for solution in run.state.incumbents.solutions:
        on = *solution.beams, *problem.require
        plan = checked_plan(problem, run.prepared.pool, solution.x, on)
        if rule := next(broken_rules(plan, solution.x, run.prepared, run.state.cuts), None):
            error = f"the plan on the beams {_listed(plan.beams)} breaks {rule}, and is withheld"
            end = replace(end, status=Status.ERROR, gap=None, error=end.error or error)
        else:
            plans.append(plan)
    if plans and (idle := [beam for beam in plans[0].idle_beams if beam not in problem.require]):
        subject = f"Beams {_listed(idle)} give" if idle[1:] else f"Beam {idle[0]} gives"
        run.monitor.notes.append(f"{subject} no dose, but must be on to keep a cut or a rule.")
    return plans, end


def _listed(beams: Iterable[int]) -> str:
    return ", ".join(map(str, beams))
