"""The exact relaxation of a node with hinges: the interior-point method, on the hinges that matter.

Each pass solves on some hinges and columns, then prices all rows and columns at its answer. Its
safe bound holds whatever is missing, so most beam sets leave after a few iterations.
"""

import math
from typing import Any

import numpy as np

from beamtree.bnb.arrays import FREE, ON, Floats, Ints
from beamtree.bnb.bounder import Relaxation, Solution, Task, Work
from beamtree.bnb.limits import Clock, noise_under, proves, relative_gap
from beamtree.cases.arrays import Mask
from beamtree.cases.tolerances import UNDERCUT
from beamtree.models.dual_bound import DualBound, dual_bound
from beamtree.models.exact import constants
from beamtree.models.exact.folding import Folding
from beamtree.models.exact.interior import Eud, InteriorPoint, Program, Sides, paid
from beamtree.models.exact.rounding import less_rounding, rounding_errors
from beamtree.models.exact.vertex import Vertex, solve_at_vertex
from beamtree.models.model import Model, PrimalDual
from beamtree.models.numeric.sparse import dense_part
from beamtree.models.row_choice import choose_rows, likely_columns
from beamtree.models.row_costs import OVER, SQUARED_UNDER, UNDER, RowCosts
from beamtree.models.row_measures import NONE, eud_gauge


def sides_of(costs: RowCosts) -> Sides:
    """Each limit and each hinge on its own. A hard limit has no cap yet."""
    parts: list[tuple[Any, ...]] = []
    for sign, limits in (1.0, costs.lower), (-1.0, costs.upper):
        rows = np.flatnonzero(np.isfinite(limits))
        parts.append((rows, sign, sign * limits[rows], 0.0, math.inf, True))
    for rows, kind, knot, weight in costs.hinges:
        sign = 1.0 if kind in (UNDER, SQUARED_UNDER) else -1.0
        shape = (0.0, weight) if kind in (UNDER, OVER) else (0.5 / weight, math.inf)
        parts.append((rows, sign, sign * knot, *shape, False))
    return Sides(*map(np.concatenate, zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)))


def solve_convex(
    model: Model, task: Task, guess: PrimalDual | None, cutoff: float, clock: Clock
) -> Relaxation:
    """Stops early once the safe bound reaches the cutoff. May raise Stopped."""
    noise = noise_under(model.ceiling)
    node = _NodeProgram(model, task, guess, noise, may_fold=True)
    solver, stage, iterations = node.solver(), 0, 0
    retries, is_solved = 2, False
    for _ in range(constants.MOST_PASSES):
        gap, feasible = constants.INTERIOR_STAGES[stage]
        is_last = stage + 1 == len(constants.INTERIOR_STAGES)
        iterations -= solver.iterations
        has_converged = solver.run(gap, feasible, clock, enough=cutoff)
        iterations += solver.iterations
        node.read(solver)
        if node.bound >= cutoff:
            break
        # The method's own gap says nothing of a column at 0 that would pay; the safe bound does.
        is_solved = is_last and has_converged and proves(node.bound, node.least_cost, noise)
        has_new_sides, has_new_columns = node.take_in_sides(), node.take_in_columns()
        if has_new_columns or (has_new_sides and (is_last or not has_converged)):
            solver = node.solver(0.3)
        elif has_new_sides and not node.gives(10 * feasible):
            solver = node.solver(earlier=solver)
        elif node.gives(10 * feasible):
            if not node.raise_elastic_cost():
                break
            solver = node.solver()
        elif retries and not (is_solved if is_last else has_converged):
            solver, retries = node.solver(), retries - 1
        elif is_last:
            break
        else:
            stage += 1
    if not is_solved:  # the last pass may have diverged
        node.return_to_best()
    return node.relaxation(cutoff, Work(lps=1, pivots=iterations))


def is_settled(model: Model, task: Task, relaxation: Relaxation, cutoff: float) -> bool:
    """Whether it is pruned, or solved with a plan that agrees with its bound where one is due."""
    bound, plan, noise = relaxation.bound, relaxation.solution, noise_under(model.ceiling)
    if bound >= cutoff:
        return True
    if plan is None:
        return relaxation.exact and FREE in task.fixed
    return proves(bound, plan.objective, noise) and proves(plan.objective, bound, noise)


