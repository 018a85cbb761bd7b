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
from itertools import compress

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
        self._fixings: list[bytes] = []  # of the narrow nodes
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

    @property
    def has_enough_narrow(self) -> bool:
        """The more that wait, the closer their subtrees, but the longer the tree's bound stands."""
        *_, tree = self.lineage()
        most = min(settings.NARROW_PER_ROUND * tree.rounds, settings.MOST_NARROW)
        return len(self.narrow) >= max(most, settings.FIRST_NARROW)

    def add(self, node: NodeProgress) -> None:
        if open_beams(node.task.fixed) <= self._narrow_beams:
            self.narrow.append(node)
            self._fixings.append(node.task.fixed.tobytes())
        else:
            self.ready.append(node)

    def split_off(self, least: int) -> "Subtree | None":
        """The oldest narrow node and at `least` so many like it, if they are cheaper that way."""
        if len(self.narrow) < least:
            return None
        fixings = np.frombuffer(b"".join(self._fixings), np.int8).reshape(len(self.narrow), -1)
        beams, is_taken = _cheapest_space(fixings != OFF, self.is_open, least)
        if not is_taken.any():
            return None
        subtree, is_left = Subtree(beams, self), (~is_taken).tolist()
        for at in np.flatnonzero(is_taken).tolist():
            subtree.add(self.narrow[at])
        self.narrow = list(compress(self.narrow, is_left))
        self._fixings = list(compress(self._fixings, is_left))
        return subtree

    def release(self) -> None:
        """The oldest narrow nodes wait no longer: enough for the search for their like to pay."""
        nodes = max(LANES, len(self.narrow) // 32)
        self.ready += self.narrow[:nodes]
        del self.narrow[:nodes], self._fixings[:nodes]

    def dissolve(self) -> None:
        """Hands its tasks to the one above, and frees its operator."""
        assert self.parent
        for node in (*self.ready, *self.narrow):
            self.parent.add(node)
        self.operator, self.ready, self.narrow, self._fixings = None, deque(), [], []


def _cheapest_space(is_open: Mask, space: Mask, least: int) -> tuple[Mask, Mask]:
    """Some beams of the `space` that hold the first of these nodes, and all nodes that they hold.

    Beams are added in turn, each time those that the nearest nodes lack. On k beams, each of n
    nodes costs k^power · (1 + (least − 1) / n), where the second term builds the operator.
    """
    beams, spare = is_open[0].copy(), np.flatnonzero(space & ~is_open[0])
    needs = is_open[:, spare].T.astype(np.float32)
    lacking, is_spare = needs.sum(axis=0), np.ones(len(spare), bool)
    power, best = settings.COST_POWER, (space, np.zeros(len(is_open), bool))
    least_cost = float(np.count_nonzero(space)) ** power
    while (size := float(np.count_nonzero(beams)) ** power) < least_cost:
        held = np.count_nonzero(is_held := lacking == 0)
        cost = size * (1 + (least - 1) / held)
        if held >= least and cost < least_cost:
            least_cost, best = cost, (beams.copy(), is_held)
        wanted = np.where(is_spare, needs @ (1 + lacking) ** np.float32(-settings.NEARNESS), -1)
        added = np.argsort(-wanted, kind="stable")[: 1 + np.count_nonzero(beams) // 16]
        added = added[is_spare[added]]
        beams[spare[added]], is_spare[added] = True, False
        lacking -= needs[added].sum(axis=0)
    return best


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
            elif not subtree.narrow or (is_full and not subtree.has_enough_narrow):
                break
            elif narrower := subtree.split_off(least):
                self._enter(narrower)
            else:
                subtree.release()
                break
        if not left:  # it helps out where most is left to do
            others = (each for slot in slots for each in slot.subtree.lineage())
            # An overdue subtree ends only once all batches have left it.
            others = (each for each in others if not each.is_overdue)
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
