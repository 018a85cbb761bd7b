"""The ideal plan of a problem, as a Result."""

from contextlib import ExitStack

from beamtree.infeasible.diagnosis import explain_infeasibility
from beamtree.log.live import Log
from beamtree.log.summary import print_ideal
from beamtree.problem import Problem
from beamtree.result import Result
from beamtree.running import set_up
from beamtree.running.plans import checked_plan
from beamtree.running.run import Run
from beamtree.strategy import Strategy
from bnb.events import Finished
from bnb.limits import Limits, Status, Stopped
from models.ideal import ideal_plan


def ideal(problem: Problem, limits: Limits | None = None, *, log: bool = False) -> Result:
    """The best plan with every beam and no max_intensity, which no plan can beat.

    The problem's rules on beams play no part. Under SBRT it is the ideal plan of the pool.
    """
    problem = Problem(problem.case, problem.prescription, sbrt=problem.sbrt)
    with ExitStack() as stack:
        observers = [stack.enter_context(Log(problem))] if log else []
        run = Run(problem, Strategy(), limits or Limits(), observers)
        with run.going():
            try:
                result = _solved(run)
            except Stopped as stop:
                result = run.result(Finished(0.0, stop.status, None, None, None), [])
    if log:
        print_ideal(result)
    return result


def _solved(run: Run) -> Result:
    set_up.make_pool(run)
    run.phase("Solving the ideal plan")
    searched = run.searched
    if (found := ideal_plan(searched.case, searched.prescription, run.clock)) is None:
        run.phase("Finding out why there is none")
        why = explain_infeasibility(run.problem, searched.case, (), run.clock)
        return run.result(Finished(0.0, Status.INFEASIBLE, None, None, None), [], explanation=why)
    plan = checked_plan(run.problem, run.pool, found.intensity, bounded=False)
    return run.result(Finished(0.0, Status.OPTIMAL, plan.objective, plan.objective, 0.0), [plan])
