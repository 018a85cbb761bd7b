"""`--bounding ascent`: ADMM's multipliers decide most nodes, and the rest are solved exactly."""

import math
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from bnb.arrays import FREE, Fixings, Floats
from bnb.bounder import Relaxation, Task, Work
from models import settings
from models.ascent.batch import Batch, WarmStart, warm_start_at
from models.ascent.single_node import (
    converge,
    has_enough_rows,
    sample_beam_sets,
    sample_open_fields,
)
from models.ascent.working_set import WorkingRows
from models.dual_bound import DualBound, DualBoundPool
from models.exact.solvers import exact_solver, keep_in_pool, pruned_by
from models.model import Model, PrimalDual
from models.numeric.simd import LANES
from models.workers import BoundingOptions, Workers

Decided: TypeAlias = list[tuple[Task, Relaxation]]


@dataclass(eq=False, slots=True)
class NodeProgress:
    """One task's ascent."""

    task: Task
    is_complete: bool  # all its open beams may be on together, so branching is no use
    rounds: int = 0
    bound: float = -math.inf
    rise: float = math.inf
    estimate: float = -math.inf
    proof: DualBound | None = None  # from an earlier batch, or once it has left its lane

    @property
    def work(self) -> Work:
        return Work(self.rounds * settings.ROUND)

    def goes_on(self, bound: float, estimate: float, cutoff: float) -> bool:
        """Take in a round. True while another may well prune it, which is cheaper than the rest."""
        self.rounds += 1
        self.rise, self.estimate = bound - self.bound, estimate
        if bound > self.bound:
            self.bound = bound
        if self.bound >= cutoff or self.rounds >= settings.MOST_ROUNDS:
            return False
        if self.is_complete:
            is_rising = self.rounds <= settings.LEAST_ROUNDS or self.bound + 4 * self.rise >= cutoff
            return is_rising or self.may_reach(cutoff)
        hope = settings.FIRST_HOPE * (estimate - bound) if self.rounds == 1 else settings.LATER_HOPE * (estimate - bound)
        return estimate + hope >= cutoff

    def may_reach(self, cutoff: float) -> bool:
        return self.estimate >= cutoff - settings.NEAR_FOR_SETS * abs(cutoff)

    def take_proof(self, proof: DualBound | None, max_beams: int) -> None:
        if self.proof and proof:
            self.proof = max(self.proof, proof, key=lambda p: p.bound(self.task.fixed, max_beams))
        else:
            self.proof = self.proof or proof

    def needs_exact_solve(self, y: Floats, cutoff: float, max_beams: int) -> bool:
        """For a complete set, and for a tie that ascent cannot prove."""
        task = self.task
        if task.exact:
            return True
        is_near = self.estimate >= cutoff - settings.NEAR_FOR_TIES * abs(cutoff)
        # With beams to spare, every way to add idle ones would tie as well.
        if not (self.is_complete or (is_near and np.count_nonzero(y) < max_beams)):
            return False
        if task.allows is None or FREE not in task.fixed:
            return True
        return task.allows(np.flatnonzero(task.fixed if self.is_complete else y).tolist())

    def relaxation(self, y: Floats) -> Relaxation:
        relaxation = Relaxation(self.bound, y, work=self.work, proof=self.proof)
        if self.task.rows and self.proof:
            relaxation.row_duals = self.proof.multipliers_of(self.task.rows)
        return relaxation


@dataclass(eq=False)
class BatchSlot:
    """A batch, with the nodes in its lanes."""

    batch: Batch
    nodes: dict[int, NodeProgress] = field(default_factory=dict)  # by lane
    running: Future[None] | None = None


