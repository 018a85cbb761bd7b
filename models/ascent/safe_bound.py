"""`models.certificate.certify` for all lanes at once, in float64 on the true matrix."""

from typing import NamedTuple

import numpy as np

from bnb.arrays import Floats, Ints
from models.ascent.iteration import Iterates
from models.ascent.lanes import LANES, Block, load, smaller, store, zero_like
from models.ascent.panels import Panels, gather_doubles
from models.jit import kernel


class Truth(NamedTuple):
    """The working rows and the columns, with nothing rounded."""

    matrix: Panels
    lower: Floats
    upper: Floats
    starts: Ints
    cost: Floats
    most: Floats


class Proofs(NamedTuple):
    pi: Block
    pull: Block
    constants: Floats
    per_beam: Block  # the last row is for the helper columns
    estimates: Floats  # the Lagrangian at x⁺: no bound, but nearer to the LP's value than one


@kernel
def certify_lanes(truth: Truth, state: Iterates, proofs: Proofs) -> None:
    pi, pull, constants, per_beam, estimates = proofs
    for lane in range(LANES):
        constants[lane] = estimates[lane] = 0.0
    for k in range(len(pi)):
        for lane in range(LANES):
            value = state.multipliers[k, lane]
            limit = truth.lower[k] if value > 0 else truth.upper[k]
            is_usable = np.isfinite(limit) and np.isfinite(value)
            pi[k, lane] = value if is_usable else 0.0
            constants[lane] += value * limit if is_usable else 0.0
            estimates[lane] -= pi[k, lane] * state.activity[k, lane]
    gather_doubles(truth.matrix, pi, pull)
    beams = len(per_beam) - 1
    for i in range(beams + 1):
        total = zero_like(pull) - (
            load(pull, truth.starts[-1] + i) if i < beams else zero_like(pull)
        )
        for j in range(truth.starts[i], truth.starts[i + 1]):
            total = total + smaller(0.0, truth.cost[j] - load(pull, j)) * truth.most[j]
            for lane in range(LANES):
                estimates[lane] += truth.cost[j] * state.point[j, lane]
        store(per_beam, i, total)
    for lane in range(LANES):
        estimates[lane] += constants[lane]
        constants[lane] += per_beam[beams, lane]
