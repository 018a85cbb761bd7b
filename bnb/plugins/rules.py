"""Holds solutions against the rules in force: rows, heuristic cuts and propagators.

A rule may come at any moment, even after a solution that breaks it. That one is then withdrawn.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, ON, Floats
from beamtree.bnb.bounder import Relaxation, Solution, Space
from beamtree.bnb.cut_pool import CutPool, LocalCut, breaks
from beamtree.bnb.events import Fate
from beamtree.bnb.plugins.api import NodeView, ViewMaker
from beamtree.bnb.plugins.propagation import Closure, Propagation
from beamtree.bnb.plugins.separation import Separation
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.state import State
from beamtree.bnb.tree import Node

_NOTHING_HOLDS = Cut(lower=1, valid=False, local=True)


def complete_node(space: Space, selected: Sequence[int]) -> Node | None:
    """The node with just these on, and what the root has on. None if the root forbids it."""
    fixed, at = np.maximum(space.fixed, np.int8(OFF)), list(selected)
    fixed[at] = ON
    return Node(0, fixed, bound=space.lowest) if space.fixed[at].all() else None


def indicator(binaries: Sequence[int], size: int) -> Floats:
    y = np.zeros(size)
    y[list(binaries)] = 1
    return y


def broken_rule(solution: Solution, cuts: CutPool, size: int) -> Cut | LocalCut | None:
    """A heuristic cut, global or local, that rules it out."""
    y = indicator(solution.binaries, size)
    return cuts.broken_by(y, solution.x) or cuts.local_broken_by(y, solution.x)


class Rules:
    """`view` shows a node as usual, and `second_view` shows it with no cutoff."""

    def __init__(
        self,
        space: Space,
        state: State,
        propagation: Propagation,
        separation: Separation,
        view: ViewMaker,
        second_view: Callable[[Node, Relaxation, Solution], NodeView],
    ) -> None:
        self._space, self._state = space, state
        self._propagation, self._separation = propagation, separation
        self._view, self._second_view = view, second_view
        self._required = set((space.fixed == ON).nonzero()[0].tolist())

    def allow(self, selected: Sequence[int]) -> bool:
        """Whether the rules that need no x let just these be on."""
        if (node := complete_node(self._space, selected)) is None:
            return False
        cuts = self._state.cuts
        if cuts.local and cuts.local_broken_by(node.fixed.astype(float), None):
            return False
        return not self._propagation.objection(self._view(node, None), is_solved=False)

    def objection(self, solution: Solution, relaxation: Relaxation) -> Closure | None:
        """Why a row or a propagator rules out the solution of this relaxation."""
        node, point = self._solved(solution.selected, solution, relaxation)
        closure = self._propagation.objection(self._view(node, point), is_solved=True)
        if not closure and self._state.statistics.restarts and not self._state.incumbents.best:
            # A rule that waited for an incumbent before must not cause one restart after another.
            closure = self._propagation.second_thoughts(self._second_view(node, point, solution))
        return closure

    def with_idle(self, solution: Solution, relaxation: Relaxation) -> Solution:
        """The solution, knowing which of its unused binaries the rules need at 1."""
        least = self._required.union(solution.used)
        shown = set(solution.selected)
        if shown != least and self._holds_on(least, solution, relaxation):
            shown = least
        for binary in sorted(shown - least) if len(shown - least) > 1 else ():
            if self._holds_on(shown - {binary}, solution, relaxation):
                shown.remove(binary)
        return replace(solution, idle=tuple(sorted(shown.difference(solution.used))))

    def may_gain_by_dropping(self, solution: Solution) -> bool:
        """Whether a rule on x counts a binary that the solution was solved with, and has dropped.

        Another x may then be better on the binaries that are left.
        """
        if not (dropped := set(solution.selected) - set(solution.binaries)):
            return False
        return bool(self._state.cuts.local) or any(row.x for row in self._rows_with(dropped))

    def ask_again(self, separators: bool = True) -> None:
        """Show the kept solutions to the plug-ins, and file what these now hold against them."""
        for solution in self._state.incumbents.solutions:
            no_duals = Relaxation(-math.inf, duals=(np.zeros(0, np.intp), np.zeros(0)), exact=True)
            node, point = self._solved(solution.binaries, solution, no_duals)
            view = self._second_view(node, point, solution)
            if separators:
                self._separation.ask(node, view)
            closure = self._propagation.second_thoughts(view)
            if closure and closure.fate is Fate.EXCLUDED and math.isinf(closure.bound):
                ban = LocalCut.within(_NOTHING_HOLDS, node)
                self._state.cuts.add_local(ban, closure.reason)
            elif (closure := self._propagation.doubts(view)) and math.isinf(closure.bound):
                claim = LocalCut.within(replace(_NOTHING_HOLDS, valid=True), node)
                self._state.cuts.fresh.append((closure.reason, claim))

    def broken_by_incumbents(self) -> list[tuple[Solution, str, Cut]]:
        """Each kept solution that breaks a cut filed since the last call, with the cut's source."""
        fresh, self._state.cuts.fresh = self._state.cuts.fresh, []
        broken, unit_of = [], self._space.unit_of
        for solution in self._state.incumbents.solutions:
            y, x = indicator(solution.binaries, self._space.size), solution.x
            for source, rule in fresh:
                if isinstance(rule, Cut):
                    broken += [(solution, source, rule)] if breaks(rule, y, x, unit_of) else []
                elif rule.rules_out(frozenset(solution.binaries), y, x, unit_of):
                    broken.append((solution, source, rule.cut))
        return broken

    def _holds_on(self, fewer: set[int], solution: Solution, relaxation: Relaxation) -> bool:
        """Whether the solution's x keeps every rule with only these of its binaries on."""
        node, point = self._solved(sorted(fewer), solution, relaxation)
        y, x, cuts = node.fixed.astype(float), solution.x, self._state.cuts
        rows = self._rows_with(set(solution.selected) - fewer)
        if any(breaks(row, y, x, cuts.unit_of) for row in rows) or cuts.local_broken_by(y, x):
            return False
        view = self._view(node, point)
        if self._propagation.objection(view, is_solved=True):
            return False
        return not any(breaks(cut, y, x, cuts.unit_of) for cut in self._separation.ask(node, view))

    def _rows_with(self, binaries: set[int]) -> Iterator[Row]:
        """The mixed rows and the cuts that have a term in one of these."""
        rows = *self._space.mixed_rows, *self._state.cuts.cuts
        return (row for row in rows if binaries & row.y.keys())

    def _solved(
        self, selected: Sequence[int], solution: Solution, relaxation: Relaxation
    ) -> tuple[Node, Relaxation]:
        """The node with just these on, and the solution's x as its relaxation."""
        fixed = np.where(self._space.fixed == FREE, OFF, self._space.fixed).astype(np.int8)
        fixed[list(selected)] = ON
        point = replace(relaxation, y=fixed.astype(float), x=solution.x, bound_if=None)
        return Node(0, fixed, bound=self._space.lowest), point
