"""What rounding may hide in a safe bound, where a column's bound or a multiplier is huge.

An exact solve leaves the reduced costs of the columns in use at 0, give or take their rounding, and
the bound multiplies that by x_upper. A checker must assume the worst, so the solver does too.
Limits that leave a single point can have multipliers of any size, whose terms then cancel.
"""

import numpy as np

from beamtree.bnb.arrays import Floats
from beamtree.models.dual_bound import DualBound, combined_rows
from beamtree.models.exact import constants
from beamtree.models.model import Model


def rounding_errors(model: Model, proof: DualBound) -> Floats:
    """The most by which each very loose column's reduced cost can be off, and 0 for the others."""
    is_loose = model.x_upper * model.rows.peak > constants.VERY_LOOSE * model.dose_level
    if not is_loose.any():
        return np.zeros(model.columns)
    pi = np.bincount(proof.rows, np.abs(proof.multipliers), len(model.rows))
    sizes = np.abs(model.cost) + (pi @ abs(model.rows.matrix))[: model.columns]
    for row, multiplier in proof.cuts:
        sizes[row.x_terms[0]] += np.abs(multiplier * row.x_terms[1])
    return np.asarray(is_loose * sizes * _roundoff(model))


def less_rounding(model: Model, proof: DualBound) -> DualBound:
    """The bound that holds whichever way they were rounded. `proof` is on rows of the table."""
    costs, pi = model.rows.costs, proof.multipliers
    limits = np.where(pi > 0, costs.lower[proof.rows], costs.upper[proof.rows])
    size = abs(proof.constant) + float(np.abs(pi * np.where(np.isinf(limits), 0, limits)).sum())
    if size > constants.HUGE_TERMS * (model.ceiling - model.min_objective):
        proof = proof._replace(constant=proof.constant - _roundoff(model) * size)
    if not (errors := rounding_errors(model, proof)).any():
        return proof
    at_pi = combined_rows(model, proof.rows, proof.multipliers, proof.cuts)
    reduced = model.cost - at_pi[: model.columns]
    losses = model.x_upper * np.clip(errors - reduced, 0, errors)
    of_helpers, *of_beams = np.bincount(model.column_beam + 1, losses, model.beams + 1)
    return proof._replace(
        constant=proof.constant - float(of_helpers), per_beam=proof.per_beam - of_beams
    )


def _roundoff(model: Model) -> float:
    """As a part of the sizes of a sum's terms."""
    return 4 * (len(model.rows) + model.columns + 50) * 2.0**-53
