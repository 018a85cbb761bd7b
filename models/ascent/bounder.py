"""`--bounding ascent`: ADMM's multipliers decide most nodes, and the rest are solved exactly."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, Fixings, Floats, count
from beamtree.bnb.bounder import Relaxation, Task, Work
from beamtree.bnb.groups import one_group
from beamtree.models import settings
from beamtree.models.ascent.batch import Batch, WarmStart
from beamtree.models.ascent.finishing import Decided, Finishing
from beamtree.models.ascent.operator import Operator, Operators
from beamtree.models.ascent.profile import profile_of
from beamtree.models.ascent.progress import NodeProgress
from beamtree.models.ascent.root import start_of_search
from beamtree.models.ascent.subtrees import BatchSlot, Subtree, open_beams
from beamtree.models.dual_bound import DualBoundPool
from beamtree.models.model import Model
from beamtree.models.numeric.simd import LANES
from beamtree.models.workers import BoundingOptions, Workers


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
        self._all_beams = one_group(model.beams, model.max_beams)
        self._operators = Operators(model, fixed, profile_of(model, options.lazy_rows), workers)
        self._rows = self._operators.rows
        self._root = start_of_search(self._operators, fixed)
        self._operators.step_scale *= options.step_factor
        self._tree = Subtree(fixed != OFF)
        self._is_forced = options.subtrees == "always"
        first = 0 if self._is_forced else settings.LARGE_TREE
        self._first_subtree = math.inf if options.subtrees == "never" else first  # in rounds
        self._slots = deque([BatchSlot(self._tree)])
        # Spare batches keep the threads fed while the search deals with another's results.
        self._max_slots = 1 if workers.size == 1 else workers.size + 2
        self._inherited: Decided = []
        self._finishing = Finishing(self._operators, pool, options)
        self._checks = _CheckingBudget(model)
        self._rounds_since_renewal = 0.0
        self._renewal_interval: float = settings.FIRST_INTERVAL

    @property
    def room(self) -> int:
        slot, tree = self._slots[0], self._tree
        if slot.subtree is not tree or tree.has_enough_narrow:
            return 0
        return LANES - len(slot.nodes) - len(tree.ready) - len(self._inherited)

    def submit(self, task: Task) -> None:
        if task.rows:
            self._model.check_bounds_hold(task.rows)
        groups, fixed, home = task.groups or self._all_beams, task.fixed, task.subtree
        is_complete = open_beams(fixed) <= self._model.max_beams
        is_complete = is_complete and (task.groups is None or groups.admits_all(fixed))
        node = NodeProgress(task, groups, is_complete, start := self._start_of(task), home)
        if task.warm is None and (proof := self._root.proof) and self._options.warm_starts:
            node.proof, node.bound = proof, proof.bound(fixed, groups)
        if start and start.open_beams == open_beams(fixed) and self._may_inherit(node):
            self._inherited.append((task, node.inherited(start.point(self._model))))
        elif isinstance(home, Subtree):
            home.holding(fixed).add(node)
        elif self._tree.rounds >= self._first_subtree and count(fixed, FREE):
            self._tree.add(node)
        else:  # a heuristic's set may bring a better plan, so it does not wait
            self._slots[0].subtree.holding(fixed).ready.append(node)

    def collect(self, cutoff: float) -> Decided:
        """Set the idle batch going, then wait for the one that has run longest."""
        if self._inherited:
            decided, self._inherited = self._inherited, []
            return decided
        slot = self._slots[0]
        if self._tree.rounds >= self._first_subtree and slot.move_on(self._slots, self._is_forced):
            return []
        if screened := self._admit(slot, cutoff):
            return screened
        if slot.nodes:
            assert slot.batch
            slot.running = self._workers.start(slot.batch.run, settings.ROUND)
            for each in slot.subtree.lineage():
                each.rounds += 1
        self._slots.rotate(-1)
        if len(slot.nodes) == LANES and len(self._slots) < self._max_slots:
            self._slots.appendleft(BatchSlot(self._tree))  # not for a narrow tree
            return []
        if not (slot.nodes or slot.subtree.parent) and len(self._slots) > 1:
            self._slots.pop()
        decided = self._review(self._slots[0], cutoff)
        self._renew_rows()
        is_idle = not decided and all(slot.is_idle for slot in self._slots)
        if self._finishing.is_due(cutoff, 1 / len(self._slots), is_idle):
            decided += self._finishing.step(cutoff)
        return decided

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[Relaxation]:
        found = []
        for first in range(0, len(tasks), LANES):
            self._workers.clock.check()
            group = tasks[first : first + LANES]
            batch = Batch(self._operators.shared, self._workers.unaccounted())
            for lane, task in enumerate(group):
                batch.put(lane, task.fixed, task.rows, self._start_of(task), task.groups)
            batch.run(2 * settings.ROUND)
            for lane, bound in enumerate(batch.bounds[: len(group)]):
                (x, y, duals), proof = batch.read(lane)[0], batch.dual_bound(lane)
                found.append(Relaxation(bound if proof else -math.inf, y, x, duals, proof=proof))
        return found

    def _may_inherit(self, node: NodeProgress) -> bool:
        """Whether a task with all its parent's open beams would get much the same relaxation."""
        task = node.task
        is_plain = task.groups is not None and not (task.rows or task.exact or node.is_complete)
        return is_plain and self._operators.profile.ignores_counts

    def _start_of(self, task: Task) -> WarmStart | None:
        if not self._options.warm_starts:
            return None
        return task.warm if isinstance(task.warm, WarmStart) else self._root.start

    def _admit(self, slot: BatchSlot, cutoff: float) -> Decided:
        """Fill the batch's free lanes. Gives the tasks that the pool decides at once."""
        subtree = slot.subtree
        if not (subtree.ready or slot.nodes):
            return []
        operator = self._operator_of(subtree)
        if not slot.batch or slot.batch.operator is not operator or slot.batch.is_crowded:
            slot.empty()
            slot.batch = Batch(operator, self._workers)
        screened, batch, home = [], slot.batch, subtree if subtree.parent else None
        lanes = [lane for lane in range(LANES) if lane not in slot.nodes]
        while lanes and subtree.ready:
            node = subtree.ready.popleft()
            node.subtree = home
            task = node.task
            if pruned := self._screen(task, cutoff):
                pruned.work = Work(node.iterations)
                screened.append((task, pruned))
            else:
                slot.nodes[lane := lanes.pop()] = node
                batch.put(lane, task.fixed, task.rows, node.start, node.groups)
        return screened

    def _operator_of(self, subtree: Subtree) -> Operator:
        if not subtree.parent:
            return self._operators.shared
        subtree.operator = self._operators.on_beams(subtree.is_open, subtree.operator)
        return subtree.operator

    def _screen(self, task: Task, cutoff: float) -> Relaxation | None:
        if task.bound >= cutoff:
            return Relaxation(task.bound)
        return self._pool.prunes(task.fixed, cutoff, task.groups) if self._options.pool else None

    def _review(self, slot: BatchSlot, cutoff: float) -> Decided:
        if not slot.running:
            return []
        slot.running.result()
        slot.running, batch, decided = None, slot.batch, []
        assert batch
        weight = settings.SUBTREE_USE if slot.subtree.parent else 1.0
        self._rows.see_duals(batch.operator.row_set, weight * batch.use, len(slot.nodes))
        self._checks.earn(batch.operator.entries)
        bounds, estimates = batch.bounds, batch.estimates
        for lane, node in list(slot.nodes.items()):
            node.start = None
            if node.take_round(settings.ROUND, bounds[lane], estimates[lane], cutoff):
                continue
            task = node.task
            node.take_proof(batch.dual_bound(lane))
            if node.proof:
                self._pool.add(node.proof, task.rows[task.global_rows :])
            if node.bound >= cutoff:
                decided.append((task, node.relaxation(batch.y(lane))))
            else:
                guess, start = batch.read(lane)
                if node.needs_exact_solve(guess.y, cutoff):
                    self._finishing.add(node, guess, start)
                else:
                    relaxation = node.relaxation(guess.y)
                    relaxation.x, relaxation.duals = guess.x, guess.duals
                    relaxation.warm = start._replace(open_beams=open_beams(task.fixed))
                    if node.proof:
                        relaxation.bound_if = node.proof.bound_if(task.fixed, node.groups)
                    decided.append((task, relaxation))
            self._check(node, batch, lane, cutoff)
            del slot.nodes[lane]
            batch.release(lane)
        return decided

    def _check(self, node: NodeProgress, batch: Batch, lane: int, cutoff: float) -> None:
        """Show the working rows some of the points that matter."""
        model = self._model
        is_near = abs(node.estimate - cutoff) <= settings.NEAR_SAMPLES * abs(
            cutoff - model.constant
        )
        is_sample = self._rows.aggregation is not None and is_near
        is_open = node.bound < cutoff and not node.is_complete and len(model.limited_rows)
        if (is_sample or is_open) and self._checks.allows():
            guess = batch.read(lane)[0]
            self._checks.spend(guess.x)
            self._rows.see_point(guess, is_sample)

    def _renew_rows(self) -> None:
        rows, profile = self._rows, self._operators.profile
        self._rounds_since_renewal += 1 / len(self._slots)
        if self._rounds_since_renewal < self._renewal_interval:
            return
        if rows.missing > settings.MISSING or rows.hides_cost:
            rows.renew(settings.GROWTH, settings.NEW_ROWS)
            self._rounds_since_renewal = 0
            if self._renewal_interval < profile.longest_renewal_interval:
                self._renewal_interval *= profile.renewal_growth


class _CheckingBudget:
    """Checking a point on all rows can cost more than its ascent, so the iterations pay for it."""

    def __init__(self, model: Model) -> None:
        self._entries = np.diff(model.rows.matrix.indptr)[: model.columns].astype(float)
        self._rows, self._checked, self._credit = len(model.rows), 0, 0.0
        self._rounds = 0

    def earn(self, entries: float) -> None:
        """The rows settle as a search goes on, so later rounds pay less."""
        self._rounds += 1
        share = settings.CHECKING_SHARE * min(math.sqrt(settings.YOUNG_TREE / self._rounds), 1)
        self._credit += share * settings.ROUND * entries

    def allows(self) -> bool:
        return self._checked < settings.FIRST_POINTS or self._credit > 0

    def spend(self, x: Floats) -> None:
        self._checked += 1
        if self._checked > settings.FIRST_POINTS:
            self._credit -= float(self._entries @ (x > 0)) + 20 * self._rows
