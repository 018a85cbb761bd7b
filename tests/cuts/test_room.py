from itertools import product

import numpy as np
import pytest

from beamtree.bnb.arrays import FREE, OFF, ON
from beamtree.bnb.limits import Clock
from beamtree.cuts.neighbor import neighbor_cuts
from beamtree.cuts.room import room

BEAMS = 11
ALL_SETS = np.array(list(product((0, 1), repeat=BEAMS)))


@pytest.mark.parametrize("seed", range(40))
def test_the_room_is_that_of_enumeration(seed):
    rng = np.random.default_rng(seed)
    sets = [rng.choice(BEAMS, rng.integers(2, 5), replace=False).tolist() for _ in range(14)]
    limits = [(tuple(beams), int(rng.integers(1, 3))) for beams in sets]
    fixed = rng.choice(np.int8([FREE, OFF, ON]), BEAMS, p=[0.8, 0.1, 0.1])
    fits = np.all((fixed == FREE) | (fixed == ALL_SETS), axis=1)
    for beams, limit in limits:
        fits &= ALL_SETS[:, beams].sum(axis=1) <= limit
    most = ALL_SETS[fits].sum(axis=1).max(initial=-1)
    assert room(neighbor_cuts(limits), fixed, BEAMS, Clock()) == (
        None if most < 0 else (most, most)
    )


@pytest.mark.parametrize("beams, size, limit", [(72, 5, 2), (180, 7, 3), (73, 11, 4)])
def test_a_large_ring_holds_its_closed_form(beams, size, limit):
    windows = [(tuple((first + k) % beams for k in range(size)), limit) for first in range(beams)]
    found = room(neighbor_cuts(windows), np.full(beams, FREE, np.int8), beams, Clock())
    assert found == (beams * limit // size,) * 2
