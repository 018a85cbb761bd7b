"""The built-in propagators, and running all propagators on a node until nothing more follows."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import FREE, OFF, ON, Fixings, Floats, Ints, check_binary, count
from beamtree.bnb.bounder import Relaxation, Space
from beamtree.bnb.cut_pool import LocalCut
from beamtree.bnb.events import ROWS, Fate
from beamtree.bnb.groups import Groups
from beamtree.bnb.plugins.api import Bound, Fix, NodeView, Propagator, Prune, ViewMaker
from beamtree.bnb.plugins.calls import Guard, expect, guarded
from beamtree.bnb.rows import TOLERANCE, Cut, Row, inequalities
from beamtree.bnb.state import State
from beamtree.bnb.tree import Fixing, Node


class FixAll(NamedTuple):
    """Many a `Fix` with one value, at once. `bound` is the least of their bounds."""

    binaries: Ints
    value: int
    bound: float = math.inf


class Raise(NamedTuple):
    """A plug-in's bound, with its least value in the node."""

    bound: float
    given: Bound


Steps = Sequence[FixAll | Prune | Raise]


def implications(rows: tuple[Row, ...], fixed: Fixings) -> Sequence[FixAll | Prune]:
    """What rows on y force, given the fixings."""
    least, sizes, limits = _tables(rows, len(fixed))
    # Index -1 is FREE: each binary adds the least that it still can to each row.
    slack = limits - np.add.reduce(least[fixed, _positions(len(fixed))])
    tight = (slack < sizes).nonzero()[0]
    if not len(tight):
        return ()
    slack = slack[tight]
    if slack.min() < 0:
        return [Prune()]
    free = (fixed == FREE).nonzero()[0]
    terms = least[ON][free][:, tight]
    forced = free[(terms < -slack).any(axis=1)], free[(terms > slack).any(axis=1)]
    return [FixAll(at, value) for at, value in zip(forced, (ON, OFF), strict=True) if len(at)]


@lru_cache(maxsize=64)
def _tables(rows: tuple[Row, ...], size: int) -> tuple[Floats, Floats, Floats]:
    """At [state, binary, row], its least part of the row; each row's largest entry; the limits."""
    matrix, limits = inequalities(rows, size, in_units=True)
    least = np.stack([np.zeros_like(matrix.T), matrix.T, np.minimum(matrix.T, 0)])
    return least, np.abs(matrix).max(axis=1, initial=0), limits + TOLERANCE


_positions = cache(np.arange)


def tightened(rows: tuple[Row, ...], fixed: Fixings) -> Fixings | None:
    """The fixings with all that the rows force, or None if the rows cannot hold."""
    fixed = fixed.copy()
    while steps := implications(rows, fixed):
        for step in steps:
            if isinstance(step, Prune):
                return None
            fixed[step.binaries] = step.value
    return fixed


class RowPropagator:
    """Enforces rows on y by fixing and pruning alone."""

    def __init__(self, rows: Iterable[Row], name: str, valid: bool = True) -> None:
        self.rows = tuple(rows)
        self.name = name
        self.valid = valid

    def __call__(self, node: NodeView | Node) -> Any:
        return implications(self.rows, node.fixed)


class ReducedCostFixing:
    """Fix a binary when its other value lifts the bound to the cutoff."""

    name = "reduced-cost"
    after_bounding = True

    def __call__(self, node: NodeView) -> Any:
        return _by_bounds(node.bound_if, node)


def _by_bounds(bound_if: Floats, node: NodeView) -> list[FixAll]:
    values, at = ((bound_if >= node.cutoff) & (node.fixed == FREE)).nonzero()
    if not len(at):
        return []
    if values.item(0) == ON:  # they come in order, and mostly none is OFF
        return [FixAll(at, OFF, min(bound_if[ON].take(at).tolist()))]
    least = float(bound_if[values, at].min())
    return [FixAll(at[values == OFF], ON, least), FixAll(at[values == ON], OFF, least)]


