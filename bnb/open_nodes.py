"""The nodes that wait for their turn."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from bnb.node import Node

Key: TypeAlias = Callable[[Node], Any]

_MOST_HEAPS = 4


def by_bound(node: Node) -> float:
    return node.bound


class OpenNodes:
    """A set of nodes that finds its lowest, by any key, in logarithmic time."""

    def __init__(self) -> None:
        self._nodes: dict[int, Node] = {}
        self._heaps: dict[Key, list[tuple[Any, int]]] = {}
        self._latest: tuple[Node, ...] = ()

    def __len__(self) -> int:
        return len(self._nodes)

    def __iter__(self) -> Iterator[Node]:
        return iter(self._nodes.values())

    def __contains__(self, node: object) -> bool:
        return isinstance(node, Node) and self._nodes.get(node.id) is node

    @property
    def latest(self) -> list[Node]:
        """The children of the last branch that are still open, most promising first."""
        return [node for node in self._latest if node in self]

    def lowest(self, key: Key) -> Node:
        """The node with the lowest key; of equals, the oldest.

        A heap is kept for each key function, so pass the same one each time, and let it depend
        on the node alone.
        """
        heap = self._heaps.pop(key, None)
        if heap is None or len(heap) > 2 * len(self) + 64:
            heap = [(key(node), node.id) for node in self]
            heapq.heapify(heap)
        self._heaps[key] = heap
        if len(self._heaps) > _MOST_HEAPS:
            del self._heaps[next(iter(self._heaps))]
        while heap[0][1] not in self._nodes:
            heapq.heappop(heap)
        return self._nodes[heap[0][1]]

    def checked(self, choice: object) -> Node:
        """A selector's answer, once it is known to be an open node."""
        if not isinstance(choice, Node):
            raise TypeError(f"it gave {choice!r:.80}, not a Node")
        if choice not in self:
            raise ValueError(f"node {choice.id} is not open")
        return choice

    def add(self, *nodes: Node) -> None:
        self._latest = nodes
        for node in nodes:
            self._nodes[node.id] = node
            for key, heap in self._heaps.items():
                heapq.heappush(heap, (key(node), node.id))

    def readmit(self, nodes: Iterable[Node]) -> None:
        """Take back nodes that were removed. Their keys may have changed meanwhile."""
        self._heaps.clear()
        self.add(*nodes)

    def remove(self, node: Node) -> None:
        del self._nodes[node.id]
