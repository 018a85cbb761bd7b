"""The ideal plan of a problem, as a Result."""

from dataclasses import replace

from beamtree.bnb.limits import Limits, Status, Stopped
from beamtree.building.monitor import Monitor
from beamtree.building.preparation import make_pool, on_pool
from beamtree.infeasible.diagnosis import explain_infeasibility
from beamtree.log.summary import print_ideal
from beamtree.models.ideal import ideal_plan
from beamtree.problem import Problem
from beamtree.result import Result, SetUp
from beamtree.running.plans import checked_plan
from beamtree.running.results import empty_result
from beamtree.running.start_up import monitored
from beamtree.store.origin import RunSpec
from beamtree.strategy import Strategy


def ideal(problem: Problem, limits: Limits | None = None, *, log: bool = False) -> Result:
    """The best plan with every beam and no max_intensity, which no plan can beat.

    The problem's rules on beams play no part. Under SBRT it is the ideal plan of the pool.
    """
    problem = Problem(problem.case, problem.prescription, sbrt=problem.sbrt)
    spec = RunSpec(problem, Strategy(), limits or Limits())
    with monitored(spec, log) as monitor:
        try:
            result = _solved(spec, monitor)
        except Stopped as stop:
            result = empty_result(spec, monitor, stop.status)
    if log:
        print_ideal(result)
    return result


def _solved(spec: RunSpec, monitor: Monitor) -> Result:
    pool = make_pool(spec.problem, monitor)
    searched = on_pool(spec.problem, pool)
    set_up = SetUp(sbrt=pool.penalty, sbrt_trials=pool.trials) if pool else SetUp()
    monitor.phase("Solving the ideal plan")
    if (found := ideal_plan(searched.case, searched.prescription, monitor.clock)) is None:
        monitor.phase("Finding out why there is none")
        why = explain_infeasibility(spec.problem, searched.case, (), monitor.clock)
        result = empty_result(spec, monitor, Status.INFEASIBLE)
        return replace(result, set_up=set_up, explanation=why)
    plan = checked_plan(spec.problem, pool, found.intensity, bounded=False)
    result = empty_result(spec, monitor, Status.OPTIMAL)
    return replace(result, set_up=set_up, plans=(plan,), bound=plan.objective, gap=0.0)
