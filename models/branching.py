"""Branching on what the dose says. The first line of each docstring is shown to users."""

import numpy as np

from bnb.arrays import FREE
from bnb.branch import Branch
from models.view import BeamView


def dose_share(node: BeamView) -> Branch:
    """The beam with the largest share of the target's dose, times √(1 − y)."""
    scores = node.share * np.sqrt(np.maximum(1 - node.y, 0))
    return Branch.on(int(np.where(node.fixed == FREE, scores, -1).argmax()))
