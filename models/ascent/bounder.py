"""`--bounding ascent`: dual ascent decides the easy nodes, and HiGHS solves those that remain."""

import math
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from bnb.arrays import Fixings
from bnb.bounder import Relaxation, Task, Work
from bnb.rows import TOLERANCE
from bnb.statistics import Statistics
from models.ascent.batch import Batch, Start
from models.ascent.single_node import settle, solve_exactly
from models.ascent.working_set import WorkingRows
from models.dual_bound import DualBound, DualBoundPool
from models.model import Model, PrimalDual
from models.numeric.simd import LANES
from models.workers import BoundingOptions, Workers

ROUND = 12  # iterations between two safe bounds

_LEAST_ROUNDS = 2
_MOST_ROUNDS = 8
# As parts of the cutoff: how near a complete set, or an all but integral node, counts as a tie.
_NEAR_FOR_SETS = 0.01
_NEAR_FOR_TIES = 0.003


@dataclass(eq=False)
class NodeProgress:
    task: Task
    max_beams: int
    rounds: int = 0
    bound: float = -math.inf
    rise: float = math.inf
    estimate: float = -math.inf
    certificate: DualBound | None = None

    @cached_property
    def is_complete(self) -> bool:
        """Whether all its open beams may be on together, so that branching is no use."""
        return bool(np.count_nonzero(self.task.fixed) <= self.max_beams)

    @property
    def work(self) -> Work:
        return Work(iterations=self.rounds * ROUND)

    def read(self, batch: Batch, lane: int) -> None:
        """Take in the round that has just run."""
        certificate = batch.certificate(lane, own=True)
        bound = certificate.bound(self.task.fixed, self.max_beams)
        self.rounds += 1
        self.rise, self.estimate = bound - self.bound, batch.estimate(lane)
        if bound > self.bound:
            self.bound, self.certificate = bound, certificate

    def goes_on(self, cutoff: float) -> bool:
        """While another round may well prune it, which is cheaper than branching or an LP."""
        if self.bound >= cutoff or self.rounds >= _MOST_ROUNDS:
            return False
        if self.is_complete:
            is_rising = self.rounds <= _LEAST_ROUNDS or self.bound + 4 * self.rise >= cutoff
            return is_rising or self.may_reach(cutoff)
        return self.rounds < _LEAST_ROUNDS or self.estimate >= cutoff

    def may_reach(self, cutoff: float) -> bool:
        return self.estimate >= cutoff - _NEAR_FOR_SETS * abs(cutoff)

    def needs_highs(self, guess: PrimalDual, cutoff: float) -> bool:
        """For a complete set, for a cut that ascent ignores, and for a tie that it cannot prove."""
        if self.is_complete or any(
            row.x and row.strain(guess.y, guess.x) > TOLERANCE for row in self.task.rows
        ):
            return True
        is_near = self.estimate >= cutoff - _NEAR_FOR_TIES * abs(cutoff)
        # With beams to spare, every way to add idle ones would tie as well.
        return is_near and bool(np.count_nonzero(guess.y) < self.max_beams)

    def relaxation(self, guess: PrimalDual) -> Relaxation:
        fixed, certificate = self.task.fixed, self.certificate
        bound_if = certificate.bound_if(fixed, self.max_beams) if certificate else None
        x, y, duals = guess
        warm = Start.at(guess)
        return Relaxation(self.bound, y, x, duals, bound_if=bound_if, warm=warm, work=self.work)


Decided: TypeAlias = list[tuple[Task, Relaxation]]

# In rounds: how long a set waits for HiGHS, in case a better one comes and spares it the LP.
_PATIENCE = 4
# Working rows are renewed when points break this many for each row held, ever more seldom.
_MISSING = 0.01
_FIRST_INTERVAL = 4
_INTERVAL_GROWTH = 1.25
_LONGEST_INTERVAL = 25


@dataclass(eq=False)
class BatchSlot:
    """A batch, with the nodes in its lanes."""

    batch: Batch
    climbs: dict[int, NodeProgress] = field(default_factory=dict)  # by lane
    running: Future[None] | None = None


