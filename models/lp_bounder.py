"""`--bounding lp`: HiGHS solves the relaxation of every node."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future

from bnb.bounder import Relaxation, Task
from models.basis import Basis
from models.bounding import BoundingOptions, Crew
from models.certificate import Pool
from models.lazy_lp import Answer, solve_lp
from models.model import Model


class LpBounder:
    """One node for each worker at a time. They come back in order, so a run is repeatable."""

    def __init__(self, model: Model, pool: Pool, options: BoundingOptions, crew: Crew) -> None:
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
