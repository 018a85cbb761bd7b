"""A dense, warm-started interior-point method for a few thousand hinges.

    minimise   cost·v + Σ_h  e_h²/(2γ_h)  or  cap_h·e_h
    subject to sign_h·(A·v)_row(h) + e_h ≥ limit_h,   e ≥ 0,   0 ≤ v ≤ upper

A hinge with γ = 0 and no cap is a hard limit. A column may be linked: v_j ≤ upper_j·v_link(j).
This is Mehrotra's predictor-corrector (1992, "On the implementation of a primal-dual interior
point method"). With the slack q_h, the multiplier λ_h and ν_h = cap_h − λ_h, each hinge folds into
one weight of the normal equations, 1 / (γ + q/λ + e/ν), so penalties add no column.

A hinge may have a *payer*: another side, which must cover the hinge's cost in place of the
objective. That states a tail's mean or a worst case. The hinge then weighs its payer's λ times as
much, and folds into the payer's row too. A row may also be a gEUD, which is linearised at each
point and adds its curvature as further rows.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import get_blas_funcs, lapack

from beamtree.bnb.arrays import Floats, Ints
from beamtree.bnb.limits import Clock
from beamtree.cases.arrays import Mask
from beamtree.models.exact import constants
from beamtree.models.row_measures import NONE, eud_gradient, power_mean


class Sides(NamedTuple):
    """One entry for each hinge or limit."""

    row: Ints
    sign: Floats  # 1 where the cost is below the limit, -1 where it is above
    limit: Floats  # times the sign
    softness: Floats  # γ: 1 / (2·weight) for a squared hinge, else 0
    cap: Floats  # the weight of a linear hinge, else infinite
    is_hard: Mask  # with a cap, it is elastic

    @classmethod
    def hard(cls, sign: Floats, limit: Floats) -> Self:
        """One limit on each row."""
        ones = np.ones(len(sign))
        return cls(np.arange(len(sign)), sign, limit, 0 * ones, math.inf * ones, ones > 0)

    def penalty(self, shortfall: Floats) -> float:
        """What the hinges cost, given limit − sign·activity for each side."""
        return float(self.costs(shortfall).sum())

    def costs(self, shortfall: Floats) -> Floats:
        """The same, side by side."""
        excess, is_squared = np.maximum(shortfall, 0), self.softness > 0
        slopes = np.where(self.is_hard | is_squared, 0.0, self.cap)
        return excess * np.divide(excess, 2 * self.softness, out=slopes, where=is_squared)

    def only(self, kept: Ints) -> "Sides":
        parts: list[Any] = [array[kept] for array in self]
        return Sides(*parts)


def paid(sides: Sides, payer: Ints, shortfall: Floats) -> tuple[Floats, float]:
    """The shortfalls with what each side pays for others, and what is left for the objective."""
    short = shortfall + np.bincount(payer + 1, sides.costs(shortfall), len(payer) + 1)[1:]
    return short, float(sides.costs(short)[payer == NONE].sum())


class Eud(NamedTuple):
    """The activity of the program's `row` is the gEUD of `doses` @ v."""

    row: int
    doses: Floats
    parts: Floats
    exponent: float

    def value(self, v: Floats) -> float:
        return power_mean(self.doses @ v, self.parts, self.exponent)

    def gradient(self, doses: Floats) -> Floats:
        return eud_gradient(doses, self.parts, self.exponent)


class Program(NamedTuple):
    """Columns should be scaled so that a move by 1 gives about 1 Gy; a y runs from 0 to 1."""

    matrix: Floats
    sides: Sides
    cost: Floats
    upper: Floats
    link: Ints  # -1 for a column that has none
    constant: float = 0.0
    no_gap: float = 1e-12  # an absolute gap that is small enough, for an optimum near 0
    payer: Ints | None = None  # for each side, a side that has none itself, or NONE
    euds: tuple[Eud, ...] = ()


