"""Sets of binaries that heuristics propose, waiting to be solved."""

import operator
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from bnb.arrays import check_binary
from bnb.bounder import Space
from bnb.plugins.api import Heuristic, NodeView
from bnb.plugins.calls import guarded
from bnb.plugins.rules import complete_node
from bnb.statistics import Statistics
from bnb.tree import Node


class Candidates:
    def __init__(
        self,
        space: Space,
        statistics: Statistics,
        heuristics: Sequence[Heuristic[Any]],
        allows: Callable[[Sequence[int]], bool],
    ) -> None:
        self._space = space
        self._guards = guarded(heuristics, "heuristic", statistics)
        self._allows = allows
        self._seen: set[tuple[int, ...]] = set()
        self.waiting: deque[tuple[Node, str, int]] = deque()  # with who proposed it, and where

    def forget(self) -> None:
        """After a restart, a set that was no better than the incumbent may be."""
        self._seen.clear()
        self.waiting.clear()

    def gather(self, node: Node, view: NodeView) -> None:
        for guard in self._guards:
            for selected in guard.call(view, node.id, self._checked):
                self.propose(selected, guard.name, node)

    def propose(self, selected: tuple[int, ...], source: str, near: Node | None = None) -> None:
        if selected in self._seen:
            return
        self._seen.add(selected)
        node = complete_node(self._space, selected)
        if node and self._allows(selected):
            node.warm = near.warm if near else None
            self.waiting.append((node, source, near.id if near else 0))

    def _checked(self, answer: Iterable[Iterable[int]] | None) -> list[tuple[int, ...]]:
        sets = []
        for selected in () if answer is None else answer:
            sets.append(tuple(sorted(set(map(operator.index, selected)))))
            for index in sets[-1]:
                check_binary(index, self._space.size)
        return sets
