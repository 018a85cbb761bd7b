"""The beam sets of a node: the least of a linear function over them, emptiness, and covering."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamtree.cases.arrays import Floats
from beamtree.checker.proof_file import Row, require

_MOST_SPLITS = 20_000  # in the search for a beam set that no child of a branch holds


class Groups(NamedTuple):
    """Disjoint groups of beams. At most `counts[g]` of the beams with the label g are on."""

    label: tuple[int, ...]
    counts: tuple[int, ...]


class Child(NamedTuple):
    """What a child adds to its parent's region.

    With a `part` of one group's free beams, `share` of that group's room goes to the part, and the
    rest to its other free beams.
    """

    on: frozenset[int]
    off: frozenset[int]
    rows: frozenset[str] = frozenset()
    part: frozenset[int] = frozenset()
    share: int = 0


class Region(NamedTuple):
    """The beam sets with these beams on and off that keep the counts and the named rows."""

    on: frozenset[int]
    off: frozenset[int]
    groups: Groups
    rows: frozenset[str] = frozenset()

    def within(self, child: Child) -> "Region":
        """Raises Unproved if the child's part and share do not fit."""
        on, off, groups, rows = self.split(child.part, child.share) if child.part else self
        return Region(on | child.on, off | child.off, groups, rows | child.rows)

    def rooms(self) -> list[int]:
        """For each group, how many of its free beams may be on. Negative if too many are."""
        label, rooms = self.groups.label, list(self.groups.counts)
        for beam in self.on:
            rooms[label[beam]] -= 1
        return rooms

    def beside(self, part: frozenset[int]) -> tuple[frozenset[int], int]:
        """The other free beams of the part's group, and that group's room. Raises Unproved."""
        label = self.groups.label
        group = label[min(part)]
        free = frozenset(b for b, own in enumerate(label) if own == group) - self.on - self.off
        require(part <= free, "a branch splits beams that are not the free ones of one group")
        return free - part, self.rooms()[group]

    def split(self, part: frozenset[int], share: int) -> "Region":
        others, room = self.beside(part)
        require(0 <= share <= room, "a branch shares out more than its group's room")
        if share in (0, room):  # one side is off, so the other keeps the group
            off = (part if share == 0 else frozenset()) | (others if share == room else frozenset())
            return self._replace(off=self.off | off)
        label, counts = list(self.groups.label), [*self.groups.counts, share]
        counts[label[min(part)]] -= share
        for beam in part:
            label[beam] = len(counts) - 1
        return self._replace(groups=Groups(tuple(label), tuple(counts)))

    def fixing(self, beam: int, value: bool) -> "Region":
        if value:
            return self._replace(on=self.on | {beam})
        return self._replace(off=self.off | {beam})


class Linear(NamedTuple):
    """constant + per_beam·y, with room for the rounding of that sum."""

    constant: float
    per_beam: list[float]
    negative: list[int]  # the beams with a negative entry, the lowest first

    @classmethod
    def of(cls, constant: float, per_beam: Floats) -> "Linear":
        if not math.isfinite(constant + np.abs(per_beam).sum()):  # an overflow or an infinite limit
            constant, per_beam = -math.inf, np.zeros(len(per_beam))
        order = np.argsort(per_beam)
        return cls(constant, per_beam.tolist(), order[per_beam[order] < 0].tolist())