class AscentBounder:
    """The teams take turns in a fixed order, so a run is repeatable with any number of them."""

    def __init__(
        self,
        model: Model,
        fixed: Fixings,
        pool: DualBoundPool,
        options: BoundingOptions,
        crew: Workers,
    ) -> None:
        self._model, self._pool, self._options, self._crew = model, pool, options, crew
        self._rows = WorkingRows(model, fixed, crew, options.lazy_rows)
        root = settle(self._rows, fixed, None, 1.0, model.ceiling)
        self._root, self._pace = Start.at(root.guess), root.pace
        self._teams = deque([BatchSlot(Batch(self._rows))])
        # Spare teams keep the threads fed while the search deals with another's results.
        self._most_teams = 1 if crew.size == 1 else crew.size + 2
        self._waiting: deque[tuple[Task, Start | None]] = deque()
        self._for_highs: dict[NodeProgress, PrimalDual] = {}
        self._unpruned = self._rounds_waited = 0
        self._rounds_since_renewal = 0.0
        self._renewal_interval: float = _FIRST_INTERVAL

    @property
    def room(self) -> int:
        return LANES - len(self._teams[0].climbs) - len(self._waiting)

    def submit(self, task: Task) -> None:
        self._waiting.append((task, self._start_of(task)))

    def collect(self, cutoff: float) -> Decided:
        """Set the idle team going, then wait for the one that has run longest."""
        team = self._teams[0]
        if screened := self._admit(team, cutoff):
            return screened
        if team.climbs:
            team.running = self._crew.start(team.batch.run, ROUND)
        self._teams.rotate(-1)
        if len(team.climbs) == LANES and len(self._teams) < self._most_teams:
            self._teams.appendleft(
                BatchSlot(Batch(self._rows))
            )  # a narrow tree would only spread thin
            return []
        if not team.climbs and len(self._teams) > 1:
            self._teams.pop()
        decided = self._review(self._teams[0], cutoff)
        self._renew_rows()
        is_idle = not decided and not any(team.climbs for team in self._teams)
        self._rounds_waited += bool(self._for_highs)
        is_due = cutoff >= self._model.ceiling or self._rounds_waited >= _PATIENCE * len(
            self._teams
        )
        if self._for_highs and (is_idle or is_due):
            decided.append(self._solve_exactly(cutoff))
        return decided

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[float]:
        bounds: list[float] = []
        for first in range(0, len(tasks), LANES):
            self._crew.clock.check()
            group = tasks[first : first + LANES]
            batch = Batch(self._rows, Workers(self._crew.clock, Statistics()))
            for lane, task in enumerate(group):
                batch.put(lane, task.fixed, task.rows, self._start_of(task), self._pace)
            batch.run(2 * ROUND)
            bounds += map(batch.bound, range(len(group)))
        return bounds

    def _start_of(self, task: Task) -> Start | None:
        if not self._options.warm_starts:
            return None
        return task.warm if isinstance(task.warm, Start) else self._root

    def _admit(self, team: BatchSlot, cutoff: float) -> Decided:
        """Fill the team's free lanes. Gives the tasks that the pool settles at once."""
        if team.batch.operator is not self._rows.operator:
            old, team.batch = team.batch, Batch(self._rows)
            for lane, climb in team.climbs.items():
                self._put(team, lane, climb, Start.at(old.guess(lane)))
        screened = []
        lanes = [lane for lane in range(LANES) if lane not in team.climbs]
        while lanes and self._waiting:
            task, start = self._waiting.popleft()
            if (bound := self._screen(task, cutoff)) >= cutoff:
                screened.append((task, Relaxation(bound)))
            else:
                self._put(team, lanes.pop(), NodeProgress(task, self._model.max_beams), start)
        return screened

    def _screen(self, task: Task, cutoff: float) -> float:
        bound = self._pool.prunes(task.fixed, cutoff) if self._options.pool else None
        return task.bound if bound is None else bound

    def _put(self, team: BatchSlot, lane: int, climb: NodeProgress, start: Start | None) -> None:
        team.climbs[lane] = climb
        team.batch.put(lane, climb.task.fixed, climb.task.rows, start, self._pace)

    def _review(self, team: BatchSlot, cutoff: float) -> Decided:
        if not team.running:
            return []
        team.running.result()
        team.running, batch, decided = None, team.batch, []
        for lane, climb in list(team.climbs.items()):
            climb.read(batch, lane)
            if climb.goes_on(cutoff):
                continue
            del team.climbs[lane]
            batch.release(lane)
            self._pool.add(batch.certificate(lane, own=False))
            if climb.bound >= cutoff:
                self._rows.see_duals(batch.duals(lane))
                decided.append(
                    (climb.task, Relaxation(climb.bound, batch.y(lane), work=climb.work))
                )
                continue
            guess = batch.guess(lane)
            self._rows.see_duals(guess.duals)
            self._unpruned += 1
            # Checking a point on all rows costs as much as several iterations.
            if climb.is_complete or self._unpruned < 30 or self._unpruned % 3 == 0:
                self._rows.see_point(guess)
            if climb.needs_highs(guess, cutoff):
                self._for_highs[climb] = guess
            else:
                decided.append((climb.task, climb.relaxation(guess)))
        return decided

    def _renew_rows(self) -> None:
        self._rounds_since_renewal += 1 / len(self._teams)
        if self._rounds_since_renewal >= self._renewal_interval and self._rows.missing > _MISSING:
            self._rows.renew(growth=0.3, least=100)
            self._rounds_since_renewal = 0
            self._renewal_interval = min(
                self._renewal_interval * _INTERVAL_GROWTH, _LONGEST_INTERVAL
            )

    def _solve_exactly(self, cutoff: float) -> tuple[Task, Relaxation]:
        """The most promising complete set first: its plan may well settle the others."""
        self._rounds_waited = 0
        climb = min(self._for_highs, key=lambda climb: (not climb.is_complete, climb.estimate))
        guess, task = self._for_highs.pop(climb), climb.task
        if (bound := max(climb.bound, self._screen(task, cutoff))) >= cutoff:
            return task, Relaxation(bound, guess.y, work=climb.work)
        exact, certificate = solve_exactly(
            self._model, task, guess, self._pace, cutoff, self._options, self._crew
        )
        exact.bound, exact.work = max(exact.bound, bound), exact.work.plus(climb.work)
        exact.warm = Start.at(guess)
        if certificate:
            self._pool.add(certificate)
        if exact.duals:
            self._rows.want(exact.duals[0])
        if exact.solution and exact.solution.objective < cutoff:
            self._climb_again(exact.solution.objective)
        return task, exact

    def _climb_again(self, cutoff: float) -> None:
        """A better plan is in reach of more ascent for some of the sets that wait for HiGHS."""
        for climb in [climb for climb in self._for_highs if climb.may_reach(cutoff)]:
            self._waiting.append((climb.task, Start.at(self._for_highs.pop(climb))))
