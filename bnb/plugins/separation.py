"""Runs separators on a point, files the cuts that they find, and notes which of them bind."""

from collections.abc import Callable, Iterable, Sequence
from itertools import filterfalse
from typing import Any

from beamtree.bnb.bounder import Relaxation, Space
from beamtree.bnb.cut_pool import TIGHT, LocalCut, breaks
from beamtree.bnb.events import CutAdded, Event
from beamtree.bnb.limits import Clock
from beamtree.bnb.plugins.api import NodeView, Separator
from beamtree.bnb.plugins.calls import expect, guarded
from beamtree.bnb.rows import Cut, Row, signatures
from beamtree.bnb.state import State
from beamtree.bnb.tree import Node


class Separation:
    def __init__(
        self,
        space: Space,
        state: State,
        separators: Sequence[Separator[Any]],
        clock: Clock,
        emit: Callable[[Event], None],
    ) -> None:
        self._space = space
        self._state = state
        state.cuts.unit_of = space.unit_of
        self._guards = guarded(separators, "separator", state.statistics)
        self._clock = clock
        self._emit = emit

    @property
    def is_in_use(self) -> bool:
        """Whether there is any separator, or any cut that one has left."""
        return bool(self._guards or self._state.cuts)

    def ask(self, node: Node, view: NodeView, turn: int = 0) -> list[Cut]:
        """Call the separators, in the round `turn`, and file their cuts. Gives all of those."""
        given = []
        for guard in self._guards:
            for cut in guard.call(view, node.id, self._checked):
                given.append(cut)
                if self._file(cut, node, guard.name):
                    violation = cut.violation(view.y, view.x)
                    now = self._clock.elapsed
                    self.announce(CutAdded(now, cut, guard.name, node.id, turn, violation))
        return given

    def announce(self, added: CutAdded) -> None:
        """Count a cut that has been filed, and tell the observers."""
        state, row = self._state, self._state.statistics.plugins[added.source]
        row.cuts += 1
        row.violation = max(row.violation, added.violation or 0.0)
        state.cuts.never_binding[added.cut.signature()] = added.source
        if not added.cut.valid:
            state.restrictions.add(added.source)
        self._emit(added)

    def cuts_off(
        self, node: Node, view: NodeView, imposed: tuple[Row, ...], binding: list[Row] | None
    ) -> bool:
        """Age the cuts. True if the point violates one beyond those `imposed` on its relaxation."""
        y, x = view.y, view.x
        suspects = *self._state.cuts.review(y, x, binding), *node.rows
        new = filterfalse(set(imposed).__contains__, suspects)
        return any(breaks(row, y, x, self._space.unit_of) for row in new)

    def _file(self, cut: Cut, node: Node, source: str) -> bool:
        if not cut.local:
            return self._state.cuts.add(cut, source)
        if not cut.valid:
            self._state.cuts.add_local(LocalCut.within(cut, node), source)
        if cut.signature() in signatures(node.rows):
            return False
        node.rows += (cut,)
        return True

    def _checked(self, answer: Iterable[object] | None) -> list[Cut]:
        cuts = [expect(item, Cut) for item in (() if answer is None else answer)]
        for cut in cuts:
            cut.check_indices(self._space.size, self._space.continuous)
        return cuts


def binding_rows(rows: tuple[Row, ...], relaxation: Relaxation) -> list[Row] | None:
    """Those of a task's rows that have a multiplier, or else are tight. None if it cannot say."""
    if relaxation.row_duals is not None:
        return [rows[k] for k in relaxation.row_duals.nonzero()[0].tolist()]
    y, x = relaxation.y, relaxation.x
    if y is None or x is None:
        return None
    return [row for row in rows if row.scaled_violation(y, x) > -TIGHT]


def without_idle(rows: tuple[Row, ...], binding: Iterable[Row]) -> tuple[Row, ...]:
    """A node's rows for its children: without the valid local cuts on x that do not bind."""
    kept = set(binding)
    return tuple(
        row
        for row in rows
        if row in kept or not (isinstance(row, Cut) and row.valid and row.is_on_x)
    )
