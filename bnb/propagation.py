"""Runs propagators on a node until nothing more follows."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from bnb.arrays import FREE, OFF, ON
from bnb.bounder import Space
from bnb.events import Fate
from bnb.guard import Guard, expect
from bnb.node import Fixing, Node
from bnb.plugins import Fix, Propagator, Prune
from bnb.propagators import implications
from bnb.state import State
from bnb.view import NodeView


class Verdict(NamedTuple):
    """Why a node needs no more search."""

    fate: Fate
    reason: str
    bound: float


class Propagation:
    def __init__(self, space: Space, state: State, propagators: Sequence[Propagator[Any]]) -> None:
        self._space = space
        self._state = state
        self._after = [
            Guard(propagator, "propagator", state.statistics)
            for propagator in propagators
            if getattr(propagator, "after_bounding", False)
        ]
        self._before = [
            Guard(propagator, "propagator", state.statistics)
            for propagator in (*propagators, self._rows)
            if not getattr(propagator, "after_bounding", False)
        ]

    def before_bounding(self, node: Node, view: NodeView) -> Verdict | None:
        settled, turn = 0, 0
        while settled < len(self._before):
            fixings = len(node.fixings)
            if verdict := self._apply(self._before[turn % len(self._before)], node, view):
                return verdict
            settled = settled + 1 if len(node.fixings) == fixings else 0
            turn += 1
        return None

    def after_bounding(self, node: Node, view: NodeView) -> Verdict | None:
        fixings = len(node.fixings)
        for guard in self._after:
            if verdict := self._apply(guard, node, view):
                return verdict
        return self.before_bounding(node, view) if len(node.fixings) > fixings else None

    def objects_to(self, complete: NodeView) -> bool:
        """Whether any propagator rules out a node with no free binary."""
        fixed = complete.fixed
        return any(
            isinstance(step, Prune) or fixed[step.binary] != step.value
            for guard in self._before
            for step in self._ask(guard, complete)
        )

    @property
    def _rows(self) -> Callable[[NodeView], list[Fix | Prune]]:
        def rows(node: NodeView) -> list[Fix | Prune]:
            return implications(self._space.rows + self._state.cuts.active + node.rows, node.fixed)

        return rows

    def _ask(self, guard: Guard, view: NodeView) -> list[Fix | Prune]:
        steps = guard.call(view, view.id, self._checked)
        if steps and not _is_valid(guard):
            self._state.restrictions.add(guard.name)
        return steps

    def _apply(self, guard: Guard, node: Node, view: NodeView) -> Verdict | None:
        made, verdict = [], None
        for step in self._ask(guard, view):
            if isinstance(step, Prune) or node.fixed[step.binary] == 1 - step.value:
                guard.statistics.prunings += 1
                verdict = Verdict(self._fate(guard, step.bound), guard.name, step.bound)
                break
            if node.fixed[step.binary] == FREE:
                node.fixed[step.binary] = step.value
                self._state.discard(step.bound)
                made.append(Fixing(step.binary, step.value, guard.name))
        node.fixings += tuple(made)
        guard.statistics.fixings += len(made)
        return verdict

    def _fate(self, guard: Guard, bound: float) -> Fate:
        if not _is_valid(guard):
            return Fate.EXCLUDED
        return Fate.PRUNED if bound < self._space.ceiling else Fate.INFEASIBLE

    def _checked(self, answer: Iterable[object] | None) -> list[Fix | Prune]:
        steps: list[Fix | Prune] = []
        for item in () if answer is None else answer:
            step = item if isinstance(item, Prune) else self._checked_fix(expect(item, Fix))
            if math.isnan(step.bound) or step.bound < self._state.incumbents.cutoff:
                raise ValueError(f"a bound of {step.bound} does not reach the cutoff")
            steps.append(step)
        return steps

    def _checked_fix(self, fix: Fix) -> Fix:
        binary = operator.index(fix.binary)
        if not 0 <= binary < self._space.size:
            raise ValueError(f"there is no y[{binary}]: indices run 0 to {self._space.size - 1}")
        if fix.value not in (OFF, ON):
            raise ValueError(f"y[{binary}] cannot be fixed to {fix.value}")
        return Fix(binary, int(fix.value), fix.bound)


def _is_valid(guard: Guard) -> bool:
    return bool(getattr(guard.plugin, "valid", True))
