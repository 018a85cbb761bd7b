"""The optimum on all beams of a model that has squared hinges and nothing else.

    minimise f(v) over v ≥ 0,   where f has the gradient g and, piece by piece, the Hessian H

L-BFGS comes near it cheaply. Mehrotra's method then solves (H + s/v)·Δv = μ/v − g. Unlike in
`interior.py` the hinges have no barrier, so H changes only in the few rows that cross a knot. And
only the columns that are still away from 0 are factorised, to precondition conjugate gradients.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import LinearOperator, cg

from beamtree.bnb.arrays import ON, Floats, Ints
from beamtree.bnb.bounder import Relaxation
from beamtree.bnb.limits import Clock, noise_under
from beamtree.cases.arrays import Mask
from beamtree.models.dual_bound import dual_bound
from beamtree.models.exact import constants
from beamtree.models.exact.interior import longest_step
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.numeric.sparse import ByRow


def suits(model: Model) -> bool:
    costs = model.rows.costs
    is_smooth = np.all(costs.is_smooth | ~(costs.is_hinged | costs.is_limited))
    is_plain = not (
        model.is_linear or model.cuts or model.rows.euds or NO_BEAM in model.column_beam
    )
    columns = np.count_nonzero(model.x_upper)
    return bool(is_smooth and is_plain and 0 < columns <= constants.MOST_SMOOTH_COLUMNS)


def solve_smooth(model: Model, clock: Clock) -> Relaxation | None:
    """For a model that it `suits`. None unless a safe bound proves its plan. May raise Stopped."""
    f = _Objective(model, clock)
    v = _quasi_newton(f)
    cost, gradient = f(v)
    size, n = abs(cost - model.constant), len(v)
    if not (size and v.any()):
        return None
    mu = constants.START_GAP * size / n
    v = np.maximum(v, mu / np.maximum(gradient, 20 * mu / v.mean()))
    s = mu / v
    for _ in range(constants.MOST_ITERATIONS):
        cost, gradient = f(v)
        # With μ above 0, so is the gradient, and the safe bound loses nothing to x_upper.
        least_mu = constants.SMOOTH_GAP * abs(cost) / (10 * n)
        if v @ s < constants.SMOOTH_GAP * abs(cost) and (solved := f.proved(v, v > s)):
            return solved
        if (system := _Newton.of(f.hessian(v), s / v)) is None:
            return None
        dv = system.solve(-gradient)
        ds = -s - s / v * dv
        reached = (v + longest_step(v, dv) * dv) @ (s + longest_step(s, ds) * ds)
        push = (max((reached / (v @ s)) ** 3 * (v @ s) / n, least_mu) - dv * ds) / v
        dv = system.solve(push - gradient)
        ds = push - s - s / v * dv
        step = constants.TO_BOUNDARY * min(longest_step(v, dv), longest_step(s, ds))
        v, s = v + step * dv, s + step * ds
    return None


class _Objective:
    """Over the open columns, each scaled to a largest curvature of 1."""

    def __init__(self, model: Model, clock: Clock) -> None:
        self._model, self._clock, self._costs = model, clock, model.rows.costs
        self._columns = columns = np.flatnonzero(model.x_upper)
        rows: ByRow = model.rows.by_row[:, columns]
        rows.data = rows.data.astype(float)
        curvature = np.asarray(self._costs.largest_curvature @ rows.power(2))
        self._unit = 1 / np.sqrt(np.where(curvature > 0, curvature, curvature.max() or 1.0))
        rows.data *= self._unit[rows.indices]
        self._rows, self._linear, self.size = rows, model.cost[columns] * self._unit, len(columns)
        self._hessian = np.zeros((self.size, self.size), order="F")
        self._in_hessian = np.zeros(len(self._costs))  # each row's curvature

    def __call__(self, v: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""
        self._clock.check()
        z = self._activity(v)
        value = self._model.constant + float(self._linear @ v + self._costs.value(z).sum())
        return value, self._linear + self._costs.slope(z) @ self._rows

    def hessian(self, v: Floats) -> Floats:
        """Its lower triangle. The next call changes it."""
        curvature = self._costs.curvature(self._activity(v))
        change, self._in_hessian = curvature - self._in_hessian, curvature
        height = max(min(int(2 * constants.PRODUCTS_AT_ONCE / self.size**2), 4096), 1)
        for sign in 1.0, -1.0:
            changed = np.flatnonzero(sign * change > 0)
            for first in range(0, len(changed), height):
                self._clock.check()
                rows = changed[first : first + height]
                half = self._rows[rows].toarray() * np.sqrt(sign * change[rows])[:, None]
                self._hessian = blas.dsyrk(sign, half.T, 1.0, self._hessian, lower=1, overwrite_c=1)
        return self._hessian

    def _activity(self, v: Floats) -> Floats:
        return np.asarray(self._rows @ v)

    def proved(self, v: Floats, is_used: Mask) -> Relaxation | None:
        """The plan on the columns in use, if the multipliers at v prove it."""
        model, fixed = self._model, np.full(self._model.beams, ON, np.int8)
        pi = -self._costs.slope(self._activity(v))
        proof = dual_bound(model, (np.flatnonzero(pi), pi[pi != 0]))
        bound, x, y = (
            proof.bound(fixed, model.max_beams),
            np.zeros(model.columns),
            np.ones(model.beams),
        )
        x[self._columns] = is_used * v * self._unit
        plan = model.solution(x, y, fixed)
        allowed = 10 * constants.SMOOTH_GAP * abs(bound) + noise_under(model.ceiling)
        if plan is None or plan.objective - bound > allowed:
            return None
        return Relaxation(bound, y, plan.x, exact=True, solution=plan, proof=proof)


def _quasi_newton(f: _Objective) -> Floats:
    options: Any = {"maxiter": constants.QUASI_NEWTON_STEPS, "ftol": 1e-6, "gtol": 0.0}
    start, bounds = np.zeros(f.size), Bounds(0, np.inf)
    found = minimize(f, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
    return np.asarray(found.x)


class _Newton(NamedTuple):
    """H + diag(barrier), with the Cholesky factor of its part on the columns `kept`."""

    hessian: Floats
    barrier: Floats
    kept: Ints
    factor: Floats

    @classmethod
    def of(cls, hessian: Floats, barrier: Floats) -> Self | None:
        is_kept = barrier < constants.STIFF_BARRIER * hessian.diagonal()
        is_kept[barrier.argmin()] = True
        kept = np.flatnonzero(is_kept)
        part = hessian.T[np.ix_(kept, kept)].T
        part[np.diag_indices_from(part)] += barrier[kept] + 1e-13
        factor, failed = lapack.dpotrf(part, lower=1, overwrite_a=1, clean=0)
        return None if failed else cls(hessian, barrier, kept, factor)

    def solve(self, right: Floats) -> Floats:
        def times(u: Floats) -> Floats:
            return np.asarray(blas.dsymv(1.0, self.hessian, u, lower=1) + self.barrier * u)

        def roughly(u: Floats) -> Floats:
            answer = u / (self.barrier + self.hessian.diagonal())
            answer[self.kept] = lapack.dpotrs(self.factor, u[self.kept], lower=1)[0]
            return answer

        matrix, inverse = (
            LinearOperator(self.hessian.shape, op, dtype=float) for op in (times, roughly)
        )
        return np.asarray(cg(matrix, right, M=inverse, rtol=1e-6, maxiter=constants.CG_STEPS)[0])
