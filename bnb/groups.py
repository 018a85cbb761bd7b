"""A node's binaries in disjoint groups, each with a count: at most so many of it are on.

At the root there is one group, with the limit on all binaries. A split gives each of a group's two
parts a share of its count. Since groups never overlap, the least of a linear function over a node
is found group by group, so the counts cost a bounder no more than the one limit does.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.arrays import FREE, OFF, ON, Fixings, Ints
from beamtree.bnb.rows import Row

Labels: TypeAlias = NDArray[np.int32]


class Count(NamedTuple):
    """At most `at_most` of these `binaries` are on."""

    binaries: tuple[int, ...]
    at_most: int

    @property
    def row(self) -> Row:
        """The same as a row. Equal counts mostly give the very same one."""
        return _row(self)


@lru_cache(maxsize=1 << 12)
def _row(count: Count) -> Row:
    return Row(dict.fromkeys(count.binaries, 1.0), upper=count.at_most)


class Groups(NamedTuple):
    """Nodes share these arrays, so they are never changed."""

    label: Labels  # for each binary, the number of its group
    counts: Labels  # for each group, including its binaries that are fixed on

    def room(self, fixed: Fixings) -> Ints:
        """For each group, how many of its free binaries may be on. Negative if too many are."""
        return self.counts - np.bincount(self.label[fixed == ON], minlength=len(self.counts))

    def admits_all(self, fixed: Fixings) -> bool:
        """Whether all the binaries that are not off may be on together."""
        sizes = np.bincount(self.label[fixed != OFF], minlength=len(self.counts))
        return bool((sizes <= self.counts).all())

    def on_free(self, fixed: Fixings) -> list[Count]:
        """Each group that has a free binary, as a count on those."""
        free = (fixed == FREE).nonzero()[0]
        members: list[list[int]] = [[] for _ in range(len(self.counts))]
        for binary, group in zip(free.tolist(), self.label[free].tolist(), strict=True):
            members[group].append(binary)
        pairs = zip(members, self.room(fixed).tolist(), strict=True)
        return [Count(tuple(own), room) for own, room in pairs if own]

    def rows(self, fixed: Fixings) -> tuple[Row, ...]:
        """The counts that leave out some set of this node, as rows."""
        return tuple(c.row for c in self.on_free(fixed) if c.at_most < len(c.binaries))

    def split(self, counts: Sequence[Count]) -> "Groups":
        """With a child's two counts, which share out the room of one group.

        A part with a count of 0 is off in that child, so it needs no group of its own.
        """
        first, second = counts
        if not (first.at_most and second.at_most):
            return self
        label, shares = self.label.copy(), np.append(self.counts, np.int32(first.at_most))
        shares[label.item(first.binaries[0])] -= first.at_most
        label.put(first.binaries, len(self.counts))
        return Groups(label, shares)


@lru_cache(maxsize=16)
def one_group(size: int, at_most: int) -> Groups:
    return Groups(np.zeros(size, np.int32), np.array([min(at_most, size)], np.int32))
