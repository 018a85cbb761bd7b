"""`--bounding ascent`: dual ascent decides the easy nodes, and HiGHS solves those that remain."""

import math
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np

from bnb.arrays import Fixings
from bnb.bounder import Relaxation, Task, Work
from bnb.rows import TOLERANCE
from models.ascent.batch import Batch, Start
from models.ascent.lanes import LANES
from models.ascent.layout import Layout
from models.ascent.working_rows import WorkingRows
from models.bounding import BoundingOptions, Crew
from models.certificate import Certificate, Pool
from models.crash import crash_basis
from models.highs import Simplex
from models.lazy_lp import NodeLp
from models.model import Model

ROUND = 12


@dataclass(eq=False)
class Climb:
    task: Task
    start: Start | None
    bound: float = -math.inf
    rise: float = math.inf
    estimate: float = -math.inf
    rounds: int = 0
    certificate: Certificate | None = None
    relaxation: Relaxation | None = None


@dataclass(eq=False)
class Team:
    batch: Batch
    climbs: dict[int, Climb] = field(default_factory=dict)
    running: Future[None] | None = None


class AscentBounder:
    def __init__(
        self, model: Model, fixed: Fixings, pool: Pool, options: BoundingOptions, crew: Crew
    ) -> None:
        self._model, self._pool, self._options, self._crew = model, pool, options, crew
        self._layout = Layout(model, fixed)
        self._rows = WorkingRows(model, self._layout, options.lazy_rows)
        self._pace = 1.0
        self._root = crew.run("set-up", self._warm_up, fixed)
        self._teams = deque(Team(self._new_batch()) for _ in range(crew.size))
        self._waiting: deque[Task] = deque()
        self._for_highs: list[Climb] = []
        self._since_renewal = 0
        self._patience = 0

    @property
    def room(self) -> int:
        return LANES - len(self._teams[0].climbs) - len(self._waiting)

    def submit(self, task: Task) -> None:
        self._waiting.append(task)

    def collect(self, cutoff: float) -> list[tuple[Task, Relaxation]]:
        team = self._teams[0]
        if screened := self._admit(team, cutoff):
            return screened
        if team.climbs:
            team.running = self._crew.start("ascent", team.batch.run, ROUND)
        self._teams.rotate(-1)
        team = self._teams[0]
        decided = self._review(team, cutoff)
        self._since_renewal += 1
        if self._since_renewal >= 4 + 0.5 * self._rows.renewals and self._rows.missing > 0.01:
            self._crew.run("working rows", self._rows.renew)
            self._since_renewal = 0
        return decided + self._solve_exactly(
            cutoff, idle=not decided and not any(t.climbs for t in self._teams)
        )

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[float]:
        bounds = []
        for first in range(0, len(tasks), LANES):
            group, batch = tasks[first : first + LANES], self._new_batch()
            for lane, task in enumerate(group):
                batch.put(lane, task.fixed, task.rows, self._start_of(task), self._pace)
            for _ in range(2):
                self._crew.clock.check()
                batch.run(ROUND)
            bounds += [
                batch.certificates(lane)[1].bound(task.fixed, self._model.max_beams)
                for lane, task in enumerate(group)
            ]
        return bounds

    def _new_batch(self) -> Batch:
        return Batch(self._model, self._layout, self._rows.operator)

    def _start_of(self, task: Task) -> Start | None:
        if not self._options.warm_starts:
            return None
        return task.warm if isinstance(task.warm, Start) else self._root

    def _warm_up(self, fixed: Fixings) -> Start | None:
        start = None
        for step in range(4):
            self._crew.clock.check()
            if step:
                self._rows.renew()
            batch = self._new_batch()
            batch.put(0, fixed, (), start, self._pace)
            batch.run(24)
            (x, y), duals = batch.point(0), batch.duals(0)
            start = Start.at(x, y, duals)
            self._rows.see_duals(duals)
            self._rows.see_point(x, y)
        return start

    def _admit(self, team: Team, cutoff: float) -> list[tuple[Task, Relaxation]]:
        if team.batch.operator is not self._rows.operator:
            old, team.batch = team.batch, self._new_batch()
            for lane, climb in team.climbs.items():
                start = Start.at(*old.point(lane), old.duals(lane)) if climb.rounds else climb.start
                team.batch.put(lane, climb.task.fixed, climb.task.rows, start, self._pace)
        screened = []
        lanes = [lane for lane in range(LANES) if lane not in team.climbs]
        while lanes and self._waiting:
            task = self._waiting.popleft()
            if self._options.pool and (bound := self._pool.bound(task.fixed)) >= cutoff:
                screened.append((task, Relaxation(bound)))
                continue
            climb = team.climbs[lanes[0]] = Climb(task, self._start_of(task))
            team.batch.put(lanes.pop(0), task.fixed, task.rows, climb.start, self._pace)
        return screened

    def _review(self, team: Team, cutoff: float) -> list[tuple[Task, Relaxation]]:
        if not team.running:
            return []
        team.running.result()
        team.running = None
        batch, model, decided = team.batch, self._model, []
        for lane, climb in list(team.climbs.items()):
            task = climb.task
            general, own = batch.certificates(lane)
            bound = own.bound(task.fixed, model.max_beams)
            climb.rounds += 1
            climb.rise = bound - climb.bound
            climb.estimate = batch.estimate(lane)
            if bound > climb.bound or not climb.certificate:
                climb.bound, climb.certificate = bound, own
            is_complete = np.count_nonzero(task.fixed) <= model.max_beams
            if climb.bound < cutoff and self._goes_on(climb, cutoff, is_complete):
                continue
            del team.climbs[lane]
            batch.clear(lane)
            self._pool.add(general)
            work = Work(iterations=climb.rounds * ROUND)
            duals = batch.duals(lane)
            self._rows.see_duals(duals)
            x, y = batch.point(lane)
            if climb.bound >= cutoff:
                decided.append((task, Relaxation(climb.bound, y, work=work)))
                continue
            self._rows.see_point(x, y)
            bound_if = climb.certificate.bound_if(task.fixed, model.max_beams)
            climb.relaxation = Relaxation(
                climb.bound, y, x, duals, bound_if=bound_if, warm=Start.at(x, y, duals), work=work
            )
            if is_complete or self._needs_highs(climb, cutoff):
                self._for_highs.append(climb)
            else:
                decided.append((task, climb.relaxation))
        return decided

    def _goes_on(self, climb: Climb, cutoff: float, is_complete: bool) -> bool:
        if is_complete:
            hope = max(climb.estimate * (1 + 0.01), climb.bound + 4 * climb.rise)
            return climb.rounds < 3 or (climb.rounds < 30 and hope >= cutoff)
        hope = climb.estimate + 0.0 * (climb.estimate - climb.bound)
        return climb.rounds < 1 or (climb.rounds < 8 and hope >= cutoff)

    def _needs_highs(self, climb: Climb, cutoff: float) -> bool:
        relaxation, task = climb.relaxation, climb.task
        assert relaxation and relaxation.x is not None and relaxation.y is not None
        x, y = relaxation.x, relaxation.y
        if any(row.x and row.violation(y, x) > TOLERANCE for row in task.rows):
            return True
        fits = np.count_nonzero(y) <= self._model.max_beams
        return bool(fits and climb.estimate >= cutoff - 3e-3 * abs(cutoff))

    def _solve_exactly(self, cutoff: float, idle: bool) -> list[tuple[Task, Relaxation]]:
        """The most promising first: its plan may well settle the others."""
        if not self._for_highs:
            return []
        self._patience += 1
        if not idle and cutoff < self._model.ceiling and self._patience < 4:
            return []
        self._patience = 0
        climb = min(self._for_highs, key=lambda climb: climb.estimate)
        self._for_highs.remove(climb)
        task, rough = climb.task, climb.relaxation
        assert rough and rough.x is not None and rough.y is not None and rough.duals
        if (bound := max(rough.bound, self._pool.bound(task.fixed))) >= cutoff:
            return [(task, Relaxation(bound, rough.y, work=rough.work))]
        basis = crash_basis(self._model, task.fixed, rough.x, rough.y, rough.duals)
        if not self._options.lazy_rows:
            basis = basis.with_rows(self._model.limited_rows)
        exact, certificate = self._crew.run(
            "LP", lambda: NodeLp(self._model, Simplex(self._crew.clock), task, basis).solve(cutoff)
        )
        exact.work = exact.work.plus(rough.work)
        exact.bound = max(exact.bound, rough.bound)
        exact.warm = rough.warm
        if certificate:
            self._pool.add(certificate)
        if exact.duals:
            self._rows.want(exact.duals[0])
        # Those that waited face a new cutoff, which more ascent may reach.
        if exact.solution:
            for other in self._for_highs:
                if other.estimate * (1 + 0.01) >= exact.solution.objective:
                    other.task.warm = other.relaxation.warm
                    self._waiting.append(other.task)
            self._for_highs = [o for o in self._for_highs if o.task not in self._waiting]
        return [(task, exact)]
