"""A starting basis for HiGHS from an approximate optimum."""

import numpy as np

from bnb.arrays import Fixings, Floats, Ints
from models.highs import AT_LOWER, AT_UPPER, BASIC
from models.lazy_lp import Basis, slack_basis
from models.model import Model
from models.row_choice import choose_rows


def crash_basis(
    model: Model, fixed: Fixings, x: Floats, y: Floats, duals: tuple[Ints, Floats]
) -> Basis:
    rows, pi = duals
    order = np.argsort(-np.abs(pi), kind="stable")
    rows, pi = rows[order], pi[order]
    violation = model.violation(model.activity(x, y))
    violation[rows] = -np.inf
    near = np.flatnonzero(violation > -0.2)
    more = choose_rows(model, near, violation[near], max(80, len(rows) // 2))
    basis = slack_basis(model, np.concatenate([rows, more]))
    if 1:
        inside = np.minimum(x, model.most - x) * model.peak
        columns = np.argsort(-inside, kind="stable")[: min(len(rows), (inside > 1e-3).sum())]
        basis.columns[: model.columns][x > model.most / 2] = AT_UPPER
        basis.columns[columns] = BASIC
        basis.row_statuses[: len(columns)] = np.where(pi[: len(columns)] > 0, AT_LOWER, AT_UPPER)
    return basis
