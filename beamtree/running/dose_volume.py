"""The set-up of a run with dose-volume limits: short searches that settle the exempt voxels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from beamtree.bnb.arrays import Floats
from beamtree.bnb.limits import Clock, Limits, SearchError, Status
from beamtree.building.catalog import Catalog
from beamtree.building.monitor import Monitor
from beamtree.building.preparation import on_pool, prepare
from beamtree.cases.prescription import Prescription
from beamtree.cases.protocol import convex_form, dose_volume_limits, relaxation, restriction
from beamtree.models.model import COST_CEILING
from beamtree.problem import Problem
from beamtree.result import DoseVolumeSetUp
from beamtree.running.exemption import Choice, Exemption
from beamtree.running.fixed_beams import best_intensities
from beamtree.running.run import Run
from beamtree.sbrt import choose_pool
from beamtree.store.origin import RunSpec
from beamtree.strategy import Strategy

_SHORT = Limits(gap=1e-3, nodes=400)  # the heuristics find good beams long before a proof
_MOST_TURNS = 3
_HARD_RULES = "max_beams", "require", "forbid", "sbrt"
_SHARE_OF_TIME = 0.4  # of a time limit: after that, the first plan will do
_RELAXATION_PART = 0.5  # of that share


def searched_problem(problem: Problem, settled: DoseVolumeSetUp | None) -> Problem:
    """The convex problem whose tree a run searches."""
    case, given = problem.case, problem.prescription
    if settled is None:
        convex = convex_form(case, given)
    elif settled.exempt is None:
        convex = relaxation(case, given)
    else:
        convex = restriction(case, given, settled.exempt)
    return problem if convex is given else replace(problem, prescription=convex)


def relaxed_run(spec: RunSpec, start: tuple[int, ...] = ()) -> RunSpec:
    """The run whose bound holds for every plan: with no heuristic restriction and no plug-in."""
    given = spec.problem
    rules = {key: getattr(given, key) for key in _HARD_RULES}
    problem = Problem(given.case, relaxation(given.case, given.prescription), **rules)
    return replace(spec, problem=problem, strategy=_plain(spec.strategy, start))


def settle_exempt_voxels(spec: RunSpec, monitor: Monitor) -> DoseVolumeSetUp | None:
    """None if there are no dose-volume limits. May raise Stopped."""
    problem = spec.problem
    if not dose_volume_limits(problem.case, problem.prescription):
        return None
    pool = None if problem.sbrt is None else choose_pool(problem, monitor.clock)
    columns = replace(on_pool(problem, pool), sbrt=None, eliminate=None, keep_top=None)
    return _Settling(replace(spec, problem=columns), monitor).settle()


class _Found(NamedTuple):
    beams: tuple[int, ...]  # numbered from 1
    intensity: Floats


@dataclass
class _Settling:
    spec: RunSpec
    monitor: Monitor

    def __post_init__(self) -> None:
        self._case, self._given = self.spec.problem.case, self.spec.problem.prescription
        self._exemption = Exemption(self._case, self._given)
        self._began = self.monitor.clock.elapsed

    def settle(self) -> DoseVolumeSetUp:
        exemption, phase = self._exemption, self.monitor.phase
        phase("Searching the relaxation of the dose-volume limits, for a first plan")
        relaxed = relaxation(self._case, self._given)
        found, bound = self._search(relaxed, (), _RELAXATION_PART)
        if found is None:
            return DoseVolumeSetUp()
        beams, best = found.beams, self._choose(found)
        tried = {beams}
        start = tuple(sorted(set(self.spec.strategy.start)))
        if start and start not in tried and (x := self._optimise(start, relaxed)) is not None:
            own = self._choose(_Found(start, x))
            beams, best = (start, own) if own.beats(best) else (beams, best)
        for _ in range(_MOST_TURNS):
            if self._is_late() and not best.miss:
                break
            phase("Looking for better beams with these exempt voxels")
            found = self._search(exemption.next_problem(best), beams)[0]
            if found is None or found.beams in tried:
                break
            tried.add(found.beams)
            if not (choice := self._choose(found)).beats(best):
                break
            beams, best = found.beams, choice
        return exemption.settled(best, beams, bound)

    def _choose(self, found: _Found) -> Choice:
        self.monitor.phase(f"Choosing exempt voxels for beams {' '.join(map(str, found.beams))}")
        optimise = partial(self._optimise, found.beams)
        return self._exemption.choose(found.intensity, optimise, self._is_late)

    def _optimise(self, beams: tuple[int, ...], prescription: Prescription) -> Floats | None:
        if not beams:
            return None
        return best_intensities(self._case, prescription, beams, False, self.monitor.clock)

    def _is_late(self, part: float = 1.0) -> bool:
        seconds, spent = self.spec.limits.seconds, self.monitor.clock.elapsed - self._began
        return seconds is not None and spent > part * _SHARE_OF_TIME * seconds

    def _search(
        self, prescription: Prescription, start: tuple[int, ...], part: float = 1.0
    ) -> tuple[_Found | None, float | None]:
        """A good plan, or None if there is none; and a bound, unless a heuristic restricts it."""
        problem = replace(self.spec.problem, prescription=prescription)
        strategy = _plain(self.spec.strategy, start)
        spec = RunSpec(problem, strategy, replace(_SHORT, memory=self.spec.limits.memory))
        clock = _Patience(self.monitor.clock)
        quiet = Monitor(clock)
        run = Run.at_root(spec, prepare(problem, strategy, Catalog(strategy), quiet), quiet, None)
        clock.has_run_out = lambda: bool(run.state.incumbents.best) and self._is_late(part)
        end = run.search(None)
        while end.status is Status.NODE_LIMIT and not run.state.incumbents.best and not start:
            end = run.search(None)
        if end.error and not run.state.incumbents.best and not start:
            raise SearchError(end.error)
        self.monitor.clock.check()
        if (best := run.state.incumbents.best) is None:
            return None, None
        beams = tuple(sorted({*(beam + 1 for beam in best.beams), *problem.require}))
        bound = end.bound if set(run.restrictions) <= {COST_CEILING} else None
        return _Found(beams, best.x[: self._case.dose.shape[1]]), bound


class _Patience(Clock):
    """Expires with the run's own clock, or when `has_run_out` says so."""

    def __init__(self, run: Clock) -> None:
        super().__init__()
        self._run = run
        self.has_run_out: Callable[[], bool] = lambda: False

    @property
    def expired(self) -> bool:
        return self._run.expired or self.has_run_out()


def _plain(strategy: Strategy, start: tuple[int, ...]) -> Strategy:
    return Strategy(bounding=strategy.bounding, workers=strategy.workers, start=start)