class _RowsInForce:
    """The space's rows, the active cuts, and the node's own rows and counts."""

    name = ROWS

    def __init__(self, space: Space, state: State) -> None:
        # A limit on the number of binaries is mostly the only row, and counting is far quicker.
        self._most = space.groups.counts.item(0)
        self._rows = tuple(row for row in space.rows if row not in space.count_rows)
        self._state = state

    def __call__(self, node: NodeView | Node) -> Any:
        """It sees a view only of a whole plan, which no branch limits."""
        fixed, on = node.fixed, count(node.fixed, ON)
        if on > self._most:
            return [Prune()]
        groups = node.groups if on and isinstance(node, Node) else None
        if groups and (steps := _by_counts(groups, fixed)):
            return steps
        if on == self._most and count(fixed, FREE):
            return [FixAll((fixed == FREE).nonzero()[0], OFF)]
        rows = self._rows + self._state.cuts.active_on_y
        if node.rows:
            rows += tuple(row for row in node.rows if not row.is_on_x)
        return implications(rows, fixed) if rows else ()


def _by_counts(groups: Groups, fixed: Fixings) -> Steps:
    room = groups.room(fixed)
    if room.min() < 0:
        return [Prune()]
    crowded_out = ((room.take(groups.label) == 0) & (fixed == FREE)).nonzero()[0]
    return [FixAll(crowded_out, OFF)] if len(crowded_out) else ()


_BUILT_IN = RowPropagator, ReducedCostFixing, _RowsInForce


class Closure(NamedTuple):
    """Why a node needs no more search."""

    fate: Fate
    reason: str
    bound: float


class _Rule(NamedTuple):
    """A propagator, with what would be slow to look up at each call."""

    guard: Guard
    is_built_in: bool
    is_valid: bool