class InteriorPoint:
    """`primal` holds v, the room above v, q and e. `dual` holds their multipliers, in step."""

    def __init__(
        self, program: Program, v: Floats, multipliers: Floats, roughness: float = 1.0
    ) -> None:
        """From a guess, moved off the boundary by about `roughness` Gy.

        Only the hard limits take their `multipliers` from the guess.
        """
        self._program = program
        _, sides, cost, upper, link, *_ = program
        self._linked = linked = np.flatnonzero(link >= 0)
        self._capped = capped = np.flatnonzero(sides.cap < math.inf)
        n, count = len(cost), len(sides.row)
        self._parts = (
            slice(n),
            slice(n, 2 * n),
            slice(2 * n, 2 * n + count),
            slice(2 * n + count, None),
        )

        self._payer = np.full(count, NONE) if program.payer is None else program.payer
        self._charged = np.flatnonzero(self._payer != NONE)
        # A squared hinge with a payer keeps its e, since λ / (its payer's λ) would be unsteady.
        self._bent = self._charged[sides.softness[self._charged] > 0]
        self._bends = np.zeros(count)
        of_euds = np.flatnonzero(np.isin(sides.row, [eud.row for eud in program.euds]))
        self._curved = np.union1d(of_euds, self._payer[self._bent])  # sides that are not linear
        self._moving = np.unique(sides.row[np.append(of_euds, self._payer[self._charged])])
        self._matrix = program.matrix.copy() if program.euds else program.matrix

        short, penalty = paid(sides, self._payer, self._shortfall(v))
        size, least = float(np.abs(cost) @ v) + penalty, paid(sides, self._payer, np.ones(count))[1]
        self._size = size = max(size, 1e-3 * roughness * least) or 1.0
        top, margin = upper.copy(), np.minimum(roughness, upper / 4)
        margin[link[linked]] = 0.01 * roughness
        top[linked] *= np.clip(v, margin, top - margin)[link[linked]]
        margin = np.minimum(margin, top / 4)

        pairs = 2 * n + count + len(capped) or 1
        mu = constants.START_GAP * roughness * size / pairs
        reduced = cost - self._at(self._with_central(multipliers, short, ~sides.is_hard, mu))
        # Start as far inside as the guess is from complementary.
        is_high = v > top - margin
        misfit = float(np.abs(reduced) @ np.maximum(np.where(is_high, top - v, v), 0))
        mu = max(mu, misfit / pairs)
        v = np.clip(v, np.minimum(margin, mu / np.maximum(reduced, 1e-200)), top - margin)

        beta = np.maximum(-reduced, 0) * is_high + mu / (top - v)
        hinges = np.zeros(count + len(capped))
        self.primal = np.concatenate([v, top - v, hinges])
        self.dual = np.concatenate([mu / v, beta, hinges])
        self._centre_sides(short, multipliers, mu, constants.START_SLACK * roughness)
        self.iterations = 0

    def carry_on(self, earlier: "InteriorPoint", places: Ints) -> None:
        """Go on from a point on the same columns, whose sides are now at these `places`."""
        sides, (_, of_room, of_slack, of_excess) = self._program.sides, self._parts
        bounds, mu = slice(of_room.stop), float(np.mean(earlier.primal * earlier.dual))
        self.primal[bounds], self.dual[bounds] = earlier.primal[bounds], earlier.dual[bounds]
        short, lam = paid(sides, self._payer, self._shortfall(self.v))[0], np.zeros(len(sides.row))
        lam[places] = earlier.multipliers
        self._centre_sides(short, lam, mu, constants.START_SLACK, places)
        self._bends[places] = earlier._bends
        excesses = np.searchsorted(self._capped, places[earlier._capped])
        for own, other in (self.primal, earlier.primal), (self.dual, earlier.dual):
            own[of_slack][places] = other[earlier._parts[2]]
            own[of_excess][excesses] = other[earlier._parts[3]]

    def _centre_sides(
        self, short: Floats, multipliers: Floats, mu: float, least: float, kept: Ints | None = None
    ) -> None:
        """Make each side's products μ, but for those that are `kept` as `multipliers` has them.

        A hard limit has at least the slack `least`.
        """
        sides, is_free = self._program.sides, ~self._program.sides.is_hard
        slack = np.maximum(np.abs(short), least)
        # A payer without a guess starts where the centred hinges' costs are about its slack.
        products = 1 + np.bincount(self._payer[self._charged], minlength=len(short)) * (
            multipliers == 0
        )
        lam = np.minimum(multipliers + products * mu / slack, sides.cap / 2)
        if kept is not None:
            lam[kept], is_free[kept] = multipliers[kept], False
        lam = self._with_central(lam, short, is_free, mu)
        slack[~sides.is_hard] = mu / lam[~sides.is_hard]
        shares = self._shares(lam)
        cap = (sides.cap * shares)[self._capped]
        nu = np.maximum(cap - lam[self._capped], 1e-12 * cap)
        hinges = slice(self._parts[2].start, None)
        self.primal[hinges], self.dual[hinges] = np.append(slack, mu / nu), np.append(lam, nu)
        self._bends[self._bent] = (sides.softness * lam / shares)[self._bent]

    def _with_central(self, lam: Floats, short: Floats, hinges: Mask, mu: float) -> Floats:
        """With the λ at which the equations of these `hinges` hold, and their products are μ."""
        sides, lam = self._program.sides, lam.copy()
        for at in hinges & (self._payer == NONE), hinges & (self._payer != NONE):
            share = np.where(shares := self._shares(lam)[at], shares, mu)
            lam[at] = _central(short[at], sides.softness[at] / share, sides.cap[at] * share, mu)
        return lam

    def _shares(self, lam: Floats) -> Floats:
        """What each side's weight is multiplied by."""
        return np.append(lam, 1.0)[self._payer]

    @property
    def eud_amounts(self) -> list[Floats]:
        """For each gEUD, its gradient in its doses, times the λ of its sides."""
        by_row, v = self._by_row(self.multipliers), self.v
        return [by_row[eud.row] * eud.gradient(eud.doses @ v) for eud in self._program.euds]

    @property
    def v(self) -> Floats:
        return self.primal[self._parts[0]]

    @property
    def multipliers(self) -> Floats:
        """λ for each side."""
        return self.dual[self._parts[2]]

    @np.errstate(all="ignore")  # a breakdown ends in False
    def run(self, gap: float, feasible: float, clock: Clock, enough: float = math.inf) -> bool:
        """Until the relative `gap`, with rows met to `feasible` Gy; or until a bound is `enough`.

        False if it cannot get there. It may be run again, to go further. May raise Stopped.
        """
        _, sides, cost, upper, link, constant, no_gap, _, euds = self._program
        of_v, of_room, *_ = self._parts
        is_linear = not (sides.softness.any() or euds)
        while self.iterations < constants.MOST_ITERATIONS:
            clock.check()
            primal, dual, lam = self.primal, self.dual, self.multipliers
            row_error, softness = self._row_errors(), sides.softness / self._shares(lam)
            reduced = cost - self._at(lam) + self._room_transposed(dual[of_room])
            bound = constant + float((sides.limit - softness * lam / 2) @ lam)
            bound += float(upper @ (np.minimum(reduced, 0) - dual[of_room] * (link < 0)))
            products, cost_error = float(primal @ dual), reduced - dual[of_v]
            distance = products + float(np.abs(cost_error) @ self.v)
            size = self._size
            if len(self._capped) or not is_linear:
                # Under loose upper bounds, an early bound is far larger in size than the optimum.
                size = min(abs(bound), abs(constant) + size) if bound < 0 else bound
            is_met = np.abs(row_error).max(initial=0) < feasible
            allowed = max(gap * size, no_gap)
            curved = float(lam[self._curved] @ np.abs(row_error[self._curved]))
            if bound >= enough or (is_met and distance < allowed):
                return True
            if (
                products < 1e-3 * allowed and not curved > allowed
            ):  # rounding has put a floor under the equations' errors
                return bool(row_error.max(initial=0) < feasible and distance < 1e3 * allowed)
            if not len(self._capped) and is_linear and bound > constant + 10 * self._size:
                return False  # the limits cannot be met
            errors = row_error, cost_error
            system = _Newton(self, *errors, clock, is_rough=products > constants.ROUGH_GAP * size)
            if not system.is_sound:
                system = _Newton(self, *errors, clock, is_rough=False)
            if not system.is_sound:
                return False
            move, shift = system.direction(-primal * dual)
            reached = (primal + longest_step(primal, move) * move) @ (
                dual + longest_step(dual, shift) * shift
            )
            aim = (reached / products) ** 3 * products / len(primal)
            aim = max(aim, min(constants.CURVED_LAG * curved, products) / len(primal))
            move, shift = system.direction(aim - primal * dual - move * shift)
            steps = longest_step(primal, move), longest_step(dual, shift)
            if not is_linear:  # the rows' equations then hold multipliers too
                steps = min(steps), min(steps)
            if not math.isfinite(move.sum() + shift.sum()):
                return False
            self._bends[self._bent] += constants.TO_BOUNDARY * steps[0] * system.bend(shift)
            self.primal = primal + constants.TO_BOUNDARY * steps[0] * move
            self.dual = dual + constants.TO_BOUNDARY * steps[1] * shift
            self.iterations += 1
        return False

    def _row_errors(self) -> Floats:
        sides, (_, _, of_slack, of_excess) = self._program.sides, self._parts
        excess = sides.softness * self.multipliers
        excess[self._capped], excess[self._bent] = self.primal[of_excess], self._bends[self._bent]
        errors = self._shortfall(self.v) + self.primal[of_slack] - excess
        if len(at := self._charged):
            errors += np.bincount(self._payer[at], sides.costs(np.abs(excess))[at], len(errors))
        # What a step misses by on a curved side is simply taken from its slack, if that has room.
        at = self._curved[np.abs(errors[self._curved]) < self.primal[of_slack][self._curved] / 2]
        self.primal[of_slack][at] -= errors[at]
        errors[at] = 0
        return errors

    @cached_property
    def _folded(self) -> Floats:
        """The matrix as the last Newton system had it. Only the rows `_moving` differ."""
        return self._matrix.copy()

    @cached_property
    def _singles(self) -> Floats:
        return _as_singles(self._program.matrix)

    def _shortfall(self, v: Floats) -> Floats:
        """It also makes each gEUD's row its gradient at v."""
        matrix, sides = self._matrix, self._program.sides
        for eud in self._program.euds:
            matrix[eud.row] = eud.gradient(eud.doses @ v) @ eud.doses
        return np.asarray(sides.limit - sides.sign * (matrix @ v)[sides.row])

    def _by_row(self, values: Floats) -> Floats:
        matrix, sides = self._program.matrix, self._program.sides
        return np.bincount(sides.row, values, len(matrix)).astype(float, copy=False)

    def _at(self, lam: Floats) -> Floats:
        """Aᵀπ."""
        return np.asarray(self._by_row(self._program.sides.sign * lam) @ self._matrix)

    def _room_transposed(self, values: Floats) -> Floats:
        """Bᵀ·values, where a move d of v takes B·d from the room above v."""
        upper, link, linked = self._program.upper, self._program.link, self._linked
        return np.asarray(values - np.bincount(link[linked], (upper * values)[linked], len(values)))


