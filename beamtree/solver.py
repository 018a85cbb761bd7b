"""A run, from a problem to its result."""

from contextlib import closing

from threadpoolctl import threadpool_limits

from beamtree.assembly import Assembly
from beamtree.problem import Problem
from beamtree.result import Plan, Result
from beamtree.strategy import Strategy
from bnb.bounder import Solution
from bnb.limits import Clock, Limits
from cases.audit import audit
from models.bounding import Crew
from models.elimination import kept_beams
from models.ideal import ideal_plan


def solve(
    problem: Problem, strategy: Strategy | None = None, limits: Limits | None = None
) -> Result:
    """Choose the best beams, and prove it."""
    strategy, limits = strategy or Strategy(), limits or Limits()
    clock = Clock(limits.seconds)
    with threadpool_limits(1):
        assembly = Assembly(problem, strategy, problem.case)
        eliminated = _eliminated(problem, clock)
        space = assembly.space(eliminated)
        state = assembly.root_state(space, limits.gap)
        with closing(Crew(clock, state.statistics, assembly.workers)) as crew:
            search = assembly.search(space, state, crew, assembly.plugins.observers)
            if start := problem.beam_numbers(strategy.start, "start"):
                search.candidates.propose(tuple(beam - 1 for beam in start), "start")
            end = search.run(limits.nodes)
    restrictions = set(state.restrictions)
    restrictions.update(["elimination"] if eliminated else [])
    restrictions.update(
        c.name for c in (*assembly.neighbor_cuts, *assembly.up_front) if not c.valid
    )
    plans = tuple(_checked_plan(problem, solution) for solution in state.incumbents.solutions)
    return Result(
        problem,
        end.status,
        plans,
        end.bound,
        end.gap,
        tuple(sorted(restrictions)),
        clock.elapsed,
        state.statistics,
        end.error,
    )


def _eliminated(problem: Problem, clock: Clock) -> list[int]:
    if problem.eliminate is None and problem.keep_top is None:
        return []
    ideal = ideal_plan(problem.case, problem.prescription, clock)
    if ideal is None:
        return []
    kept = kept_beams(ideal.shares, problem.eliminate, problem.keep_top)
    return [beam for beam in range(problem.case.beam_count) if beam not in kept]


def _checked_plan(problem: Problem, solution: Solution) -> Plan:
    intensity = solution.x[: problem.case.dose.shape[1]]
    checked = audit(problem.case, problem.prescription, intensity)
    if not checked.feasible:
        raise RuntimeError(f"a plan failed its check: {checked.violations[0]}")
    beams = sorted({beam + 1 for beam in solution.used} | set(problem.require))
    return Plan(checked.objective, tuple(beams), intensity, checked.dose)
