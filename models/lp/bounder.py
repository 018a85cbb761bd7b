"""`--bounding lp`: HiGHS solves the relaxation of every node, on only the rows that matter."""

import math
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from bnb.arrays import FREE, Floats, Ints
from bnb.bounder import Relaxation, Task, Work
from bnb.limits import Clock
from models.dual_bound import DualBound, DualBoundPool, certify, support, usable
from models.lp.highs import Outcome
from models.lp.node_lp import Basis, LpPoint, NodeLp
from models.model import Model
from models.row_choice import choose_rows
from models.workers import BoundingOptions, Workers

_FEASIBLE = 5e-7  # Gy
_ROWS_AT_ONCE = 40


class Answer(NamedTuple):
    relaxation: Relaxation
    certificate: DualBound | None  # for the whole tree


class _Prices(NamedTuple):
    duals: tuple[Ints, Floats]
    general: DualBound
    own: DualBound  # may use the task's own rows


def solve_lp(model: Model, task: Task, basis: Basis, cutoff: float, clock: Clock) -> Answer:
    """Stops early once the safe bound reaches the cutoff. May raise Stopped."""
    lp = NodeLp(model, task, basis, clock)
    stop_at = cutoff + 1e-6 * abs(cutoff)
    while True:
        outcome = lp.run(stop_at)
        work = Work(lps=1, pivots=lp.pivots)
        if outcome is Outcome.FAILED:
            return Answer(_unsolved(model, task, work), None)
        point = lp.point()
        prices = _prices(model, lp, point)
        bound = prices.own.bound(task.fixed, model.max_beams)
        if bound >= cutoff:
            return Answer(Relaxation(bound, duals=prices.duals, work=work), prices.general)
        if outcome is Outcome.CUT_OFF:
            stop_at = math.inf
            continue
        violation = model.violation(model.activity(point.x, point.y))
        violated = np.setdiff1d(np.flatnonzero(violation > _FEASIBLE), lp.rows, assume_unique=True)
        is_elastic = point.elastic > 1e-9
        if len(violated):
            lp.add_rows(choose_rows(model, violated, violation[violated], _ROWS_AT_ONCE))
        elif not (is_elastic and lp.raise_elastic_cost()):
            break
    relaxation = Relaxation(
        bound,
        point.y,
        point.x,
        prices.duals,
        exact=not is_elastic,
        solution=model.solution(point.x, point.y, task.fixed, task.rows),
        bound_if=prices.own.bound_if(task.fixed, model.max_beams),
        warm=lp.basis().without_loose_rows(model, violation),
        work=work,
    )
    return Answer(relaxation, prices.general)


def _unsolved(model: Model, task: Task, work: Work) -> Relaxation:
    """HiGHS failed, which says nothing about the node. It keeps its bound, and can be branched."""
    y = np.where(task.fixed == FREE, 0.5, task.fixed)
    no_duals = np.zeros(0, np.intp), np.zeros(0)
    return Relaxation(task.bound, y, np.zeros(model.columns), no_duals, work=work)


def _prices(model: Model, lp: NodeLp, point: LpPoint) -> _Prices:
    pi = usable(point.duals, model.lower[lp.rows], model.upper[lp.rows])
    rows, pi = lp.rows[pi != 0], pi[pi != 0]
    constant, pull = support(pi, model.lower[rows], model.upper[rows]), model.pull(rows, pi)

    matrix, lower, upper = lp.side_rows
    sigma = usable(point.side_duals, lower, upper)
    sigma[0] = 0  # the number of beams, which a certificate's bound handles exactly
    shared = np.where(np.arange(len(sigma)) <= len(model.y_rows), sigma, 0.0)
    certificates = []
    for part in (shared, sigma - shared):
        if part.any():
            constant, pull = constant + support(part, lower, upper), pull + part @ matrix
        certificates.append(certify(model, constant, pull))
    general, own = certificates
    return _Prices((rows, pi), general, own)


class LpBounder:
    """One node for each worker at a time. They come back in order, so a run is repeatable."""

    def __init__(
        self, model: Model, pool: DualBoundPool, options: BoundingOptions, crew: Workers
    ) -> None:
        self._model, self._pool, self._options, self._crew = model, pool, options, crew
        self._waiting: deque[Task] = deque()
        self._running: deque[tuple[Task, Future[Answer]]] = deque()

    @property
    def room(self) -> int:
        return self._crew.size - len(self._waiting) - len(self._running)

    def submit(self, task: Task) -> None:
        self._waiting.append(task)

    def collect(self, cutoff: float) -> list[tuple[Task, Relaxation]]:
        crew = self._crew
        while self._waiting:
            task = self._waiting.popleft()
            if self._options.pool and (bound := self._pool.prunes(task.fixed, cutoff)) is not None:
                return [(task, Relaxation(bound))]
            self._running.append((task, crew.start(self._timed, task, cutoff)))
        if not self._running:
            return []
        task, future = self._running.popleft()
        relaxation, certificate = future.result()
        if certificate:
            self._pool.add(certificate)
        return [(task, relaxation)]

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[float]:
        return [self._solve(task, cutoff).relaxation.bound for task in tasks]

    def _timed(self, task: Task, cutoff: float) -> Answer:
        with self._crew.timing("LP"):
            return self._solve(task, cutoff)

    def _solve(self, task: Task, cutoff: float) -> Answer:
        model, options = self._model, self._options
        basis = task.warm
        if not (options.warm_starts and isinstance(basis, Basis)):
            basis = Basis.of_slacks(model, model.limited_rows[:0])
        if not options.lazy_rows:
            basis = basis.with_rows(model.limited_rows)
        return solve_lp(model, task, basis, cutoff, self._crew.clock)
