"""A case small enough to work by hand."""

import numpy as np

from beamtree.cases.case import Case, Structure

DOSE = np.array([[1.0, 0.5, 0.0], [1.0, 0.0, 0.25], [0.25, 0.0, 0.5], [0.0, 0.125, 0.0]])


def small_case(**changes):
    fields = {
        "dose": DOSE,
        "beamlet_beam": [0, 1, 1],
        "beam_gantry": [0, 90],
        "beam_couch": [0, 0],
        "structures": {"PTV": Structure([0, 1]), "Rückenmark": Structure([2, 3], [1, 3])},
    }
    return Case(**fields | changes)


def damaged(data, rng):
    """The bytes cut short, changed in a few places, or with a piece repeated or removed."""
    data = bytearray(data)
    start, stop = sorted(rng.integers(len(data), size=2))
    kind = rng.integers(6)
    if kind == 0:
        return data[:stop]
    if kind < 3:
        return data[:start] + data[start:stop] * (0 if kind == 1 else 2) + data[stop:]
    for place in rng.integers(len(data), size=rng.integers(1, 4)):
        data[place] = rng.integers(256) if kind == 3 else data[rng.integers(len(data))]
    return data
