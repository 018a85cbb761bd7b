"""The ideal plan of a problem, as a Result."""

from dataclasses import replace

from beamtree.bnb.arrays import Floats
from beamtree.bnb.limits import Limits, Status, Stopped
from beamtree.building.monitor import Monitor
from beamtree.building.preparation import make_pool, on_pool
from beamtree.cases.prescription import Prescription
from beamtree.cases.protocol import EXEMPT_VOXELS, dose_volume_limits, relaxation
from beamtree.infeasible.diagnosis import explain_infeasibility, explain_no_plan_found
from beamtree.log.summary import print_ideal
from beamtree.models.ideal import IdealPlan, ideal_plan
from beamtree.problem import Problem
from beamtree.result import DoseVolumeSetUp, Result, SetUp
from beamtree.running.exemption import Choice, Exemption
from beamtree.running.plans import checked_plan
from beamtree.running.results import empty_result
from beamtree.running.start_up import monitored
from beamtree.store.origin import RunSpec
from beamtree.strategy import Strategy


def ideal(problem: Problem, limits: Limits | None = None, *, log: bool = False) -> Result:
    """The best plan with every beam and no max_intensity, which no plan can beat.

    The problem's rules on beams play no part. Under SBRT it is the ideal plan of the pool.
    With dose-volume limits, what no plan can beat is its `relaxation_bound`.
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
    case, prescription = searched.case, searched.prescription
    set_up = SetUp(sbrt=pool.penalty, sbrt_trials=pool.trials) if pool else SetUp()
    monitor.phase("Solving the ideal plan")
    if (found := ideal_plan(case, relaxation(case, prescription), monitor.clock)) is None:
        monitor.phase("Finding out why there is none")
        why = explain_infeasibility(spec.problem, case, (), monitor.clock)
        result = empty_result(spec, monitor, Status.INFEASIBLE)
        return replace(result, set_up=set_up, explanation=why)
    x = found.intensity
    restrictions = (EXEMPT_VOXELS,) if dose_volume_limits(case, prescription) else ()
    if restrictions:
        choice, settled = _with_exempt_voxels(searched, found, monitor)
        x, set_up = choice.intensity, replace(set_up, dose_volume=settled)
        if choice.miss:
            why = explain_no_plan_found(settled, restrictions)
            result = empty_result(spec, monitor, Status.NO_PLAN_FOUND)
            return replace(result, set_up=set_up, restrictions=restrictions, explanation=why)
    plan = checked_plan(spec.problem, pool, x, bounded=False)
    result = replace(empty_result(spec, monitor, Status.OPTIMAL), restrictions=restrictions)
    return replace(result, set_up=set_up, plans=(plan,), bound=plan.objective, gap=0.0)


def _with_exempt_voxels(
    problem: Problem, relaxed: IdealPlan, monitor: Monitor
) -> tuple[Choice, DoseVolumeSetUp]:
    def optimise(prescription: Prescription) -> Floats | None:
        found = ideal_plan(problem.case, prescription, monitor.clock)
        return found.intensity if found else None

    monitor.phase("Choosing exempt voxels")
    exemption = Exemption(problem.case, problem.prescription)
    choice = exemption.choose(relaxed.intensity, optimise)
    beams = tuple(range(1, problem.case.beam_count + 1))
    settled, value = exemption.settled(beams, choice), relaxed.objective
    return choice, replace(settled, relaxation_bound=value, relaxation_objective=value)
