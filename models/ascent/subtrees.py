"""Subtrees that are bounded in their own space: on an operator that has only their open beams.

Deep in the tree a node has few open beams, so most of the shared operator is wasted on it. An
operator of its own pays only for many nodes, and with full lanes. So a *narrow* node, one with far
fewer open beams than its space, waits for others like it. When enough of them lie within few beams,
they and their descendants become a subtree, in which narrower nodes may do the same. When a subtree
can no longer fill the lanes, what is left of it goes back to the one above.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np

from beamtree.bnb.arrays import OFF, Fixings, count
from beamtree.cases.arrays import Mask
from beamtree.models import settings
from beamtree.models.ascent.batch import Batch
from beamtree.models.ascent.operator import Operator
from beamtree.models.ascent.progress import NodeProgress
from beamtree.models.numeric.simd import LANES


def open_beams(fixed: Fixings) -> int:
    return len(fixed) - count(fixed, OFF)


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

    @property
    def is_overdue(self) -> bool:
        """Whether it, or the outermost subtree that it is in, has had its share of rounds."""
        *inner, _ = self.lineage()
        return bool(inner) and inner[-1].rounds >= settings.MOST_SUBTREE_ROUNDS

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
        is_narrow = open_beams(node.task.fixed) <= self._narrow_beams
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
            (subtree.add if is_taken else self.narrow.append)(node)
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


@dataclass(eq=False)
class BatchSlot:
    """A batch, with the nodes in its lanes and the subtree that it works in."""

    subtree: Subtree
    batch: Batch | None = None
    nodes: dict[int, NodeProgress] = field(default_factory=dict)  # by lane
    running: Future[None] | None = None

    @property
    def is_idle(self) -> bool:
        return not (self.nodes or self.subtree.parent or self.subtree.waiting)

    def move_on(self, slots: Iterable["BatchSlot"], is_forced: bool) -> bool:
        """Into a subtree, or out of one. True if it is back in the whole tree, to be filled anew.

        If `is_forced`, any narrow node makes a subtree.
        """
        least, few = (1, 0) if is_forced else (settings.LEAST_SUBTREE, settings.FEW_LANES)
        while True:
            subtree = self.subtree
            left = subtree.waiting + len(self.nodes)
            is_spent = left <= (few if subtree.rounds else least - 1)
            is_full = len(subtree.ready) + len(self.nodes) >= LANES
            if subtree.parent and (is_spent or subtree.is_overdue):
                self._enter(subtree.parent)
                if not self.subtree.parent:
                    return True
            elif not subtree.narrow or (is_full and len(subtree.narrow) < settings.MOST_NARROW):
                break
            elif narrower := subtree.split_off(least):
                self._enter(narrower)
            else:
                subtree.release(LANES)
                break
        if not left:  # it helps out where most is left to do
            others = (each for slot in slots for each in slot.subtree.lineage())
            if (fullest := max(others, key=lambda each: each.waiting)).waiting >= 2 * LANES:
                self._enter(fullest)
        return False

    def empty(self) -> None:
        """Its nodes wait again, with all that they have gained."""
        for lane, node in self.nodes.items():
            assert self.batch
            if node.rounds and node.start is None:  # it has run here
                node.take_proof(self.batch.dual_bound(lane))
                node.start = self.batch.read(lane)[1]
            self.subtree.ready.appendleft(node)
        self.nodes, self.batch = {}, None

    def _enter(self, subtree: Subtree) -> None:
        self.empty()
        for each in subtree.lineage():
            each.batches += 1
        for each in self.subtree.lineage():
            each.batches -= 1
            if each.parent and not each.batches:
                each.dissolve()
        self.subtree = subtree
