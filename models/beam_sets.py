"""The optimum of one beam set after another, to a few digits, for judging heuristics.

This is the method of `exact.interior`, made quick at the price of its last digits: the matrix is
float32, parabolas are summed into one Hessian, and each step sees only the limits that weigh most
and the hinges that cost or nearly do. That is constraint reduction (Tits, Absil and Woessner 2006,
"Constraint reduction for linear programs with many inequality constraints"). None of it is trusted:
an answer is a plan that the model accepts, with a safe bound within the tolerance of it.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from beamtree.bnb.arrays import Fixings, Floats, Ints
from beamtree.models.dual_bound import dual_bound
from beamtree.models.exact.convex import sides_of
from beamtree.models.exact.interior import Sides, longest_step
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.numeric.simd import Singles
from beamtree.models.row_costs import SQUARED_OVER, SQUARED_UNDER

_FINEST_TOLERANCE = 2e-5  # float32 gets no closer
_MOST_COLUMNS = 2000  # of one set, whose normal matrix is dense
_MOST_ENTRIES = 50_000_000  # of one set's dense matrix, and of those that are kept for later sets
_MOST_ITERATIONS = 40
_LIMITS_A_COLUMN = 2.6  # that a step sees
_TO_BOUNDARY = 0.99
_START_GAP = 5.0  # times the first point's cost
_ROUGH = 0.05  # with less of the gap in the products, steps are taken in float64
_LONG_STEP = 0.8  # a shorter one gets Gondzio's corrector
_GOLDEN = (math.sqrt(5) - 1) / 2
# As parts of the dose level:
_START_SLACK = 0.1
_NEAR = 0.05  # a step sees a hinge with less slack
_MARGIN = 0.02  # times the tolerance: limits are tightened by this, so that they are met early
_GIVE = 1e-8  # the bound holds even if each row is off by this
_ROUNDING = 1e-6  # of a dose in float32
_ROUTINES: dict[type, Any] = {
    np.float32: (blas.ssyrk, lapack.spotrf, blas.strsv),
    np.float64: (blas.dsyrk, lapack.dpotrf, blas.dtrsv),
}


class BeamSets:
    """For a model with no rows on y."""

    def __init__(self, model: Model) -> None:
        self._model, costs = model, model.rows.costs
        # What both squared hinges at a knot have in common is a parabola.
        common = costs.weights[:, :, [SQUARED_UNDER, SQUARED_OVER]].min(axis=2)
        weights = costs.weights.copy()
        weights[:, :, [SQUARED_UNDER, SQUARED_OVER]] -= common[:, :, None]
        rest = replace(costs, weights=weights)
        parabolas = np.flatnonzero(common.any(axis=1))
        others = np.flatnonzero(rest.is_limited | rest.is_hinged)
        self._rows, self._parabolas = np.append(parabolas, others), len(parabolas)
        self._slopes = -2 * (common * costs.knots).sum(axis=1)[parabolas]
        self._curvatures = 2 * common.sum(axis=1)[parabolas]
        self._constant = model.constant + float((common * costs.knots**2).sum())
        self._sides = sides_of(rest[others])
        self._asks = costs.asks_for_dose[self._rows]
        self._columns = {
            beam: np.flatnonzero((model.column_beam == beam) & (model.x_upper > 0))
            for beam in (NO_BEAM, *range(model.beams))
        }
        largest = max(map(len, self._columns.values())) * len(self._rows)
        self._block = lru_cache(_MOST_ENTRIES // max(largest, 1))(self._dense_block)

    def optimum(self, fixed: Fixings, tolerance: float) -> float | None:
        """The cost of a plan on the beams that are on, within the tolerance of their best one.

        Infinite if they have no plan. None if this method proves neither.
        """
        model, beams = self._model, [*np.flatnonzero(fixed).tolist(), NO_BEAM]
        columns = np.concatenate([self._columns[beam] for beam in beams])
        most = min(_MOST_COLUMNS, _MOST_ENTRIES / max(len(self._rows), 1))
        if tolerance < _FINEST_TOLERANCE or not 0 < len(columns) <= most or model.has_clash:
            return None
        if not model.is_separable:
            return None
        matrix = np.hstack([self._block(beam) for beam in beams])
        with np.errstate(all="ignore"):  # a breakdown ends in None
            program = self._program(matrix, columns)
            method = _ReducedInteriorPoint(program, self._even_start(matrix), tolerance)
            for _ in range(_MOST_ITERATIONS):
                method.choose_sides()
                cost, bound = method.estimates()
                is_done = bound > model.ceiling or _is_within(bound, cost, tolerance)
                found = self._checked(method, fixed, columns, tolerance) if is_done else None
                if found is not None:
                    return found
                if not method.step():
                    break
        return None

    def _dense_block(self, beam: int) -> Singles:
        """A beam's columns, each scaled to a peak of 1."""
        store, columns = self._model.rows, self._columns[beam]
        block = store.matrix[:, columns].toarray()[self._rows] / store.peak[columns]
        block[np.abs(block) < 1e-9] = 0  # their products would be denormal, and slow
        return np.ascontiguousarray(block, np.float32)

    def _program(self, matrix: Singles, columns: Ints) -> "_Program":
        model, peak = self._model, self._model.rows.peak[columns]
        parabolas, others = np.split(matrix, [self._parabolas])
        half = parabolas * np.sqrt(self._curvatures, dtype=np.float32)[:, None]
        cost = model.cost[columns] / peak + self._slopes.astype(np.float32) @ parabolas
        upper = model.x_upper[columns] * peak
        hessian, level = half.T @ half, model.dose_level
        return _Program(others, self._sides, cost, upper, hessian, self._constant, level)

    def _even_start(self, matrix: Singles) -> float:
        """The value of every column at which the rows that ask for dose get about enough."""
        given = float((matrix @ np.ones(matrix.shape[1], np.float32)) @ self._asks)
        return self._model.dose_level * (int(self._asks.sum()) / given if given > 0 else 1.0)

    def _checked(
        self, method: "_ReducedInteriorPoint", fixed: Fixings, columns: Ints, tolerance: float
    ) -> float | None:
        """In float64, on the model's own rows."""
        model, x = self._model, np.zeros(self._model.columns)
        x[columns] = method.v / model.rows.peak[columns]
        y, parabolas = fixed.astype(float), self._rows[: self._parabolas]
        pi = method.row_multipliers()
        if len(parabolas):
            doses = model.rows.activity(x, y)[parabolas]
            pi = np.append(-self._slopes - self._curvatures * doses, pi)
        pi = np.bincount(self._rows, pi, len(model.rows)).astype(float)
        bound = dual_bound(model, (np.arange(len(pi)), pi)).bound(fixed, model.max_beams)
        # Where limits are exactly tight, π grows without end, and its bound is rounding alone.
        bound -= _GIVE * model.dose_level * float(np.abs(pi).sum())
        if bound >= model.ceiling:
            return None if model.assumes_ceiling else math.inf
        plan = model.solution(x, y, fixed)
        if plan and plan.objective < model.ceiling and _is_within(bound, plan.objective, tolerance):
            return plan.objective
        return None