class Propagation:
    def __init__(
        self, space: Space, state: State, propagators: Sequence[Propagator[Any]], view: ViewMaker
    ) -> None:
        self._space = space
        self._view = view
        self._state = state
        self._before: list[_Rule] = []
        self._after: list[_Rule] = []
        everyone = *propagators, _RowsInForce(space, state)
        for guard in guarded(everyone, "propagator", state.statistics):
            plugin, is_built_in = guard.plugin, type(guard.plugin) in _BUILT_IN
            rule = _Rule(guard, is_built_in, bool(getattr(plugin, "valid", True)))
            (self._after if getattr(plugin, "after_bounding", False) else self._before).append(rule)
        self._needs_views = not all(rule.is_built_in for rule in self._before)
        self._see_pruned = [
            rule
            for rule in (*self._before, *self._after)
            if getattr(rule.guard.plugin, "sees_pruned", False)
        ]
        self._judges = [*self._before, *(rule for rule in self._after if not rule.is_built_in)]
        self._changeable = [r for r in self._judges if not (r.is_built_in or r.is_valid)]

    def before_bounding(self, node: Node, view: NodeView | None = None) -> Closure | None:
        """Run those that need no relaxation, in turns, until none has more to say."""
        settled, turn, rules = 0, 0, self._before
        view = view or (self._view(node, None) if self._needs_views else None)
        while settled < len(rules):
            fixings, rule = len(node.fixings), rules[turn % len(rules)]
            # The built-in ones change nothing, so they are spared a view of the node.
            steps = self._ask(rule, node if rule.is_built_in or not view else view)
            if steps and (closure := self._apply(rule, steps, node)):
                return closure
            settled = settled + 1 if len(node.fixings) == fixings else 0
            turn += 1
        return None

    def after_bounding(self, node: Node, view: NodeView) -> Closure | None:
        fixings = len(node.fixings)
        for rule in self._after:
            if (steps := self._ask(rule, view)) and (closure := self._apply(rule, steps, node)):
                return closure
        return self.before_bounding(node, view) if len(node.fixings) > fixings else None

    def show_pruned(self, node: Node, relaxation: Relaxation) -> None:
        """To those that have asked to see such nodes. Only their bounds are of use now."""
        for rule in self._see_pruned:
            for step in self._ask(rule, self._view(node, relaxation)):
                if isinstance(step, Raise):
                    self._raise(rule, step._replace(bound=-math.inf), node)

    def objection(self, complete: NodeView, is_solved: bool) -> Closure | None:
        """Why a node with no free binary is ruled out. If it `is_solved`, all have their say."""
        return self._objection(self._judges if is_solved else self._before, complete)

    def second_thoughts(self, complete: NodeView) -> Closure | None:
        """Why a user's heuristic propagator now rules out a solution that it once let pass."""
        return self._objection(self._changeable, complete)

    def doubts(self, complete: NodeView) -> Closure | None:
        """The same of a user's valid propagator, which should rule out no feasible solution."""
        rules = [rule for rule in self._judges if rule.is_valid and not rule.is_built_in]
        return self._objection(rules, complete)

    def _objection(self, rules: Sequence[_Rule], complete: NodeView) -> Closure | None:
        for rule in rules:
            for step in self._ask(rule, complete):
                if isinstance(step, Raise):  # if it reaches the cutoff, a Prune follows
                    continue
                if isinstance(step, Prune) or (complete.fixed[step.binaries] != step.value).any():
                    fate = Fate.EXCLUDED if math.isinf(step.bound) else self._fate(rule, step.bound)
                    return Closure(fate, rule.guard.name, step.bound)
        return None

    def _ask(self, rule: _Rule, view: NodeView | Node) -> Steps:
        read: Any = tuple if rule.is_built_in else partial(self._checked, view)
        steps: Steps = rule.guard.call(view, view.id, read)
        if steps and not rule.is_valid:
            self._state.restrictions.add(rule.guard.name)
        return steps

    def _apply(self, rule: _Rule, steps: Steps, node: Node) -> Closure | None:
        guard, fixed = rule.guard, node.fixed
        if node.id == 1 and rule in self._changeable:
            self._keep_as_rules(steps, node, guard.name)
        for step in steps:
            if isinstance(step, Raise):
                self._raise(rule, step, node)
                continue
            if isinstance(step, Prune) or count(now := fixed.take(step.binaries), 1 - step.value):
                guard.statistics.prunings += 1
                return Closure(self._fate(rule, step.bound), guard.name, step.bound)
            made = step.binaries[now == FREE] if count(now, step.value) else step.binaries
            if len(made):
                fixed.put(made, step.value)
                self._state.discard(step.bound)
                node.fixings += tuple(
                    _fixings(len(fixed), step.value, guard.name).take(made).tolist()
                )
                guard.statistics.fixings += len(made)
        return None

    def _raise(self, rule: _Rule, step: Raise, node: Node) -> None:
        if step.bound > node.bound:
            node.bound, node.bound_source = step.bound, rule.guard.name
        if step.given.per_beam is not None and not step.given.local:
            self._view(node, None).share_bound(step.given, rule.guard.name)

    def _keep_as_rules(self, steps: Steps, root: Node, source: str) -> None:
        """What a heuristic fixes at the root holds for all plans, even if it says so but once."""
        for step in steps:
            if isinstance(step, FixAll) and math.isinf(step.bound):
                terms = dict.fromkeys(step.binaries.tolist(), 1.0)
                total = step.value * len(terms)
                cut = Cut(terms, lower=total, upper=total, valid=False, local=True, name=source)
                self._state.cuts.add_local(LocalCut.within(cut, root), source)

    def _fate(self, rule: _Rule, bound: float) -> Fate:
        if not rule.is_valid:
            return Fate.EXCLUDED
        return Fate.PRUNED if bound < self._space.ceiling else Fate.INFEASIBLE

    def _checked(self, node: Any, answer: Iterable[object] | None) -> Steps:
        """A user's answer, with its fixings gathered by value and by whether they have a bound."""
        cutoff, size = self._state.incumbents.cutoff, self._space.size
        prunings: list[Prune] = []
        by_bounds: list[FixAll | Prune | Raise] = []
        groups: dict[tuple[int, bool], dict[int, float]] = {}
        for item in () if answer is None else answer:
            if isinstance(item, Bound):
                least, bound_if = item.at(node)
                by_bounds.append(Raise(least, item))
                by_bounds += [Prune(least)] if least >= cutoff else _by_bounds(bound_if, node)
                continue
            step = item if isinstance(item, Prune) else expect(item, Fix)
            if not step.bound >= cutoff:
                raise ValueError(f"a bound of {step.bound} does not reach the cutoff")
            if isinstance(step, Prune):
                prunings.append(step)
                continue
            check_binary(binary := operator.index(step.binary), size)
            if step.value not in (OFF, ON):
                raise ValueError(f"y[{binary}] cannot be fixed to {step.value}")
            groups.setdefault((int(step.value), math.isinf(step.bound)), {})[binary] = step.bound
        fixings = [
            FixAll(np.fromiter(bounds, np.intp), value, float(min(bounds.values())))
            for (value, _), bounds in groups.items()
        ]
        return [*by_bounds, *fixings, *prunings]


@lru_cache(maxsize=64)
def _fixings(size: int, value: int, reason: str) -> NDArray[np.object_]:
    """One for each binary. All nodes share them, which saves time and memory."""
    return np.fromiter((Fixing(binary, value, reason) for binary in range(size)), object, size)