class AscentBounder:
    """The batches take turns in a fixed order, so a run is repeatable with any number of them."""

    def __init__(
        self,
        model: Model,
        fixed: Fixings,
        pool: DualBoundPool,
        options: BoundingOptions,
        workers: Workers,
    ) -> None:
        self._model, self._pool, self._options, self._workers = model, pool, options, workers
        self._solve = exact_solver(model, options, workers)
        self._rows = rows = WorkingRows(model, fixed, workers, options.lazy_rows)
        if rows.aggregation:
            sample_open_fields(rows, fixed)
        self._root = converge(rows, fixed, None, model.ceiling).start
        if rows.aggregation and FREE in fixed:
            sample_beam_sets(rows, fixed, self._root)
        rows.step_scale *= options.step_factor
        self._slots = deque([BatchSlot(self._new_batch())])
        # Spare batches keep the threads fed while the search deals with another's results.
        self._most_slots = 1 if workers.size == 1 else workers.size + 2
        self._waiting: deque[tuple[Task, WarmStart | None]] = deque()
        self._unsolved: dict[NodeProgress, tuple[PrimalDual, WarmStart]] = {}
        self._last_exact: tuple[bytes, object] = b"", None
        self._rounds_waited = 0
        self._checks = _CheckingBudget(model)
        self._rounds_since_renewal = 0.0
        self._renewal_interval: float = settings.FIRST_INTERVAL

    @property
    def room(self) -> int:
        return LANES - len(self._slots[0].nodes) - len(self._waiting)

    def submit(self, task: Task) -> None:
        self._model.check_bounds_hold(task.rows)
        self._waiting.append((task, self._start_of(task)))

    def collect(self, cutoff: float) -> Decided:
        """Set the idle batch going, then wait for the one that has run longest."""
        slot = self._slots[0]
        if screened := self._admit(slot, cutoff):
            return screened
        if slot.nodes:
            slot.running = self._workers.start(slot.batch.run, settings.ROUND)
        self._slots.rotate(-1)
        if len(slot.nodes) == LANES and len(self._slots) < self._most_slots:
            self._slots.appendleft(BatchSlot(self._new_batch()))  # not for a narrow tree
            return []
        if not slot.nodes and len(self._slots) > 1:
            self._slots.pop()
        decided = self._review(self._slots[0], cutoff)
        self._renew_rows()
        if self._unsolved:
            self._rounds_waited += 1
            is_idle = not decided and not any(slot.nodes for slot in self._slots)
            is_due = self._rounds_waited >= settings.PATIENCE * len(self._slots)
            if is_idle or is_due or cutoff >= self._model.ceiling:
                decided.append(self._solve_exactly(cutoff))
        return decided

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[float]:
        bounds: list[float] = []
        for first in range(0, len(tasks), LANES):
            self._workers.clock.check()
            group = tasks[first : first + LANES]
            batch = Batch(self._model, self._rows.operator, self._workers.unaccounted())
            for lane, task in enumerate(group):
                batch.put(lane, task.fixed, task.rows, self._start_of(task))
            batch.run(2 * settings.ROUND)
            bounds += [-math.inf if math.isnan(b) else b for b in batch.bounds[: len(group)]]
        return bounds

    def _new_batch(self) -> Batch:
        return Batch(self._model, self._rows.operator, self._workers)

    def _start_of(self, task: Task) -> WarmStart | None:
        if not self._options.warm_starts:
            return None
        return task.warm if isinstance(task.warm, WarmStart) else self._root

    def _admit(self, slot: BatchSlot, cutoff: float) -> Decided:
        """Fill the batch's free lanes. Gives the tasks that the pool decides at once."""
        if slot.batch.operator is not self._rows.operator or slot.batch.is_crowded:
            old, slot.batch = slot.batch, self._new_batch()
            for lane, node in slot.nodes.items():
                if node.rounds:
                    node.take_proof(old.dual_bound(lane), self._model.max_beams)
                start = old.read(lane)[1] if node.rounds else self._start_of(node.task)
                slot.batch.put(lane, node.task.fixed, node.task.rows, start)
        screened = []
        lanes = [lane for lane in range(LANES) if lane not in slot.nodes]
        while lanes and self._waiting:
            task, start = self._waiting.popleft()
            if pruned := self._screen(task, cutoff):
                screened.append((task, pruned))
            else:
                is_complete = int(np.count_nonzero(task.fixed)) <= self._model.max_beams
                slot.nodes[lane := lanes.pop()] = NodeProgress(task, is_complete)
                slot.batch.put(lane, task.fixed, task.rows, start)
        return screened

    def _screen(self, task: Task, cutoff: float) -> Relaxation | None:
        if task.bound >= cutoff:
            return Relaxation(task.bound)
        return self._pool.prunes(task.fixed, cutoff) if self._options.pool else None

    def _review(self, slot: BatchSlot, cutoff: float) -> Decided:
        if not slot.running:
            return []
        slot.running.result()
        slot.running, batch, decided = None, slot.batch, []
        self._rows.see_duals(batch.operator, batch.use, len(slot.nodes))
        self._checks.earn(batch.operator.entries)
        bounds, estimates, max_beams = batch.bounds, batch.estimates, self._model.max_beams
        for lane, node in list(slot.nodes.items()):
            if node.goes_on(bounds[lane], estimates[lane], cutoff):
                continue
            task = node.task
            node.take_proof(batch.dual_bound(lane), max_beams)
            if node.proof:
                self._pool.add(node.proof, task.rows[task.global_rows :])
            if node.bound >= cutoff:
                decided.append((task, node.relaxation(batch.y(lane))))
                if self._rows.aggregation:
                    self._check(node, batch, lane, cutoff)
            else:
                self._check(node, batch, lane, cutoff)
                guess, start = batch.read(lane)
                if node.needs_exact_solve(guess.y, cutoff, max_beams):
                    self._unsolved[node] = guess, start
                else:
                    relaxation = node.relaxation(guess.y)
                    relaxation.x, relaxation.duals, relaxation.warm = guess.x, guess.duals, start
                    if node.proof:
                        relaxation.bound_if = node.proof.bound_if(task.fixed, max_beams)
                    decided.append((task, relaxation))
            del slot.nodes[lane]
            batch.release(lane)
        return decided

    def _check(self, node: NodeProgress, batch: Batch, lane: int, cutoff: float) -> None:
        """Show the working rows some of the points that matter."""
        is_near = abs(node.estimate - cutoff) <= settings.NEAR_SAMPLES * abs(
            cutoff - self._model.constant
        )
        is_open = node.bound < cutoff
        if not (
            is_near or (is_open and self._model.limited_rows.size) or (is_open and node.is_complete)
        ):
            return
        if (is_open and node.is_complete) or self._checks.allows():
            guess = batch.read(lane)[0]
            self._checks.spend(guess.x)
            self._rows.see_point(guess.x, guess.y, is_sample=is_near or node.is_complete)

    def _renew_rows(self) -> None:
        rows = self._rows
        self._rounds_since_renewal += 1 / len(self._slots)
        if self._rounds_since_renewal < self._renewal_interval:
            return
        if rows.missing > settings.MISSING or rows.hidden_cost > 2 * settings.HIDDEN_COST:
            rows.renew(growth=0.3, least=100)
            self._rounds_since_renewal = 0
            if rows.aggregation:  # a renewal then costs many rounds
                self._renewal_interval *= 2
            elif self._renewal_interval < settings.LONGEST_INTERVAL:
                self._renewal_interval *= settings.INTERVAL_GROWTH

    def _solve_exactly(self, cutoff: float) -> tuple[Task, Relaxation]:
        """The most promising complete set first: its plan may well decide the others."""
        self._rounds_waited = 0
        node = min(self._unsolved, key=lambda node: (not node.is_complete, node.estimate))
        (guess, start), task = self._unsolved.pop(node), node.task
        if node.bound >= cutoff:
            return task, node.relaxation(guess.y)
        if exact := self._screen(task, cutoff):
            exact.y, exact.work = guess.y, node.work
            return task, exact
        exact = self._from_guess(task, guess, cutoff)
        keep_in_pool(self._pool, task, exact)
        if exact.bound < node.bound:
            exact.bound, exact.proof, exact.bound_if = node.bound, node.proof, None
        exact.work, exact.warm = exact.work.plus(node.work), start
        if exact.duals and self._model.is_linear:
            self._rows.want(self._model.rows.on_table(*exact.duals)[0])
        if exact.solution and exact.solution.objective < cutoff:
            # A better plan is in reach of more ascent for some of the sets that wait.
            for other in [n for n in self._unsolved if n.may_reach(exact.solution.objective)]:
                self._waiting.append((other.task, self._unsolved.pop(other)[1]))
        return task, exact

    def _from_guess(self, task: Task, guess: PrimalDual, cutoff: float) -> Relaxation:
        """Each stage costs more than the one before, and any may already reach the cutoff."""
        model, key, work = self._model, task.fixed.tobytes(), Work()
        if task.exact and key == self._last_exact[0]:  # another round of cuts at one node
            again = Task(task.fixed, task.rows, task.bound, self._last_exact[1])
            exact = self._solve(again, None, cutoff)
        else:
            beams = np.where(task.fixed == FREE, guess.y > 0, task.fixed).astype(np.int8)
            if model.is_linear and beams.sum() <= model.max_beams:
                guess, work = self._on_own_columns(beams, guess, cutoff)
            exact = pruned_by(model, task, guess, cutoff) or self._solve(task, guess, cutoff)
        if task.exact:
            self._last_exact = key, exact.warm
        exact.work = exact.work.plus(work)
        return exact

    def _on_own_columns(
        self, beams: Fixings, guess: PrimalDual, cutoff: float
    ) -> tuple[PrimalDual, Work]:
        """Ascent on these beams alone, if their point breaks many limits that the search lacks."""
        model, y = self._model, beams.astype(float)
        limits = np.sort(model.rows.on_table(*guess.duals)[0])
        rows = WorkingRows(model, beams, self._workers, self._options.lazy_rows, limits)
        if has_enough_rows(rows, guess._replace(y=y), settings.SETTLED_SET):
            return guess, Work()
        rows.renew(growth=0.6, least=250, prune=False)
        rows.step_scale = self._rows.step_scale
        start = warm_start_at(model, guess._replace(y=y), rows.operator.row_set)
        result = converge(rows, beams, start, cutoff)
        return result.guess._replace(y=y), Work(result.iterations)


class _CheckingBudget:
    """Checking a point on all rows can cost more than its ascent, so the iterations pay for it."""

    def __init__(self, model: Model) -> None:
        self._entries = np.diff(model.rows.matrix.indptr)[: model.columns].astype(float)
        self._rows, self._checked, self._credit = len(model.rows), 0, 0.0

    def earn(self, entries: float) -> None:
        self._credit += settings.CHECKING_SHARE * settings.ROUND * entries

    def allows(self) -> bool:
        return self._checked < settings.FIRST_POINTS or self._credit > 0

    def spend(self, x: Floats) -> None:
        self._checked += 1
        if self._checked > settings.FIRST_POINTS:
            self._credit -= float(self._entries @ (x > 0)) + 20 * self._rows