def _is_within(bound: float, cost: float, tolerance: float) -> bool:
    """Whether `cost` is that close to every value between the two."""
    return cost - bound <= tolerance * max(bound, -cost)


class _Program(NamedTuple):
    """Minimise constant + cost·v + v·hessian·v/2 + the sides' hinges, for 0 ≤ v ≤ upper."""

    matrix: Singles
    sides: Sides
    cost: Floats
    upper: Floats
    hessian: Singles
    constant: float
    dose_level: float


class _ReducedInteriorPoint:
    """Mehrotra's predictor-corrector, in the notation of `exact.interior`.

    Every side has a slack q and a multiplier λ, and one with a cap also an excess e. Those that a
    step does not see count as λ = 0 in it, and are put on the central path after it.
    """

    def __init__(self, program: _Program, start: float, tolerance: float) -> None:
        self._program, sides, level = program, program.sides, program.dose_level
        self._hessian = program.hessian.astype(float) if program.hessian.any() else None
        self._hard, self._soft = np.flatnonzero(sides.is_hard), np.flatnonzero(~sides.is_hard)
        self._has_cap, self._is_kinked = sides.cap < math.inf, sides.softness == 0
        # Ranked by weight alone, the limits that a step sees would all lie in a few hot spots.
        self._luck = 1 / (np.arange(len(sides.row)) * _GOLDEN % 1 + 0.1)
        self._precision: type[np.floating[Any]] = np.float32
        self._hinges = sides.only(self._soft)
        self._is_linear = self._hessian is None and not sides.softness.any()
        self._margin = max(_MARGIN * tolerance, 2 * _ROUNDING) * level
        self._limit = sides.limit + self._margin * sides.is_hard

        v = np.minimum(start, program.upper / 2)
        self._bounds = np.append(v, program.upper - v)  # v, and the room above it
        self._short = self._limit - self._signed_activity(v)
        self._most_limits = min(int(self._is_kinked.sum()), math.ceil(_LIMITS_A_COLUMN * len(v)))
        mu = _START_GAP * (abs(self._objective()[0]) or 1.0) / (2 * len(v) + self._most_limits)
        self._bound_duals = mu / self._bounds
        self._slack = np.maximum(np.abs(self._short), _START_SLACK * level)
        self._excess = np.zeros(len(self._short))
        self._centre(mu)

    @property
    def v(self) -> Floats:
        return self._bounds[: len(self._program.cost)]

    def choose_sides(self) -> None:
        """The next step's sides, with their rows scaled by the roots of their weights."""
        matrix, sides, *_ = self._program
        is_seen = (self._short > -_NEAR * self._program.dose_level) & ~sides.is_hard
        ranked = np.flatnonzero(self._is_kinked & ~is_seen)
        if (spare := len(ranked) - self._most_limits) > 0:
            priority = self._lam / self._slack * self._luck
            ranked = ranked[np.argpartition(priority[ranked], spare)[spare:]]
        is_seen[ranked] = True
        self._capped = capped = np.flatnonzero(is_seen & self._has_cap)
        self._seen = seen = np.concatenate([capped, np.flatnonzero(is_seen & ~self._has_cap)])
        self._nu = sides.cap[capped] - self._lam[capped]
        compliance = sides.softness[seen] + self._slack[seen] / self._lam[seen]
        compliance[: len(capped)] += self._excess[capped] / self._nu
        self._root = 1 / np.sqrt(compliance)
        self._half = matrix.take(sides.row[seen], axis=0).astype(self._precision, copy=False)
        self._half *= (self._root * sides.sign[seen]).astype(self._precision)[:, None]

    def estimates(self) -> tuple[float, float]:
        """The point's cost, infinite if it breaks a limit, and its multipliers' bound."""
        _, sides, cost, upper, _, constant, level = self._program
        seen, lam, half = self._seen, self._lam[self._seen], self._half
        objective, curved = self._objective()
        self._reduced = cost + curved - (lam / self._root).astype(half.dtype) @ half
        bound = constant - self.v @ curved / 2 + upper @ np.minimum(self._reduced, 0)
        bound += (sides.limit[seen] - sides.softness[seen] * lam / 2) @ lam
        self._gap = objective - bound
        is_met = self._short[self._hard].max(initial=0) < self._margin - _ROUNDING * level
        return objective if is_met else math.inf, float(bound)

    def row_multipliers(self) -> Floats:
        matrix, sides, *_ = self._program
        signed = (sides.sign * self._lam)[self._seen]
        return np.bincount(sides.row[self._seen], signed, len(matrix)).astype(float)

    def step(self) -> bool:
        """One iteration, after `choose_sides` and `estimates`. False if it breaks down."""
        seen, capped, n = self._seen, self._capped, len(self.v)
        primal = np.concatenate([self._bounds, self._slack[seen], self._excess[capped]])
        dual = np.concatenate([self._bound_duals, self._lam[seen], self._nu])
        if (moves := self._direction(primal, dual)) is None:
            was_rough, self._precision = self._precision is np.float32, np.float64
            return was_rough
        move, shift = moves
        change = self._signed_activity(move[:n])
        unseen = (change - self._short - self._slack + self._excess) * self._is_kinked
        unseen[seen] = 0
        # A step may break an unseen limit a little. Its slack then shrinks, so the next sees it.
        along = _TO_BOUNDARY * min(
            longest_step(primal, move), 2 * longest_step(self._slack, unseen)
        )
        across = _TO_BOUNDARY * longest_step(dual, shift)
        if not self._is_linear:  # the rows' equations then hold multipliers too
            along = across = min(along, across)
        primal, dual = primal + along * move, dual + across * shift
        self._short -= along * change
        self._slack = np.maximum(self._slack + along * unseen, 0.1 * self._slack)
        self._centre(mu := float(primal @ dual) / len(primal))
        of_sides = slice(2 * n, 2 * n + len(seen))
        self._bounds, self._bound_duals = primal[: 2 * n], dual[: 2 * n]
        self._slack[seen], self._lam[seen] = primal[of_sides], dual[of_sides]
        self._excess[capped] = primal[of_sides.stop :]
        if mu * len(primal) < _ROUGH * self._gap:  # rounding is most of the gap
            self._precision = np.float64
        return 0 < mu < math.inf

    def _direction(self, primal: Floats, dual: Floats) -> tuple[Floats, Floats] | None:
        seen, half, root, n = self._seen, self._half, self._root, len(self.v)
        caps, ratio = len(self._capped), dual / primal
        of_v, of_room, of_sides = slice(n), slice(n, 2 * n), slice(2 * n, 2 * n + len(seen))
        of_excess, of_hinges = slice(of_sides.stop, None), slice(2 * n, None)
        syrk, potrf, trsv = _ROUTINES[self._precision]
        normal = syrk(1.0, half.T, lower=1) if len(seen) else np.zeros((n, n), half.dtype)
        if self._hessian is not None:
            normal += self._program.hessian.T
        padding = 1 + 10 * np.finfo(half.dtype).eps
        normal.flat[:: n + 1] = (normal.diagonal() + ratio[of_v] + ratio[of_room]) * padding
        factor, failed = potrf(normal, lower=1, clean=0, overwrite_a=1)
        if failed:
            return None
        row_error = self._short[seen] + primal[of_sides]
        row_error -= self._program.sides.softness[seen] * dual[of_sides]
        row_error[:caps] -= primal[of_excess]
        cost_error = self._reduced - dual[of_v] + dual[of_room]

        def changing_products_by(wanted: Floats) -> tuple[Floats, Floats]:
            push = wanted / primal
            needs = row_error + push[of_sides] / ratio[of_sides]
            needs[:caps] -= push[of_excess] / ratio[of_excess]
            needs *= root
            right = push[of_v] - push[of_room] - cost_error + needs.astype(half.dtype) @ half
            halfway = trsv(factor, right.astype(half.dtype), lower=1)  # quicker than potrs
            v = trsv(factor, halfway, lower=1, trans=1)
            lam = root * (needs - half @ v)
            hinges = (push[of_hinges] - np.concatenate([lam, -lam[:caps]])) / ratio[of_hinges]
            move = np.concatenate([v, -v, hinges])
            return move, push - ratio * move

        products = primal * dual
        move, shift = changing_products_by(-products)
        reached = (primal + longest_step(primal, move) * move) @ (
            dual + longest_step(dual, shift) * shift
        )
        aim = (reached / products.sum()) ** 3 * products.mean()
        wanted = aim - products - move * shift
        move, shift = changing_products_by(wanted)
        along, across = longest_step(primal, move), longest_step(dual, shift)
        if min(along, across) < _LONG_STEP:  # Gondzio 1996, "Multiple centrality corrections"
            ahead = (primal + min(along + 0.3, 1) * move) * (dual + min(across + 0.3, 1) * shift)
            wanted += np.maximum(np.clip(ahead, aim / 10, 10 * aim) - ahead, -10 * aim)
            centred = changing_products_by(wanted)
            if longest_step(primal, centred[0]) + longest_step(dual, centred[1]) > along + across:
                return centred
        return move, shift

    def _centre(self, mu: float) -> None:
        """Make every side's products μ. A hinge's own equation then holds too."""
        if len(soft := self._soft):
            short, floor = self._short[soft], mu / self._hinges.cap
            spread = 4 * (self._hinges.softness * mu + floor**2)
            far = np.sqrt(short**2 + spread) + np.abs(short)
            larger, smaller = far / 2 + floor, spread / (2 * far) + floor  # so nothing cancels
            self._slack[soft] = np.where(short > 0, smaller, larger)
            self._excess[soft] = np.where(short > 0, larger, smaller)
        self._lam: Floats = mu / self._slack

    def _objective(self) -> tuple[float, Floats]:
        """With hessian·v."""
        v, program = self.v, self._program
        curved = 0 * v if self._hessian is None else self._hessian @ v
        hinges = self._hinges.penalty(self._short[self._soft]) if len(self._soft) else 0.0
        return program.constant + float((program.cost + curved / 2) @ v) + hinges, curved

    def _signed_activity(self, v: Floats) -> Floats:
        matrix, sides, *_ = self._program
        return np.asarray(sides.sign * (matrix @ v.astype(np.float32))[sides.row])