def _as_singles(matrix: Floats) -> Floats:
    return matrix.astype(np.float32) + 1e-9 - 1e-9  # faint entries' products would be denormal


def _central(short: Floats, softness: Floats, cap: Floats, mu: float) -> Floats:
    """The λ of a soft hinge at which its equation holds, and each of its products is μ."""
    is_squared = softness > 0
    weight = np.where(is_squared, 1.0, cap)
    root = np.sqrt(short**2 + np.where(is_squared, 4 * softness * mu, (2 * mu / weight) ** 2))
    # Both roots are written so that nothing cancels.
    far = root + np.abs(short)
    squared = np.where(short > 0, far / (2 * np.where(is_squared, softness, 1)), 2 * mu / far)
    nearer_end = 2 * mu / (far + 2 * mu / weight)
    linear = np.where(short > 0, weight - nearer_end, nearer_end)
    return np.asarray(np.where(is_squared, squared, linear))


class _Newton:
    """The normal equations, over the rows or over the columns, whichever are fewer.

    A linked column is measured from the part of its y that it follows, which leaves the columns'
    own block diagonal.
    """

    def __init__(
        self,
        point: InteriorPoint,
        row_error: Floats,
        cost_error: Floats,
        clock: Clock,
        is_rough: bool,
    ) -> None:
        self._point, self._row_error, self._cost_error = point, row_error, cost_error
        matrix, (_, sides, _, upper, link, *_) = point._matrix, point._program
        of_v, of_room, of_slack, of_excess = point._parts
        self._ratio = ratio = point.dual / point.primal
        self._gain = sides.softness / point._shares(point.multipliers)  # of e, for a unit of λ
        self._gain[point._capped] = 1 / ratio[of_excess]
        compliance = self._gain + 1 / ratio[of_slack]
        if len(point._charged):
            matrix = self._fold_into_payers(matrix, compliance)
        self._of_sides, self._of_rows = 1 / compliance, point._by_row(1 / compliance)
        if point._program.euds:
            rows, bends = zip(*map(self._curvature, point._program.euds), strict=True)
            matrix = np.concatenate([matrix, *rows])
            self._of_rows = np.concatenate([self._of_rows, *bends])
        self._of_columns = ratio[of_v] + ratio[of_room]
        linked = point._linked
        self._follows = (upper * ratio[of_room] / self._of_columns)[linked]
        if len(linked):
            stiffness = (upper * ratio[of_v])[linked] * self._follows
            self._of_columns += np.bincount(link[linked], stiffness, len(link))
            beams, beam = np.unique(link[linked], return_inverse=True)
            spread = np.zeros((len(link), len(beams)))
            spread[linked, beam] = self._follows
            matrix = matrix.copy()
            clock.check()
            matrix[:, beams] += matrix @ spread
        self._matrix = matrix
        self._is_by_columns = matrix.shape[1] <= matrix.shape[0]
        weights = self._of_rows if self._is_by_columns else 1 / self._of_columns
        if is_rough and not len(linked) and weights.max(initial=0) < constants.MOST_SINGLE:
            matrix = self._in_singles(matrix)
        if self._is_by_columns:
            normal, diagonal = _gram(matrix, self._of_rows, clock), self._of_columns
        else:
            normal, diagonal = _gram(matrix.T, weights, clock), 1 / self._of_rows
        diagonal = normal.diagonal() + diagonal
        for padding in (1e-7,) if matrix.dtype == np.float32 else (1e-14, 1e-11):
            normal.flat[:: len(normal) + 1] = diagonal * (1 + padding)
            self._factor, failed = lapack.dpotrf(normal, lower=1, clean=False)
            if not failed:
                break
        self.is_sound = not failed

    def _in_singles(self, matrix: Floats) -> Floats:
        """Unless a row that follows the point is too large for that."""
        point = self._point
        moving, further = matrix[point._moving], matrix[len(point._matrix) :]
        if (
            max(np.abs(rows).max(initial=0) for rows in (moving, further))
            > constants.MOST_SINGLE_ENTRY
        ):
            return matrix
        point._singles[point._moving] = _as_singles(moving)
        return (
            np.concatenate([point._singles, _as_singles(further)])
            if len(further)
            else point._singles
        )

    def _fold_into_payers(self, matrix: Floats, compliance: Floats) -> Floats:
        """A hinge's λ follows its payer's by κ, so the payer's row gains κ times the hinge's."""
        point, sides, at = self._point, self._point._program.sides, self._point._charged
        bent, payers = point._bent, point._payer[at]
        slopes = sides.cap.copy()
        slopes[bent] = point._bends[bent] / sides.softness[bent]
        self._slopes, self._kappa = slopes[at], slopes[at] * self._gain[at] / compliance[at]
        rest = self._slopes * self._kappa / self._ratio[point._parts[2]][at]
        compliance += np.bincount(payers, rest, len(compliance))
        rows, place = np.unique(sides.row[payers], return_inverse=True)
        mix = np.zeros((len(rows), len(matrix)))
        np.add.at(mix, (place, sides.row[at]), self._kappa * sides.sign[at] * sides.sign[payers])
        point._folded[point._moving] = matrix[point._moving]
        point._folded[rows] += mix @ matrix
        return point._folded

    def _curvature(self, eud: Eud) -> tuple[Floats, Floats]:
        """Rows R and weights h, such that Rᵀ·diag(h)·R is what it adds to the Hessian."""
        point, z = self._point, eud.doses @ self._point.v
        gradient = eud.gradient(z)
        value, lam = float(gradient @ z), point._by_row(point.multipliers)[eud.row]
        at = np.flatnonzero(gradient * z > 1e-9 * value / len(z))
        rows = eud.doses[at] - np.outer(z[at] / value, point._matrix[eud.row])
        return rows, np.maximum(lam * abs(eud.exponent - 1) * gradient[at] / z[at], 1e-100)

    def bend(self, shift: Floats) -> Floats:
        """How the e of the squared hinges with a payer move, as the multipliers `shift`."""
        point, at = self._point, self._point._bent
        lam, change = point.multipliers, shift[point._parts[2]]
        ahead = 1 + change[point._payer[at]] / lam[point._payer[at]]
        return np.asarray(self._gain[at] * (lam + change)[at] - point._bends[at] * ahead)

    def direction(self, wanted: Floats) -> tuple[Floats, Floats]:
        """The primal and dual moves that change each pair's product by `wanted`."""
        point, matrix, ratio = self._point, self._matrix, self._ratio
        _, sides, _, upper, link, *_ = point._program
        of_v, of_room, of_slack, of_excess = point._parts
        linked, capped = point._linked, point._capped
        push = wanted / point.primal
        columns = push[of_v] - point._room_transposed(push[of_room]) - self._cost_error
        columns += np.bincount(link[linked], self._follows * columns[linked], len(link))
        drift, bent, charged = np.zeros(len(sides.row)), point._bent, point._charged  # of each e
        drift[capped] = push[of_excess] / ratio[of_excess]
        drift[bent] = (self._gain * point.multipliers - point._bends)[bent]
        needs = self._row_error + push[of_slack] / ratio[of_slack] - drift
        if len(charged):
            owed = self._slopes * drift[charged] + self._kappa * needs[charged]
            needs += np.bincount(point._payer[charged], owed, len(needs))
        pulls = np.bincount(sides.row, sides.sign * self._of_sides * needs, len(matrix))
        rows = pulls / self._of_rows
        if self._is_by_columns:
            v = self._solve(columns + (self._of_rows * rows) @ matrix)
            unmet = rows - matrix @ v
        else:
            pi = self._solve(rows - matrix @ (columns / self._of_columns))
            v, unmet = (columns + pi @ matrix) / self._of_columns, pi / self._of_rows
        lam = self._of_sides * (
            needs - sides.sign * rows[sides.row] + sides.sign * unmet[sides.row]
        )
        nu = -lam
        if len(charged):
            lam[charged] += self._kappa * lam[point._payer[charged]]
            nu[charged] = self._slopes * lam[point._payer[charged]] - lam[charged]
        v[linked] += self._follows * v[link[linked]]
        room = -v
        room[linked] += upper[linked] * v[link[linked]]
        shift = np.concatenate(
            [push[of_v] - ratio[of_v] * v, push[of_room] - ratio[of_room] * room]
        )
        shift = np.concatenate([shift, lam, nu[capped]])
        hinges = slice(of_slack.start, None)
        return np.concatenate([v, room, (push[hinges] - shift[hinges]) / ratio[hinges]]), shift

    def _solve(self, right: Floats) -> Floats:
        if not len(right):
            return right
        solution: Floats = lapack.dpotrs(self._factor, right, lower=1)[0]
        return solution


def _gram(matrix: Floats, weights: Floats, clock: Clock) -> Floats:
    """The lower triangle of matrixᵀ·diag(weights)·matrix, in float64. May raise Stopped."""
    size, roots = matrix.shape[1], np.sqrt(weights, dtype=matrix.dtype)
    gram = np.zeros((size, size), matrix.dtype, order="F")
    syrk = get_blas_funcs("syrk", (gram,))
    height = max(int(2 * constants.PRODUCTS_AT_ONCE / max(size, 1) ** 2), 64)
    for first in range(0, len(matrix) if size else 0, height):
        half = matrix[first : first + height] * roots[first : first + height, None]
        by_column = {"a": half, "trans": 1} if half.flags.f_contiguous else {"a": half.T}
        gram = syrk(1.0, **by_column, beta=1.0, c=gram, lower=1, overwrite_c=1)
        clock.check()
    return gram.astype(float, copy=False)


def longest_step(values: Floats, direction: Floats) -> float:
    """The longest step, up to 1, that keeps the values positive."""
    return -1 / float((direction / values).min(initial=-1.0))
