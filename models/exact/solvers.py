"""The seam for exact solves, and `--bounding lp`, which makes one at every node."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Protocol

import numpy as np

from beamtree.bnb.arrays import FREE
from beamtree.bnb.bounder import Relaxation, Task
from beamtree.models.dual_bound import DualBound, DualBoundPool, dual_bound
from beamtree.models.exact import constants
from beamtree.models.exact.convex import has_residue, is_settled, settle, solve_convex
from beamtree.models.exact.crossover import crash
from beamtree.models.exact.node_lp import Basis
from beamtree.models.exact.simplex import solve_lp
from beamtree.models.model import Model, PrimalDual
from beamtree.models.workers import BoundingOptions, Workers


class ExactSolver(Protocol):
    def __call__(self, task: Task, guess: PrimalDual | None, cutoff: float) -> Relaxation:
        """The optimum of a task's relaxation, or a safe bound that reaches the cutoff.

        It starts from `guess`, or else from a `task.warm` of its own making. Its `proof` is a
        DualBound. It may be called from several threads, and may raise Stopped.
        """


def exact_solver(model: Model, options: BoundingOptions, workers: Workers) -> ExactSolver:
    return (SimplexSolver if model.is_linear else InteriorSolver)(model, options, workers)


class _Solver(ABC):
    def __init__(self, model: Model, options: BoundingOptions, workers: Workers) -> None:
        self._model, self._options, self._workers = model, options, workers

    def __call__(self, task: Task, guess: PrimalDual | None, cutoff: float) -> Relaxation:
        """A task's counts enter as rows. The safe bound then takes them with no multipliers."""
        if task.groups is None:
            return self._settled(task, guess, cutoff)
        counts = task.groups.rows(task.fixed)
        relaxation = self._settled(replace(task, rows=task.rows + counts), guess, cutoff)
        if relaxation.row_duals is not None:
            relaxation.row_duals = relaxation.row_duals[: len(task.rows)]
        if isinstance(relaxation.proof, DualBound):
            relaxation.proof = proof = relaxation.proof.without(counts)
            relaxation.bound = max(relaxation.bound, proof.bound(task.fixed, task.groups))
            if relaxation.bound_if is not None:
                relaxation.bound_if = proof.bound_if(task.fixed, task.groups)
        return relaxation

    def _settled(self, task: Task, guess: PrimalDual | None, cutoff: float) -> Relaxation:
        model, first = self._model, self._solve(task, guess, cutoff)
        if is_settled(model, task, first, cutoff) and not has_residue(model, first.solution):
            return first
        with self._workers.timing("LP"):
            return settle(model, task, first, cutoff, self._workers.clock)

    @abstractmethod
    def _solve(self, task: Task, guess: PrimalDual | None, cutoff: float) -> Relaxation:
        """As an ExactSolver, but rounding may keep it from the proof."""


class SimplexSolver(_Solver):
    """Ends at a vertex. A guess on few enough beams is first made into a basis."""

    def _solve(self, task: Task, guess: PrimalDual | None, cutoff: float) -> Relaxation:
        model, clock = self._model, self._workers.clock
        excesses = sum(len(each.excess) for each in model.rows.measures)
        if guess is not None and excesses >= constants.MANY_EXCESSES:
            with self._workers.timing("interior point"):
                return solve_convex(model, task, guess, cutoff, clock)
        if guess is not None:
            guess = guess._replace(duals=model.rows.on_table(*guess.duals))
            basis = Basis.of_slacks(model, guess.duals[0])
            beams = np.where(task.fixed == FREE, guess.y > 0, task.fixed).astype(float)
            if beams.sum() <= model.max_beams:
                with self._workers.timing("crash basis"):
                    basis, guess = crash(model, guess._replace(y=beams), clock)
                if pruned := pruned_by(model, task, guess, cutoff):
                    return pruned
        elif self._options.warm_starts and isinstance(task.warm, Basis):
            basis = task.warm
        else:
            basis = Basis.of_slacks(model, model.limited_rows[:0])
        if not self._options.lazy_rows:
            basis = basis.with_rows(model.limited_rows)
        with self._workers.timing("LP"):
            return solve_lp(model, task, basis, cutoff, clock)


class InteriorSolver(_Solver):
    """For models with hinges. Each solve counts as an LP, and each iteration as a pivot."""

    def _solve(self, task: Task, guess: PrimalDual | None, cutoff: float) -> Relaxation:
        if guess is None and self._options.warm_starts and isinstance(task.warm, PrimalDual):
            guess = task.warm
        with self._workers.timing("interior point"):
            return solve_convex(self._model, task, guess, cutoff, self._workers.clock)


def pruned_by(model: Model, task: Task, guess: PrimalDual, cutoff: float) -> Relaxation | None:
    """If the guess's multipliers alone prove the cutoff."""
    proof = dual_bound(model, guess.duals)
    if (bound := proof.bound(task.fixed, task.groups or model.max_beams)) < cutoff:
        return None
    row_duals = np.zeros(len(task.rows))
    return Relaxation(bound, guess.y, duals=guess.duals, row_duals=row_duals, proof=proof)


def keep_in_pool(pool: DualBoundPool, task: Task, relaxation: Relaxation) -> None:
    if isinstance(relaxation.proof, DualBound):
        # The tree comes to a heuristic's set again, where ascent would fail again to prune it.
        is_complete = task.groups.admits_all(task.fixed) if task.groups else FREE not in task.fixed
        pool.add(relaxation.proof, task.rows[task.global_rows :], lasting=is_complete)


class ExactBounder:
    """One node for each worker at a time. They come back in order, so a run is repeatable."""

    def __init__(
        self, model: Model, pool: DualBoundPool, options: BoundingOptions, workers: Workers
    ) -> None:
        self._model, self._pool, self._options, self._workers = model, pool, options, workers
        self._solve = exact_solver(model, options, workers)
        self._waiting: deque[Task] = deque()
        self._running: deque[tuple[Task, Future[Relaxation]]] = deque()

    @property
    def room(self) -> int:
        return self._workers.size - len(self._waiting) - len(self._running)

    def submit(self, task: Task) -> None:
        self._model.check_bounds_hold(task.rows)
        self._waiting.append(task)

    def collect(self, cutoff: float) -> list[tuple[Task, Relaxation]]:
        while self._waiting:
            task = self._waiting.popleft()
            if self._options.pool and (
                pruned := self._pool.prunes(task.fixed, cutoff, task.groups)
            ):
                return [(task, pruned)]
            self._running.append((task, self._workers.start(self._solve, task, None, cutoff)))
        if not self._running:
            return []
        task, future = self._running.popleft()
        keep_in_pool(self._pool, task, relaxation := future.result())
        return [(task, relaxation)]

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[Relaxation]:
        solve = exact_solver(self._model, self._options, self._workers.unaccounted())
        return [solve(task, None, cutoff) for task in tasks]