class BeamSets:
    """The sets of so many `beams` that keep the `cuts`, which are named in `rows`."""

    def __init__(self, beams: int, rows: Mapping[str, Row], cuts: Iterable[str]) -> None:
        self._beams, self._rows = beams, rows
        self._sides = lru_cache(64)(self._inequalities)
        self._cut_sides = self._inequalities(cuts)

    def least(self, function: Linear, region: Region) -> float:
        """No more than its value at any of the region's sets. Rows play no part."""
        on, off, label, rooms = region.on, region.off, region.groups.label, region.rooms()
        chosen, left = list(on), sum(room for room in rooms if room > 0)
        for beam in function.negative if left else ():
            if beam not in off and rooms[label[beam]] > 0 and beam not in on:
                chosen.append(beam)
                rooms[label[beam]] -= 1
                if not (left := left - 1):
                    break
        return function.constant + sum(map(function.per_beam.__getitem__, chosen))

    def is_empty_by_count(self, region: Region) -> bool:
        """A quick part of `is_empty`."""
        return min(region.rooms()) < 0 or bool(region.on & region.off)

    def is_empty(self, region: Region) -> bool:
        """Whether a group's count, or any one row on y, rules out all its sets."""
        if self.is_empty_by_count(region):
            return True
        if 0 in (rooms := region.rooms()):
            is_full = (b for b, group in enumerate(region.groups.label) if not rooms[group])
            region = region._replace(off=region.off | (frozenset(is_full) - region.on))
        both = self._sides(region.rows), self._cut_sides
        return any(_can_exceed(sides, region, np.minimum) for sides in both)

    def holds(self, region: Region, beams: frozenset[int]) -> bool:
        """Whether this set is surely one of the region's. With a row on x, that is not known."""
        if not region.on <= beams or region.off & beams:
            return False
        is_on_x = any(len(self._rows[name].columns) for name in region.rows)
        return not is_on_x and not self.is_empty(self._only(beams, region))

    def with_forced(self, region: Region, beams: Iterable[int]) -> Region:
        """The same sets, with each of these beams on that none of them can do without."""
        free = set(beams) - region.on
        while forced := {beam for beam in free if self.is_empty(region.fixing(beam, False))}:
            region, free = region._replace(on=region.on | forced), free - forced
        return region

    def holes(self, region: Region, children: list[Child]) -> Iterator[Region]:
        """Regions that hold all of this one's beam sets that are in no child."""
        plain = [child for child in children if not child.part]
        if len(plain) == len(children):
            yield from self._holes(region, plain)
            return
        # A set with a beams of the part and b others fits each share from a to room − b. So one
        # of these shares holds it. A child that splits another part is not counted on.
        part = next(child.part for child in children if child.part)
        others, room = region.beside(part)
        most = min(room, len(part))
        for share in range(min(max(room - len(others), 0), most), most + 1):
            own = [Child(*c[:3]) for c in children if (c.part, c.share) == (part, share)]
            if all(child.on or child.off or child.rows for child in own):
                yield from self._holes(region.split(part, share), own + plain)

    def _holes(self, region: Region, children: list[Child]) -> Iterator[Region]:
        """For children that split no group."""
        if len(children) == 2 and any(self._are_halves(*children[::way]) for way in (1, -1)):
            return
        parts, splits = [region], 0
        while parts:
            part, named = parts.pop(), []
            for child in (c for c in children if not self.is_empty(part.within(c))):
                sides = self._sides(child.rows)
                is_held = child.on <= part.on and child.off <= part.off
                if is_held and not _can_exceed(sides, part, np.maximum):
                    break
                named += [*child.on, *child.off, *np.nonzero(sides[:, :-1])[1].tolist()]
            else:
                free = [beam for beam in named if beam not in part.on and beam not in part.off]
                if free and (splits := splits + 1) <= _MOST_SPLITS:
                    parts += [part.fixing(free[0], False), part.fixing(free[0], True)]
                else:
                    yield part

    def _only(self, beams: frozenset[int], region: Region) -> Region:
        return region._replace(on=beams, off=frozenset(range(self._beams)) - beams)

    def _inequalities(self, names: Iterable[str]) -> Floats:
        """Rows (g, −h) for g·y ≤ h, from those of these rows that are on y alone."""
        rows = [row for name in names if not len((row := self._rows[name]).columns)]
        sides = [[*row.y, -row.upper] for row in rows if row.upper < math.inf]
        sides += [[*-row.y, row.lower] for row in rows if row.lower > -math.inf]
        return np.reshape(sides, (-1, self._beams + 1))

    def _are_halves(self, more: Child, fewer: Child) -> bool:
        """One beam is on, or off. Or a sum with whole coefficients is above k, or at most k."""
        if len(more.on) == 1:
            return more == Child(more.on, frozenset()) and fewer == Child(frozenset(), more.on)
        if any(each.on or each.off or len(each.rows) != 1 for each in (more, fewer)):
            return False
        above, below = (self._rows[min(each.rows)] for each in (more, fewer))
        is_whole = np.array_equal(above.y, below.y) and not np.any(above.y % 1)
        is_open = above.upper == math.inf and below.lower == -math.inf
        return is_whole and is_open and above.lower <= math.floor(below.upper) + 1


def _can_exceed(sides: Floats, region: Region, pick: np.ufunc) -> bool:
    """Whether the least (or the most) of any g·y − h is above 0. fsum has the exact sign."""
    terms = pick(sides, 0)
    terms[:, [*region.on, -1]], terms[:, [*region.off]] = sides[:, [*region.on, -1]], 0
    suspects = terms[terms.sum(axis=1) > -1e-9 * np.abs(terms).sum(axis=1)]
    return any(math.fsum(each) > 0 for each in suspects.tolist())
