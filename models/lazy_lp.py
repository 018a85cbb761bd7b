"""Solves a node's relaxation with HiGHS, loading only the rows that matter."""

import math
from typing import NamedTuple

import numpy as np

from bnb.arrays import FREE, Floats, Ints
from bnb.bounder import Relaxation, Task, Work
from bnb.limits import Clock
from models.basis import Basis
from models.certificate import Certificate, certify, support, usable
from models.highs import Outcome
from models.model import Model
from models.node_lp import LpPoint, NodeLp
from models.row_choice import choose_rows

_FEASIBLE = 5e-7  # Gy
_ROWS_AT_ONCE = 40


class Answer(NamedTuple):
    relaxation: Relaxation
    certificate: Certificate | None  # for the whole tree


class _Prices(NamedTuple):
    duals: tuple[Ints, Floats]
    general: Certificate
    own: Certificate  # may use the task's own rows


def solve_lp(model: Model, task: Task, basis: Basis, cutoff: float, clock: Clock) -> Answer:
    """Stops early once the safe bound reaches the cutoff. May raise Stopped."""
    lp = NodeLp(model, task, basis, clock)
    stop_at = cutoff + 1e-6 * abs(cutoff)
    while True:
        outcome = lp.run(stop_at)
        work = Work(lps=1, pivots=lp.pivots)
        if outcome is Outcome.FAILED:
            return Answer(_unsolved(model, task, work), None)
        point = lp.point()
        prices = _prices(model, lp, point)
        bound = prices.own.bound(task.fixed, model.max_beams)
        if bound >= cutoff:
            return Answer(Relaxation(bound, duals=prices.duals, work=work), prices.general)
        if outcome is Outcome.CUT_OFF:
            stop_at = math.inf
            continue
        violation = model.violation(model.activity(point.x, point.y))
        violated = np.setdiff1d(np.flatnonzero(violation > _FEASIBLE), lp.rows, assume_unique=True)
        is_elastic = point.elastic > 1e-9
        if len(violated):
            lp.add_rows(choose_rows(model, violated, violation[violated], _ROWS_AT_ONCE))
        elif not (is_elastic and lp.raise_elastic_cost()):
            break
    relaxation = Relaxation(
        bound,
        point.y,
        point.x,
        prices.duals,
        exact=not is_elastic,
        solution=model.solution(point.x, point.y, task.fixed, task.rows),
        bound_if=prices.own.bound_if(task.fixed, model.max_beams),
        warm=lp.basis().without_loose_rows(model, violation),
        work=work,
    )
    return Answer(relaxation, prices.general)


def _unsolved(model: Model, task: Task, work: Work) -> Relaxation:
    """HiGHS failed, which says nothing about the node. It keeps its bound, and can be branched."""
    y = np.where(task.fixed == FREE, 0.5, task.fixed)
    no_duals = np.zeros(0, np.intp), np.zeros(0)
    return Relaxation(task.bound, y, np.zeros(model.columns), no_duals, work=work)


def _prices(model: Model, lp: NodeLp, point: LpPoint) -> _Prices:
    pi = usable(point.duals, model.lower[lp.rows], model.upper[lp.rows])
    rows, pi = lp.rows[pi != 0], pi[pi != 0]
    constant, pull = support(pi, model.lower[rows], model.upper[rows]), model.pull(rows, pi)

    matrix, lower, upper = lp.side_rows
    sigma = usable(point.side_duals, lower, upper)
    sigma[0] = 0  # the number of beams, which a certificate's bound handles exactly
    shared = np.where(np.arange(len(sigma)) <= len(model.y_rows), sigma, 0.0)
    certificates = []
    for part in (shared, sigma - shared):
        if part.any():
            constant, pull = constant + support(part, lower, upper), pull + part @ matrix
        certificates.append(certify(model, constant, pull))
    general, own = certificates
    return _Prices((rows, pi), general, own)