def has_residue(model: Model, plan: Solution | None) -> bool:
    """Whether it uses a beam so faintly that this may be only what an interior point leaves."""
    if plan is None or not plan.used:
        return False
    doses = model.by_beam(plan.x / model.x_units)[list(plan.used)]
    return bool(doses.min() < constants.FAINT_BEAM * doses.max())


def settle(model: Model, task: Task, first: Relaxation, cutoff: float, clock: Clock) -> Relaxation:
    """Go on by the vertex solver from a relaxation that is in doubt. May raise Stopped."""
    assert first.x is not None and first.y is not None and first.duals is not None
    guess, noise = PrimalDual(first.x, first.y, first.duals), noise_under(model.ceiling)
    node, found = _NodeProgram(model, task, guess, noise), first
    if isinstance(first.proof, DualBound):
        node.take_proof(first.proof)
    will_do = is_settled(model, task, first, cutoff)
    is_worth_it = node.is_small or not (will_do or FREE in task.fixed)
    for _ in range(constants.MOST_PASSES if is_worth_it else 0):
        if (vertex := node.vertex(cutoff, clock)) is None:
            break
        node.read(vertex)
        has_grown = node.take_in_sides() | node.take_in_columns()
        found = node.relaxation(cutoff, found.work.plus(Work(pivots=vertex.pivots)))
        if is_settled(model, task, found, cutoff):
            found.warm = first.warm
            return found
        if not has_grown and vertex.conflict:
            break
    if will_do:
        return first
    # A plan far below the bound owes its cost to the limits' tolerance.
    plans = [each.solution for each in (first, found) if each.solution]
    plans = [p for p in plans if relative_gap(found.bound, p.objective, noise) <= UNDERCUT / 2]
    found.solution = min(plans, key=lambda plan: plan.objective, default=None)
    found.exact, found.warm = False, first.warm
    if FREE in task.fixed:
        found.solution = None  # the search would take it for the best of the whole node
    return found


