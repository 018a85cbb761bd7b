"""An approximate optimum of a node's relaxation."""

from typing import NamedTuple

from bnb.arrays import Floats, Ints


class Guess(NamedTuple):
    x: Floats
    y: Floats
    duals: tuple[Ints, Floats]  # the model's rows with a multiplier, and their multipliers
