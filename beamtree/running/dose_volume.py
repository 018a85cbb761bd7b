"""The set-up of a run with dose-volume limits: short searches that settle the exempt voxels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

from beamtree.bnb.arrays import Floats
from beamtree.bnb.limits import Clock, Limits, SearchError, Status, relative_gap
from beamtree.building.catalog import Catalog
from beamtree.building.monitor import Monitor
from beamtree.building.preparation import Prepared, on_pool, prepare
from beamtree.cases.prescription import Prescription
from beamtree.cases.protocol import (
    HARD_RULES,
    convex_form,
    dose_volume_limits,
    relaxation,
    restriction,
)
from beamtree.models.model import COST_CEILING
from beamtree.problem import Problem
from beamtree.result import DoseVolumeSetUp, Result
from beamtree.running.exemption import Choice, Exemption
from beamtree.running.fixed_beams import best_intensities
from beamtree.running.run import Run
from beamtree.sbrt import choose_pool
from beamtree.store.origin import RunSpec
from beamtree.strategy import Strategy

_SHORT = Limits(gap=1e-3, nodes=400)  # the heuristics find good beams long before a proof
_MOST_TURNS = 3
_FEWEST_SETS, _MOST_SETS = 3, 8  # of the relaxation's best to try; the most, while none has a plan
_PART_OF_DISTANCE = 0.5  # from the best plan to the relaxation, that its search may leave open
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


def relaxed_run(spec: RunSpec, result: Result) -> RunSpec | None:
    """The run whose bound holds for every plan: with no heuristic restriction and no plug-in.

    None if the set-up's own bound is good enough, and needs no proof. Where the relaxation is some
    percent under the best plan, the last digits of its own bound are not worth their search.
    """
    settled, given = result.set_up.dose_volume, spec.problem
    assert settled
    bound, relaxed, best = settled.relaxation_bound, settled.relaxation_objective, result.objective
    distance = 0.0 if best is None or relaxed is None else min(relative_gap(best, relaxed), 1.0)
    gap = max(spec.limits.gap, _SHORT.gap, _PART_OF_DISTANCE * distance)
    if not (spec.proof or bound is None or relaxed is None or relative_gap(relaxed, bound) > gap):
        return None
    rules = {key: getattr(given, key) for key in HARD_RULES}
    problem = Problem(given.case, relaxation(given.case, given.prescription), **rules)
    strategy, limits = _plain(spec.strategy, result.beams), replace(spec.limits, gap=gap)
    return replace(spec, problem=problem, strategy=strategy, limits=limits)


def prepare_run(spec: RunSpec, catalog: Catalog, monitor: Monitor) -> Prepared:
    """`prepare`, for any prescription. May raise Stopped or PluginError."""
    settled = _settled(spec, monitor)
    prepared = prepare(searched_problem(spec.problem, settled), spec.strategy, catalog, monitor)
    return replace(prepared, set_up=replace(prepared.set_up, dose_volume=settled))


def _settled(spec: RunSpec, monitor: Monitor) -> DoseVolumeSetUp | None:
    """None if there are no dose-volume limits."""
    problem = spec.problem
    if not dose_volume_limits(problem.case, problem.prescription):
        return None
    pool = None if problem.sbrt is None else choose_pool(problem, monitor.clock)
    columns = replace(on_pool(problem, pool), sbrt=None, eliminate=None, keep_top=None)
    return _Settling(replace(spec, problem=columns), monitor).settle()


class _Found(NamedTuple):
    beams: tuple[int, ...]  # numbered from 1
    intensity: Floats
    bound: float | None = None  # of the search that found it, unless a heuristic restricts that
    objective: float | None = None


class _Settling:
    def __init__(self, spec: RunSpec, monitor: Monitor) -> None:
        self.spec, self.monitor = spec, monitor
        self._case, self._given = self.spec.problem.case, self.spec.problem.prescription
        self._exemption = Exemption(self._case, self._given)
        self._choices: dict[tuple[int, ...], Choice] = {}  # by beams
        self._began = self.monitor.clock.elapsed

    def settle(self) -> DoseVolumeSetUp:
        self.monitor.phase("Searching the relaxation of the dose-volume limits, for first plans")
        relaxed = relaxation(self._case, self._given)
        if not (plans := self._search(relaxed, top=_FEWEST_SETS, part=_RELAXATION_PART)):
            return DoseVolumeSetUp()
        self._try(plans[0])
        start = tuple(sorted(set(self.spec.strategy.start)))
        if (x := self._optimise(start, relaxed)) is not None:
            self._try(_Found(start, x))
        for found in plans[1:]:
            if self._best[1].miss or not self._is_late():
                self._try(found)
        if self._best[1].miss:
            for found in self._search(relaxed, plans[0].beams, _MOST_SETS):
                if self._best[1].miss and found.beams not in self._choices:
                    self._try(found)
        for _ in range(_MOST_TURNS):
            beams, choice = self._best
            if self._is_late() and not choice.miss:
                break
            self.monitor.phase("Looking for better beams with these exempt voxels")
            for found in self._search(self._exemption.next_problem(choice), beams):
                self._try(found)
            if self._best[1] is choice:
                break
        settled, first = self._exemption.settled(*self._best), plans[0]
        return replace(settled, relaxation_bound=first.bound, relaxation_objective=first.objective)

    @property
    def _best(self) -> tuple[tuple[int, ...], Choice]:
        """Of equals, the first."""
        return reduce(lambda a, b: b if b[1].beats(a[1]) else a, self._choices.items())

    def _try(self, found: _Found) -> None:
        """Choose exempt voxels for these beams, starting from their plan."""
        earlier = self._choices.get(found.beams)
        if earlier and found.beams == self._best[0]:
            return
        self.monitor.phase(f"Choosing exempt voxels for beams {' '.join(map(str, found.beams))}")
        optimise = partial(self._optimise, found.beams)
        choice = self._exemption.choose(found.intensity, optimise, self._is_late)
        if earlier is None or choice.beats(earlier):
            self._choices[found.beams] = choice

    def _optimise(self, beams: tuple[int, ...], prescription: Prescription) -> Floats | None:
        if not beams:
            return None
        return best_intensities(self._case, prescription, beams, False, self.monitor.clock)

    def _is_late(self, part: float = 1.0) -> bool:
        seconds, spent = self.spec.limits.seconds, self.monitor.clock.elapsed - self._began
        return seconds is not None and spent > part * _SHARE_OF_TIME * seconds

    def _search(
        self, prescription: Prescription, start: tuple[int, ...] = (), top: int = 1, part: float = 1
    ) -> list[_Found]:
        """Good plans. With no `start`, it searches until it has one or there is none."""
        problem = replace(self.spec.problem, prescription=prescription)
        strategy = replace(_plain(self.spec.strategy, start), top=top)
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
        bound = end.bound if set(run.restrictions) <= {COST_CEILING} else None
        columns = self._case.dose.shape[1]
        return [
            _Found(tuple(sorted({*s.beams, *problem.require})), s.x[:columns], bound, s.objective)
            for s in run.state.incumbents.solutions
        ]


class _Patience(Clock):
    """Expires with the run's own clock, or when `has_run_out` says so."""

    def __init__(self, run: Clock) -> None:
        super().__init__()
        self._run = run
        self.has_run_out: Callable[[], bool] = lambda: False

    @property
    def expired(self) -> bool:
        return self._run.expired or self.has_run_out()

    def check(self) -> None:
        self._run.check()  # which knows whether it was a signal
        super().check()


def _plain(strategy: Strategy, start: tuple[int, ...]) -> Strategy:
    return Strategy(bounding=strategy.bounding, workers=strategy.workers, start=start)