class _NodeProgram:
    """A node's rows are the table's, then the number of beams, the rows on y, and its own."""

    def __init__(
        self,
        model: Model,
        task: Task,
        guess: PrimalDual | None,
        noise: float,
        may_fold: bool = False,
    ) -> None:
        self._model, self._task, self._noise = model, task, noise
        self.bound, self._proof = -math.inf, DualBound(-math.inf, np.zeros(model.beams))
        self._best: tuple[float, Floats, Floats] | None = None  # a feasible point's cost, x and y
        self._others = (model.cardinality, *model.y_rows, *task.rows)
        self._other_matrix, other_costs, self._scales = model.rows.stack(self._others)
        self._folding = folding = Folding(model, task.rows, may_fold)
        sides = sides_of(RowCosts.joined([model.rows.costs, other_costs]))
        self._sides, self._payer = folding.sides(sides)
        self._is_open = model.open_columns(task.fixed) & ~folding.is_folded
        self._free = np.flatnonzero(task.fixed == FREE)

        guess = guess or _even_guess(model, self._is_open)
        self.x = np.where(
            self._is_open, folding.completed(guess.x * model.open_columns(task.fixed), guess.y), 0.0
        )
        self.y: Floats = np.where(task.fixed == FREE, guess.y, task.fixed)
        pi = np.bincount(*model.rows.on_table(*guess.duals), len(model.rows) + len(self._others))
        pi = pi.astype(float)
        for each in model.rows.euds:
            amounts = np.maximum(-each.side * pi[each.rows], 0)
            pi[each.figure] -= each.side * eud_gauge(amounts, each.parts, each.exponent)
        if (worst := model.rows.worst) and not pi[worst.rows].all():
            pi[worst.rows] = (pi[worst.rows] - worst.unit / len(worst.rows)) / 2
        self._multipliers = np.maximum(self._sides.sign * pi[self._sides.row], 0)
        self._reduced = model.cost - model.rows.combination(*guess.duals)[: model.columns]
        self._is_held = self._sides.is_hard & (self._multipliers > 0)
        self._measure()
        self._held = np.zeros(0, np.intp)
        self._take_near()
        self._columns = likely_columns(self._is_open, self.x, self._reduced / model.rows.peak)
        if 2 * len(self._columns) > np.count_nonzero(self._is_open):
            self._columns = np.flatnonzero(self._is_open)
        self._take_in_helpers()
        doses = np.full(len(model.rows), model.dose_level)
        typical = np.abs(model.rows.costs.slope(0 * doses)) + np.abs(
            model.rows.costs.slope(2 * doses)
        )
        self._cost_of_a_gray = (
            float(typical.sum() + np.abs(model.cost / model.rows.peak).sum()) or 1.0
        )
        self._elastic_cost = constants.FIRST_ELASTIC_COST

    def solver(self, roughness: float = 1.0, earlier: InteriorPoint | None = None) -> InteriorPoint:
        """On what is held now. It starts near the last point, or just where `earlier` stands."""
        before, (program, start) = self._held, self._program(constants.GIVE)
        solver = InteriorPoint(program, start, self._multipliers[self._held], roughness)
        if earlier:
            solver.carry_on(earlier, np.searchsorted(self._held, before))
        return solver

    def vertex(self, cutoff: float, clock: Clock) -> Vertex | None:
        """The optimum on what is held now, or multipliers that lift the bound over the cutoff."""
        model, (program, start) = self._model, self._program(0.0)
        # With costs a little too low, the true reduced costs come out clear of their rounding.
        margin = 2 * rounding_errors(model, self._proof)[self._columns]
        program.cost[: len(margin)] -= margin * self._unit[: len(margin)]
        if model.rows.worst:  # chords are dearer than their parabola
            program.upper[np.flatnonzero(self._columns == model.rows.worst.column)] = math.inf
        soft = self._multipliers[~self._sides.is_hard]
        largest = max(np.abs(program.cost).max(initial=0.0), soft.max(initial=0.0))
        unit = constants.VERTEX_COST_UNIT * max(largest, 1e-6 * self._cost_of_a_gray)
        vertex = solve_at_vertex(program, start, unit, model.dose_level, clock)
        if vertex is None or not vertex.conflict:
            return vertex
        span = min(cutoff, model.ceiling) - model.min_objective
        factor = 4 * span / vertex.conflict
        amounts = [factor * each for each in vertex.eud_amounts]
        return vertex._replace(multipliers=factor * vertex.multipliers, eud_amounts=amounts)

    @property
    def is_small(self) -> bool:
        return int(self._is_held.sum()) * len(self._columns) <= constants.SMALL_PROGRAM

    def _program(self, allowance: float) -> tuple[Program, Floats]:
        """What is held now, with an `allowance` in Gy on each limit; and the last point."""
        model, columns, free = self._model, self._columns, self._free
        self._held = np.flatnonzero(self._is_held)
        self._unit = unit = np.append(1 / model.rows.peak[columns], np.ones(len(free)))
        sides = self._sides.only(self._held)
        rows, row = np.unique(sides.row, return_inverse=True)
        y = np.append(free, np.flatnonzero(self._task.fixed == ON))
        wanted, in_table = np.append(columns, model.columns + y), rows < len(model.rows)
        parts = (
            (model.rows.by_row, rows[in_table]),
            (self._other_matrix, rows[~in_table] - len(model.rows)),
        )
        matrix = np.concatenate([dense_part(*part, wanted) for part in parts])
        limit = sides.limit - sides.sign * matrix[:, len(unit) :].sum(axis=1)[row]
        limit -= allowance * sides.is_hard
        cap = np.where(sides.is_hard, self._elastic_cost * self._cost_of_a_gray, sides.cap)
        place_of_y = np.full(model.beams + 1, -1)
        place_of_y[free] = np.arange(len(columns), len(unit))
        self._euds = [each for each in model.rows.euds if each.figure in rows]
        euds = (
            Eud(
                int(rows.searchsorted(each.figure)),
                dense_part(model.rows.by_row, each.rows, wanted)[:, : len(unit)] * unit,
                each.parts,
                each.exponent,
            )
            for each in self._euds
        )
        payer = self._payer[self._held]
        program = Program(
            matrix[:, : len(unit)] * unit,
            sides._replace(row=row, limit=limit, cap=cap),
            np.append(model.cost[columns], np.zeros(len(free))) * unit,
            np.append(model.x_upper[columns], np.ones(len(free))) / unit,
            np.append(place_of_y[model.column_beam[columns]], np.full(len(free), -1)),
            model.constant,
            self._noise / 1000,
            np.where(payer == NONE, NONE, self._held.searchsorted(payer)),
            tuple(euds),
        )
        return program, np.append(self.x[columns], self.y[free]) / unit

    def read(self, solver: InteriorPoint | Vertex) -> None:
        """Take the solver's point, and the safe bound of its multipliers."""
        model, sides, table = self._model, self._sides, len(self._model.rows)
        point = solver.v * self._unit
        self.x, self._multipliers = np.zeros(model.columns), np.zeros(len(sides.row))
        self.x[self._columns], self.y[self._free] = np.split(point, [len(self._columns)])
        self.y = np.where(np.abs(self.y - self.y.round()) < 1e-7, self.y.round(), self.y)
        self._multipliers[self._held] = solver.multipliers
        self._measure()
        if not self.is_elastic(constants.FEASIBLE):
            cost = model.constant + float(model.cost @ self.x) + self._penalty
            if cost < self.least_cost:
                self._best = cost, self.x.copy(), self.y.copy()
        pi = np.bincount(sides.row, sides.sign * self._multipliers, table + len(self._others))
        for each, amounts in zip(self._euds, solver.eud_amounts, strict=True):
            pi[each.rows], pi[each.figure] = -each.side * amounts, 0.0
        duals = pi[:table].nonzero()[0], pi[:table][pi[:table] != 0]
        at_pi = model.rows.combination(*duals) + pi[table:] @ self._other_matrix
        self._reduced = model.cost - at_pi[: model.columns]
        # The number of beams needs no multiplier: a dual bound handles it exactly.
        cuts = zip(self._others[1:], (pi[table:] * self._scales)[1:].tolist(), strict=True)
        self.take_proof(less_rounding(model, dual_bound(model, duals, cuts)))

    def take_proof(self, proof: DualBound) -> None:
        """If it is the best so far."""
        if (bound := proof.bound(self._task.fixed, self._model.max_beams)) > self.bound:
            self.bound, self._proof = bound, proof

    def relaxation(self, cutoff: float, work: Work) -> Relaxation:
        """The best bound, with the present point."""
        model, task, proof = self._model, self._task, self._proof
        duals = proof.rows, proof.multipliers
        relaxation = Relaxation(self.bound, self.y.copy(), duals=duals, work=work, proof=proof)
        relaxation.row_duals = proof.multipliers_of(task.rows)
        if self.bound < cutoff:
            relaxation.solution, relaxation.x = self._solution(self.bound)
            relaxation.exact = proves(self.bound, self.least_cost, self._noise)
            relaxation.bound_if = proof.bound_if(task.fixed, model.max_beams)
            relaxation.warm = PrimalDual(relaxation.x, self.y.copy(), duals)
        return relaxation

    @property
    def least_cost(self) -> float:
        """Of the feasible points that were read."""
        return self._best[0] if self._best else math.inf

    def return_to_best(self) -> None:
        if self._best:
            _, self.x, self.y = self._best

    def take_in_sides(self) -> bool:
        """Whether the point breaks one that is not held."""
        if is_missing := bool(np.any(self._short[self._may_join()] > constants.NO_VIOLATION)):
            self._take_near()
        return is_missing

    def take_in_columns(self) -> bool:
        """Whether one that is not held would pay."""
        is_held = np.isin(np.arange(len(self.x)), self._columns)
        is_wanted = self._is_open & (is_held | (self._reduced < 0))
        if is_missing := np.count_nonzero(is_wanted) > len(self._columns):
            reduced = self._reduced / self._model.rows.peak
            self._columns = likely_columns(self._is_open, is_wanted, reduced, spare=0.1)
        return self._take_in_helpers() or bool(is_missing)

    def is_elastic(self, tolerance: float) -> bool:
        return bool(np.any(self._short[self._sides.is_hard] > tolerance))

    def gives(self, tolerance: float) -> bool:
        """Whether the last program's own limits were missed."""
        is_held = np.bincount(self._held, minlength=len(self._short)) > 0
        short = paid(self._sides, self._payer, np.where(is_held, self._own_short, 0.0))[0]
        return bool(np.any(short[is_held & self._sides.is_hard] > tolerance))

    def raise_elastic_cost(self) -> bool:
        """False once it can rise no more."""
        self._elastic_cost *= 1000
        return self._elastic_cost <= constants.DEAREST_ELASTIC_COST

    def _solution(self, bound: float) -> tuple[Solution | None, Floats]:
        """The plan with the most zeros that is as good as the point, and x."""
        model, task, found = self._model, self._task, []
        doses = self.x * model.rows.peak / model.dose_level
        for residue in constants.RESIDUES:
            x = self._folding.completed(np.where(doses > residue, self.x, 0.0), self.y)
            if solution := model.solution(x, self.y, task.fixed, task.rows):
                if solution.objective - bound <= 1e-8 * abs(bound):
                    return solution, solution.x
                found.append(solution)
        if found:
            least = min(solution.objective for solution in found)
            tie = 1e-9 * abs(least) + self._noise / 100
            solution = next(s for s in found if s.objective <= least + tie)
            return solution, solution.x
        x = np.where(doses > constants.RESIDUES[1], self.x, 0.0)
        return None, self._folding.completed(x, self.y)

    def _measure(self) -> None:
        sides, others = self._sides, self._other_matrix @ np.concatenate([self.x, self.y])
        own = self._model.rows.own_activity(self.x, self.y)
        self._folding.place_thresholds(self.x, own, sides.row[self._is_held])
        self._own_short = sides.limit - sides.sign * np.concatenate([own, others])[sides.row]
        self._short, self._penalty = paid(sides, self._payer, self._own_short)

    def _may_join(self) -> Mask:
        """The sides that are not held, but for hinges whose payer is not held either."""
        return np.asarray(~self._is_held & np.append(self._is_held, True)[self._payer])

    def _take_in_helpers(self) -> bool:
        """Whether a payer that is held lacked its column."""
        needed = self._folding.columns_of(self._sides.row[self._is_held])
        before, self._columns = (
            self._columns,
            np.union1d(self._columns, needed[self._is_open[needed]]),
        )
        return len(self._columns) > len(before)

    def _take_near(self) -> None:
        """Hold every hinge that costs or nearly does, and a spread of such limits."""
        model, sides = self._model, self._sides
        is_near = self._short > -constants.NEAR_ROW * model.dose_level
        self._is_held |= is_near & (self._payer == NONE) & np.isin(sides.row, self._folding.figures)
        is_new = is_near & self._may_join()
        is_crowd: Mask = is_new & sides.is_hard & (sides.row < len(model.rows))
        room = max(
            200, int(constants.SPARE_ROWS * np.count_nonzero((self._is_held | is_new) & ~is_crowd))
        )
        if np.count_nonzero(is_crowd) > room:
            chosen: Ints = choose_rows(
                model, sides.row[is_crowd], self._short[is_crowd], room, 0.97
            )
            is_new &= ~is_crowd | np.isin(sides.row, chosen)
        self._is_held |= is_new
        # A row's other hinges cost next to nothing more.
        is_beside = np.isin(sides.row, sides.row[self._is_held], kind="table")
        self._is_held |= ~sides.is_hard & is_beside & self._may_join()


def _even_guess(model: Model, is_open: Mask) -> PrimalDual:
    """Every open column gives the same peak, and the rows that ask for dose get about enough."""
    x, y = is_open / model.rows.peak, np.full(model.beams, min(model.max_beams / model.beams, 1))
    given = model.rows.activity(x, 0 * y)[model.rows.costs.asks_for_dose].sum()
    wanted = model.dose_level * np.count_nonzero(model.rows.costs.asks_for_dose)
    x = np.minimum(x * (wanted / given if given > 0 else 1.0), model.x_upper)
    return PrimalDual(x, y, (np.zeros(0, np.intp), np.zeros(0)))
