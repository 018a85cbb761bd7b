"""The built-in propagators, and running all propagators on a node until nothing more follows."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from bnb.arrays import FREE, OFF, ON, Fixings, Floats, check_binary
from bnb.bounder import Space
from bnb.events import ROWS, Fate
from bnb.plugins.api import Fix, NodeView, Propagator, Prune
from bnb.plugins.calls import Guard, expect, guarded
from bnb.rows import TOLERANCE, Row, inequalities
from bnb.state import State
from bnb.tree import Fixing, Node


def implications(rows: tuple[Row, ...], fixed: Fixings) -> list[Fix | Prune]:
    """What rows on y force, given the fixings."""
    least, sizes, limits = _tables(rows, len(fixed))
    # Index -1 is FREE: each binary adds the least that it still can to each row.
    slack = limits - np.add.reduce(least[fixed, _positions(len(fixed))])
    if not (slack < sizes).any():
        return []
    if slack.min() < 0:
        return [Prune()]
    forced = (slack < np.abs(least[ON])) & (fixed == FREE)[:, None]
    binary, row = forced.nonzero()
    values = np.where(least[ON, binary, row] > 0, OFF, ON)
    return list(map(_fix, binary.tolist(), values.tolist()))


@lru_cache(maxsize=64)
def _tables(rows: tuple[Row, ...], size: int) -> tuple[Floats, Floats, Floats]:
    """At [state, binary, row], its least part of the row; each row's largest entry; the limits."""
    matrix, limits = inequalities(rows, size, in_units=True)
    least = np.stack([np.zeros_like(matrix.T), matrix.T, np.minimum(matrix.T, 0)])
    return least, np.abs(matrix).max(axis=1, initial=0), limits + TOLERANCE


_positions = cache(np.arange)
_fix = cache(Fix)  # a leaf fixes most binaries, and making each Fix anew would show


def tightened(rows: tuple[Row, ...], fixed: Fixings) -> Fixings | None:
    """The fixings with all that the rows force, or None if the rows cannot hold."""
    fixed = fixed.copy()
    while steps := implications(rows, fixed):
        for step in steps:
            if isinstance(step, Prune):
                return None
            fixed[step.binary] = step.value
    return fixed


class RowPropagator:
    """Enforces rows on y by fixing and pruning alone."""

    def __init__(self, rows: Iterable[Row], name: str, valid: bool = True) -> None:
        self.rows = tuple(rows)
        self.name = name
        self.valid = valid

    def __call__(self, node: NodeView) -> list[Fix | Prune]:
        return implications(self.rows, node.fixed)


class ReducedCostFixing:
    """Fix a binary when its other value lifts the bound to the cutoff."""

    name = "reduced-cost"
    after_bounding = True

    def __call__(self, node: NodeView) -> Iterator[Fix]:
        bounds = node.bound_if
        values, binaries = ((bounds >= node.cutoff) & (node.fixed == FREE)).nonzero()
        for value, binary in zip(values.tolist(), binaries.tolist(), strict=True):
            yield Fix(binary, 1 - value, float(bounds[value, binary]))


_fixing = cache(Fixing)  # shared by all nodes, which saves time and memory


class Verdict(NamedTuple):
    """Why a node needs no more search."""

    fate: Fate
    reason: str
    bound: float


class _RowsInForce:
    name = ROWS

    def __init__(self, space: Space, state: State) -> None:
        self._rows, self._state = space.rows, state

    def __call__(self, node: NodeView) -> list[Fix | Prune]:
        return implications(self._rows + self._state.cuts.active + node.rows, node.fixed)


class Propagation:
    def __init__(self, space: Space, state: State, propagators: Sequence[Propagator[Any]]) -> None:
        self._space = space
        self._state = state
        everyone = *propagators, _RowsInForce(space, state)
        guards = guarded(everyone, "propagator", state.statistics)
        self._after = [guard for guard in guards if getattr(guard.plugin, "after_bounding", False)]
        self._before = [guard for guard in guards if guard not in self._after]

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
        fixed = complete.fixed.tolist()
        return any(
            isinstance(step, Prune) or fixed[step.binary] != step.value
            for guard in self._before
            for step in self._ask(guard, complete)
        )

    def _ask(self, guard: Guard, view: NodeView) -> list[Fix | Prune]:
        steps = guard.call(view, view.id, self._checked)
        if steps and not _is_valid(guard):
            self._state.restrictions.add(guard.name)
        return steps

    def _apply(self, guard: Guard, node: Node, view: NodeView) -> Verdict | None:
        if not (steps := self._ask(guard, view)):
            return None
        made, verdict, fixed = [], None, node.fixed.tolist()
        for step in steps:
            if isinstance(step, Prune) or fixed[step.binary] == 1 - step.value:
                guard.statistics.prunings += 1
                verdict = Verdict(self._fate(guard, step.bound), guard.name, step.bound)
                break
            if fixed[step.binary] == FREE:
                fixed[step.binary] = value = int(step.value)
                self._state.discard(step.bound)
                made.append(_fixing(int(step.binary), value, guard.name))
        node.fixed[:] = fixed
        node.fixings += tuple(made)
        guard.statistics.fixings += len(made)
        return verdict

    def _fate(self, guard: Guard, bound: float) -> Fate:
        if not _is_valid(guard):
            return Fate.EXCLUDED
        return Fate.PRUNED if bound < self._space.ceiling else Fate.INFEASIBLE

    def _checked(self, answer: Iterable[object] | None) -> list[Fix | Prune]:
        cutoff, size = self._state.incumbents.cutoff, self._space.size
        steps = [
            item if isinstance(item, (Fix, Prune)) else expect(item, Fix)
            for item in (() if answer is None else answer)
        ]
        for step in steps:
            if not step.bound >= cutoff:
                raise ValueError(f"a bound of {step.bound} does not reach the cutoff")
            if isinstance(step, Fix):
                check_binary(operator.index(step.binary), size)
                if step.value not in (OFF, ON):
                    raise ValueError(f"y[{step.binary}] cannot be fixed to {step.value}")
        return steps


def _is_valid(guard: Guard) -> bool:
    return bool(getattr(guard.plugin, "valid", True))
