"""The tasks that the search's ascent could neither prune nor leave to branching.

Most are complete beam sets whose hot spots the shared rows do not hold. So they first get more
ascent, in groups, on their own columns and rows. Only those that are left are solved exactly, the
most promising first: its plan may well decide the others.

With several workers, a group's ascent runs in one of their threads while the search goes on. Its
result is taken after a fixed number of rounds, so the run stays repeatable.
"""

from concurrent.futures import Future
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, TypeAlias

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, Floats
from beamtree.bnb.bounder import Relaxation, Task, Work
from beamtree.models import settings
from beamtree.models.ascent.batch import Batch, WarmStart
from beamtree.models.ascent.operator import Operator, Operators
from beamtree.models.ascent.progress import NodeProgress
from beamtree.models.ascent.working_set import (
    NO_VIOLATIONS,
    Layout,
    Violations,
    WorkingSet,
)
from beamtree.models.dual_bound import DualBoundPool
from beamtree.models.exact.solvers import exact_solver, keep_in_pool
from beamtree.models.model import PrimalDual
from beamtree.models.numeric.simd import LANES
from beamtree.models.workers import BoundingOptions

Decided: TypeAlias = list[tuple[Task, Relaxation]]


@dataclass(eq=False)
class _Survivor:
    node: NodeProgress
    guess: PrimalDual
    start: WarmStart  # on the shared rows, for its children
    latest: WarmStart
    wants_ascent: bool
    is_hopeful: bool = False  # more iterations alone may prune it, or change its rank
    passed_over: int = 0  # groups that had their ascent while it waited for an exact solve

    @property
    def estimate(self) -> float:
        return max(self.node.estimate, self.node.bound)

    @property
    def rank(self) -> tuple[bool, float]:
        """Complete sets go first, and of those the one that promises the best plan."""
        return not self.node.is_complete, self.estimate


class _Ascent(NamedTuple):
    group: list[_Survivor]  # they stay among those that wait
    running: Future[None]


