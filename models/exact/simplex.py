"""The exact relaxation of a linear node: HiGHS's dual simplex, on only the rows that matter."""

import math

import numpy as np

from beamtree.bnb.arrays import FREE
from beamtree.bnb.bounder import Relaxation, Task, Work
from beamtree.bnb.limits import Clock
from beamtree.models.dual_bound import dual_bound
from beamtree.models.exact import constants
from beamtree.models.exact.highs import LpStatus
from beamtree.models.exact.node_lp import Basis, NodeLp
from beamtree.models.exact.rounding import less_rounding
from beamtree.models.model import Model
from beamtree.models.row_choice import choose_rows


def solve_lp(model: Model, task: Task, basis: Basis, cutoff: float, clock: Clock) -> Relaxation:
    """Stops early once the safe bound reaches the cutoff. May raise Stopped."""
    lp = NodeLp(model, task, basis, clock)
    stop_at = cutoff + 1e-6 * abs(cutoff)
    while True:
        status = lp.run(stop_at)
        work = Work(lps=1, pivots=lp.pivots)
        if status is LpStatus.FAILED:
            return _unsolved(model, task, work)
        point = lp.point()
        proof = less_rounding(model, dual_bound(model, (lp.rows, point.duals), point.cuts))
        relaxation = Relaxation(
            proof.bound(task.fixed, model.max_beams),
            duals=(proof.rows, proof.multipliers),
            work=work,
            row_duals=proof.multipliers_of(task.rows),
            proof=proof,
        )
        if relaxation.bound >= cutoff:
            return relaxation
        if status is LpStatus.CUT_OFF:
            stop_at = math.inf
            continue
        violation = model.rows.costs.violation(model.rows.activity(point.x, point.y))
        broken = np.flatnonzero(violation > constants.FEASIBLE)
        missing = np.setdiff1d(broken, lp.rows, assume_unique=True)
        is_elastic = point.elastic > 1e-9
        if len(missing):
            lp.add_rows(choose_rows(model, missing, violation[missing], constants.ROWS_AT_ONCE))
        elif not (is_elastic and lp.raise_elastic_cost()):
            break
    relaxation.x, relaxation.y, relaxation.exact = point.x, point.y, not is_elastic
    relaxation.solution = model.solution(point.x, point.y, task.fixed, task.rows)
    relaxation.bound_if = proof.bound_if(task.fixed, model.max_beams)
    relaxation.warm = lp.basis().without_loose_rows(model, violation)
    return relaxation


def _unsolved(model: Model, task: Task, work: Work) -> Relaxation:
    """HiGHS failed, which says nothing about the node. It keeps its bound, and can be branched."""
    y = np.where(task.fixed == FREE, 0.5, task.fixed)
    no_duals = np.zeros(0, np.intp), np.zeros(0)
    return Relaxation(task.bound, y, np.zeros(model.columns), no_duals, work=work)
