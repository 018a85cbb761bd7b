"""Runs separators on a point, and files the cuts that they find."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from bnb.bounder import Space
from bnb.events import CutAdded, Event
from bnb.limits import Clock
from bnb.plugins.api import NodeView, Separator
from bnb.plugins.calls import expect, guarded
from bnb.rows import TOLERANCE, Cut, Row
from bnb.state import State
from bnb.tree import Node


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
        self._guards = guarded(separators, "separator", state.statistics)
        self._clock = clock
        self._emit = emit

    def cuts_off(self, node: Node, view: NodeView, imposed: tuple[Row, ...]) -> bool:
        """Separate. True if the point violates a cut beyond those `imposed` on its relaxation."""
        if not self._guards and not self._state.cuts.cuts:
            return False
        for guard in self._guards:
            for cut in guard.call(view, node.id, self._checked):
                if self._file(cut, node):
                    guard.statistics.cuts += 1
                    if not cut.valid:
                        self._state.restrictions.add(guard.name)
                    self._emit(CutAdded(self._clock.elapsed, cut, guard.name, node.id))
        y, x, known = view.y, view.x, set(imposed)
        return any(cut not in known for cut in self._state.cuts.review(y, x)) or any(
            row not in known and row.scaled_violation(y, x) > TOLERANCE for row in node.rows
        )

    def _file(self, cut: Cut, node: Node) -> bool:
        if not cut.local:
            return self._state.cuts.add(cut)
        signature = cut.signature()
        if any(row.y == cut.y and row.signature() == signature for row in node.rows):
            return False
        node.rows += (cut,)
        return True

    def _checked(self, answer: Iterable[object] | None) -> list[Cut]:
        cuts = [expect(item, Cut) for item in (() if answer is None else answer)]
        for cut in cuts:
            cut.check_indices(self._space.size, self._space.continuous)
        return cuts