class Finishing:
    def __init__(self, operators: Operators, pool: DualBoundPool, options: BoundingOptions) -> None:
        self._operators, self._pool, self._options = operators, pool, options
        self._model, self._profile = operators.model, operators.profile
        self._solve = exact_solver(self._model, options, operators.workers)
        self._waiting: list[_Survivor] = []
        self._ascent: _Ascent | None = None
        self._last_exact: tuple[bytes, object] = b"", None
        self._rounds_waited = 0.0
        self._rounds_to_wait: float = self._profile.rounds_before_first_solve

    def add(self, node: NodeProgress, guess: PrimalDual, start: WarmStart) -> None:
        is_hopeful = self._profile.ranks_sets and not node.is_settled(node.estimate)
        self._waiting.append(_Survivor(node, guess, start, start, node.is_complete, is_hopeful))

    def is_due(self, cutoff: float, rounds: float, is_idle: bool) -> bool:
        """Counts `rounds` of the search, and says whether a step should follow them.

        Waiting pays when a better set turns up, whose plan prunes those that wait.
        """
        if not self._waiting:
            return False
        self._rounds_waited += rounds
        if self._ascent:
            has_next_group = len(self._waiting) - len(self._ascent.group) >= LANES
            return is_idle or has_next_group or self._rounds_waited >= settings.ROUNDS_BESIDE_SETS
        if is_idle or self._rounds_waited < self._rounds_to_wait:
            return is_idle
        has_no_plan = cutoff >= self._model.ceiling
        return has_no_plan or self._rounds_waited * len(self._waiting) >= settings.PATIENCE

    def step(self, cutoff: float) -> Decided:
        """One group's ascent, or one exact solve. May raise Stopped."""
        self._rounds_waited = self._rounds_to_wait = 0
        if self._ascent:
            return self._after_ascent(self._ascent, cutoff)
        if pruned := self._take_pruned(cutoff):
            return pruned
        self._waiting.sort(key=lambda each: each.rank)
        ascended = [each for each in self._waiting if not each.wants_ascent]
        if ascended and (ascended[0] is self._waiting[0] or self._goes_first(ascended, cutoff)):
            return [self._solve_exactly(ascended[0], cutoff)]
        for each in ascended:
            each.passed_over += 1
        # With no plan yet none can be pruned, and a group only shows which to solve.
        is_alone = cutoff >= self._model.ceiling and not self._profile.ranks_sets
        group = [each for each in self._waiting if each.wants_ascent][: 1 if is_alone else LANES]
        self._ascent = _Ascent(group, self._begin_ascent(group, cutoff))
        is_beside = self._operators.workers.size > 1 and not (is_alone or self._profile.ranks_sets)
        return [] if is_beside else self._after_ascent(self._ascent, cutoff)

    def _goes_first(self, ascended: list[_Survivor], cutoff: float) -> bool:
        """More ascent raises an estimate, so new sets look better than those that have had theirs.

        A steady stream of them must not keep these waiting for ever.
        """
        passes = self._profile.most_passes
        is_clearly_better = ascended[0].estimate < cutoff - settings.CLEARLY_BETTER * abs(cutoff)
        return is_clearly_better or any(each.passed_over >= passes for each in ascended)

    def _after_ascent(self, ascent: _Ascent, cutoff: float) -> Decided:
        self._ascent, group = None, ascent.group
        ascent.running.result()
        if pruned := self._take_pruned(cutoff):
            return pruned
        chosen = min(group, key=lambda each: each.rank) if self._profile.ranks_sets else group[0]
        return [self._solve_exactly(chosen, cutoff)]

    def _take_pruned(self, cutoff: float) -> Decided:
        pruned = [each for each in self._waiting if each.node.bound >= cutoff]
        self._waiting = [each for each in self._waiting if not each.node.bound >= cutoff]
        return [(each.node.task, each.node.relaxation(each.guess.y)) for each in pruned]

    def _begin_ascent(self, group: list[_Survivor], cutoff: float) -> Future[None]:
        """All that touches the shared rows happens here, in the search's own thread."""
        operators, rows = self._operators, self._operators.rows
        missing = [rows.snapshot.missing_limits(each.guess) for each in group]
        for each, limits in zip(group, missing, strict=True):
            each.wants_ascent = False
            rows.see_missing(*limits)
        use = rows.column_use.copy()
        group, own = _next_stage(rows.snapshot, group, missing, use)
        first = own or (operators.for_sets if group else None)
        return operators.workers.start(self._ascend, first, group, use, cutoff)

    def _ascend(
        self,
        first: Operator | WorkingSet | None,
        group: list[_Survivor],
        use: Floats,
        cutoff: float,
    ) -> None:
        """It begins on an operator, or on a working set for which it has yet to build one."""
        if first is None:
            return
        operators, enough = self._operators, cutoff + settings.ENOUGH_ROWS * abs(cutoff)
        operator = first if isinstance(first, Operator) else operators.for_own_rows(first)
        for stage in range(settings.SET_STAGES):
            operators.workers.clock.check()
            if stage:
                working = operator.working
                missing = [
                    working.missing_limits(each.guess) if each.estimate < enough else NO_VIOLATIONS
                    for each in group
                ]
                group, own = _next_stage(working, group, missing, use)
                operator = operators.for_own_rows(own) if own else operator
            if not group:
                return
            batch = Batch(operator, operators.workers)
            for lane, each in enumerate(group):
                batch.put(
                    lane, each.node.task.fixed, each.node.task.rows, each.latest, each.node.groups
                )
            batch.run(settings.STAGE)
            for lane, each in enumerate(group):
                node, before = each.node, each.node.estimate
                node.take_round(settings.STAGE, batch.bounds[lane], batch.estimates[lane], cutoff)
                node.take_proof(batch.dual_bound(lane))
                each.guess, each.latest = batch.read(lane)
                rise = max(node.estimate - before, node.estimate - node.bound, 0)
                each.is_hopeful = node.estimate + settings.RISING_STAGES * rise >= cutoff
                each.is_hopeful |= self._profile.ranks_sets and not node.is_settled(before)
            group = [each for each in group if each.node.bound < cutoff]

    def _solve_exactly(self, survivor: _Survivor, cutoff: float) -> tuple[Task, Relaxation]:
        self._waiting.remove(survivor)
        node, guess, task = survivor.node, survivor.guess, survivor.node.task
        if self._options.pool and (exact := self._pool.prunes(task.fixed, cutoff, task.groups)):
            exact.y, exact.work = guess.y, Work(node.iterations)
            return task, exact
        key = task.fixed.tobytes()
        if task.exact and key == self._last_exact[0]:  # another round of cuts at one node
            exact = self._solve(replace(task, warm=self._last_exact[1]), None, cutoff)
        else:
            exact = self._solve(task, guess, cutoff)
        if task.exact:
            self._last_exact = key, exact.warm
        keep_in_pool(self._pool, task, exact)
        if exact.bound < node.bound:
            exact.bound, exact.proof, exact.bound_if = node.bound, node.proof, None
        exact.work, exact.warm = exact.work.plus(Work(node.iterations)), survivor.start
        if exact.duals:
            point = None if exact.x is None else PrimalDual(exact.x, guess.y, exact.duals)
            self._operators.rows.see_exact(point, exact.duals)
        is_reweighed = self._operators.rows.has_better_weights
        if is_reweighed or self._operators.rows.is_outdated:
            self._operators.rows.renew(settings.GROWTH, settings.NEW_ROWS, prune=False)
        if exact.solution and (better := exact.solution.objective) < cutoff:
            for each in self._waiting:
                if each.node.is_complete and (is_reweighed or each.node.may_reach(better)):
                    each.wants_ascent = each.is_hopeful = True
        else:
            self._rounds_to_wait = self._profile.rounds_per_pivot * exact.work.pivots
        return task, exact


def _next_stage(
    working: WorkingSet, group: list[_Survivor], missing: list[Violations], column_use: Floats
) -> tuple[list[_Survivor], WorkingSet | None]:
    """Those of a group that go on, given the limits that each misses; and other rows, if needed."""
    lacks_rows = [
        working.lacks_limits(each.guess, len(limits))
        for each, (limits, _) in zip(group, missing, strict=True)
    ]
    goes_on = [lacks or each.is_hopeful for each, lacks in zip(group, lacks_rows, strict=True)]
    group, missing = list(compress(group, goes_on)), list(compress(missing, goes_on))
    if not any(lacks_rows):
        return group, None
    is_open = np.any([each.node.task.fixed != OFF for each in group], axis=0)
    layout = Layout(working.model, np.where(is_open, FREE, OFF).astype(np.int8), column_use)
    return group, working.narrowed(layout, [each.guess for each in group], missing)
