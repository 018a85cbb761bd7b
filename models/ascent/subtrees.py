"""Subtrees that are bounded in their own space: on an operator that has only their open beams.

Deep in the tree a node has few open beams, so most of the shared operator is wasted on it. An
operator of its own pays only for many nodes, and with full lanes. So a *narrow* node, one with far
fewer open beams than its space, waits for others like it. When enough of them lie within few beams,
they and their descendants become a subtree, in which narrower nodes may do the same. When a subtree
can no longer fill the lanes, what is left of it goes back to the one above.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from beamtree.bnb.arrays import OFF, Fixings, count
from beamtree.cases.arrays import Mask
from beamtree.models import settings
from beamtree.models.ascent.operator import Operator
from beamtree.models.ascent.progress import NodeProgress


class Subtree:
    """Tasks that wait for a lane, all within one set of open beams. The first is the whole tree."""

    def __init__(self, is_open: Mask, parent: "Subtree | None" = None) -> None:
        self.is_open, self.parent = is_open, parent
        self.operator: Operator | None = None
        self.batches = 0  # that work in it, or below it. With none, it is over
        self.rounds = 0  # in it, or below it
        self.ready: deque[NodeProgress] = deque()  # for its own operator
        self.narrow: list[NodeProgress] = []  # the oldest first
        self._narrow_beams = settings.NARROW * np.count_nonzero(is_open)
        # Bytes as one number, to test a node's beams far quicker than NumPy can.
        self._closed = int.from_bytes((~is_open).tobytes())

    @property
    def waiting(self) -> int:
        return len(self.ready) + len(self.narrow)

    def lineage(self) -> Iterator["Subtree"]:
        """Itself, and those above it."""
        subtree: Subtree | None = self
        while subtree:
            yield subtree
            subtree = subtree.parent

    def holding(self, fixed: Fixings) -> "Subtree":
        """The first of its lineage that is still worked on, and has all of these open beams."""
        opened, subtree = int.from_bytes(fixed.tobytes()), self
        while subtree.parent and (opened & subtree._closed or not subtree.batches):
            subtree = subtree.parent
        return subtree

    def add(self, node: NodeProgress) -> None:
        fixed = node.task.fixed
        is_narrow = len(fixed) - count(fixed, OFF) <= self._narrow_beams
        (self.narrow if is_narrow else self.ready).append(node)

    def split_off(self, least: int) -> "Subtree | None":
        """The oldest narrow node and those most like it, if at `least` so many fit in few beams."""
        if len(self.narrow) < least:
            return None
        fixings = b"".join([node.task.fixed.tobytes() for node in self.narrow])
        is_open = np.frombuffer(fixings, np.int8).reshape(len(self.narrow), -1) != OFF
        taken, beams = np.zeros(len(is_open), bool), is_open[0]
        while not taken.all():  # those that add the fewest beams, a growing number at a time
            added = np.where(taken, len(beams), np.count_nonzero(is_open & ~beams, axis=1))
            nearest = np.argsort(added, kind="stable")[: min(taken.sum() + 8, (~taken).sum())]
            unions = np.logical_or.accumulate(is_open[nearest]) | beams
            fit = int(np.count_nonzero(unions.sum(axis=1) <= self._narrow_beams))
            if fit:
                taken[nearest[:fit]], beams = True, unions[fit - 1]
            if fit < len(nearest):
                break
        taken = ~(is_open & ~beams).any(axis=1)
        if np.count_nonzero(taken) < least or np.array_equal(beams, self.is_open):
            return None
        subtree, nodes, self.narrow = Subtree(beams, self), self.narrow, []
        for node, is_taken in zip(nodes, taken.tolist(), strict=True):
            subtree.add(node) if is_taken else self.narrow.append(node)
        return subtree

    def release(self, nodes: int) -> None:
        """So many of the oldest narrow nodes wait no longer."""
        self.ready += self.narrow[:nodes]
        del self.narrow[:nodes]

    def dissolve(self) -> None:
        """Hands its tasks to the one above, and frees its operator."""
        assert self.parent
        for node in (*self.ready, *self.narrow):
            self.parent.add(node)
        self.operator, self.ready, self.narrow = None, deque(), []
