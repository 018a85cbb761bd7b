"""Sets of binaries as arcs of a ring, for naming them.

A mask is an int in which bit i stands for binary i.
"""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import accumulate
from operator import or_

_PLACES = 1  # of a degree


def mask_of(binaries: Iterable[int]) -> int:
    return sum(1 << binary for binary in set(binaries))


class Ring:
    """Binaries by angle. Those whose angles would be printed alike share a place."""

    def __init__(self, angles: Sequence[float]) -> None:
        shown = [round(angle % 360, _PLACES) % 360 for angle in angles]
        self._angles = sorted(set(shown))
        self._places = [bisect_left(self._angles, angle) for angle in shown]
        masks = [0] * len(self._angles)
        for binary, place in enumerate(self._places):
            masks[place] |= 1 << binary
        self._before = [0, *accumulate(masks, or_)]  # for each place, all at earlier ones

    def arc(self, binaries: Sequence[int], off: int) -> tuple[float, float] | None:
        """The first and last angle of an arc that holds these, and no other but those in `off`.

        The arc runs upward, so the first is the larger if it crosses 0°. None if there is no arc.
        """
        everyone = self._before[-1]
        others = everyone & ~off & ~mask_of(binaries)
        places = sorted([self._places[binary] for binary in binaries])
        # The arc must begin after any one of the others, and end before it.
        at = bisect_left(places, self._places[others.bit_length() - 1]) if others else 0
        first, last = places[at % len(places)], places[at - 1]
        inside = self._before[last + 1] ^ self._before[first] ^ (everyone if last < first else 0)
        return None if inside & others else (self._angles[first], self._angles[last])
