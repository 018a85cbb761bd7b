"""The textbook MIP, for general solvers. It shares no code with the product's own model.

The columns are x, then y, then the helpers of the richer terms.
"""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

GAP = 1e-4
# For each kind of penalty, the signs of the deviations that cost.
SIGNS = {
    "overdose": [1],
    "underdose": [-1],
    "squared_overdose": [1],
    "squared_underdose": [-1],
    "squared_deviation": [1, -1],
}


def penalties(owner, prefix=""):
    """(kind, Penalty) for each that a Goal or a LinearRow has."""
    for kind in SIGNS:
        given = getattr(owner, prefix + kind) or ()
        yield from ((kind, each) for each in (given if isinstance(given, tuple) else [given]))


class Textbook:
    """Minimise constant + cost·v + squares·v², with lower ≤ v ≤ upper and limits on matrix·v.

    A gEUD and a worst case of squared terms also need `cones`. Each is an exponent α and three
    rows (columns, coefficients, constant) u, with u₁^α · u₂^(1−α) ≥ |u₃|.
    """

    def __init__(self, case, prescription):
        """The prescription alone: nothing ties x to y yet."""
        self.case, self.prescription = case, prescription
        self.constant = prescription.constant
        self.cost, self.squares, self.lower, self.upper = np.zeros((4, 0))
        self.row_lower, self.row_upper = np.zeros((2, 0))
        self._blocks = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        own_cost = 0 if prescription.cost is None else prescription.cost
        self.x = self.add_columns(case.dose.shape[1], cost=own_cost)
        self.y = self.add_columns(case.beam_count, upper=1)
        self.cones, goals = [], prescription.structures
        is_worst = any(goal.robust == "worst" for goal in goals.values())
        worst = self.add_columns(int(is_worst), cost=1, lower=-np.inf)
        for scenario, dose in enumerate(map(sparse.csr_array, case.doses)):
            shares = {"expected": case.scenario_weights[scenario], "worst": 1}
            for robust, share in (shares | ({} if scenario else {None: 1})).items():
                cost, squares = self.cost, self.squares
                self.cost, self.squares = 0 * cost, 0 * squares
                for name in (name for name, goal in goals.items() if goal.robust == robust):
                    structure = case.structures[name]
                    self._add_goal(goals[name], dose[structure.voxels], structure)
                if robust == "worst" and is_worst:
                    self._bound_costs(worst)
                self.cost, self.squares = share * self.cost, share * self.squares
                self.cost[: len(cost)] += cost
                self.squares[: len(cost)] += squares
        for row in prescription.rows:
            rows = sparse.csr_array(
                np.atleast_2d(row.coefficients) if row.coefficients.ndim == 1 else row.coefficients
            )
            self.add_rows([(self.x, rows)], row.lower, row.upper)
            for kind, penalty in penalties(row):
                self._penalise(rows, kind, penalty.dose, penalty.weight)
            if row.peak:
                self._add_peak(rows, row.peak.dose, row.peak.weight)

    def add_columns(self, count, cost=0, lower=0, upper=np.inf, squares=0):
        self.squares = np.append(self.squares, np.broadcast_to(squares, count))
        self.cost = np.append(self.cost, np.broadcast_to(cost, count))
        self.lower = np.append(self.lower, np.broadcast_to(lower, count))
        self.upper = np.append(self.upper, np.broadcast_to(upper, count))
        return np.arange(len(self.cost) - count, len(self.cost))

    def add_rows(self, terms, lower=-np.inf, upper=np.inf):
        """lower ≤ Σ block·v[columns] ≤ upper, over the terms (columns, block)."""
        for columns, coefficients in terms:
            block = sparse.coo_array(coefficients)
            self._blocks.append((block.data, block.row + len(self.row_lower), columns[block.col]))
        self.row_lower = np.append(self.row_lower, np.broadcast_to(lower, block.shape[0]))
        self.row_upper = np.append(self.row_upper, np.broadcast_to(upper, block.shape[0]))

    def add_cut(self, cut):
        terms = [(self.x[list(cut.x)], cut.x), (self.y[list(cut.y)], cut.y)]
        self.add_rows([(at, [list(by.values())]) for at, by in terms if by], cut.lower, cut.upper)

    @property
    def matrix(self):
        values, rows, columns = map(np.concatenate, zip(*self._blocks, strict=True))
        shape = len(self.row_lower), len(self.cost)
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    @property
    def most(self):
        """M for each column; infinite if the prescription has none."""
        given = self.prescription.max_intensity
        by_beam = np.broadcast_to(np.inf if given is None else given, self.case.beam_count)
        return by_beam[self.case.beamlet_beam]

    def _add_goal(self, goal, dose, structure):
        fractions = structure.fractions
        mean = fractions @ dose
        self.cost[self.x] += goal.weight * mean
        if np.any(goal.min_dose) or np.isfinite(goal.max_dose).any():
            lowest = np.where(np.asarray(goal.min_dose) > 0, goal.min_dose, -np.inf)
            self.add_rows([(self.x, dose)], lowest, goal.max_dose)
        if goal.min_mean_dose or np.isfinite(goal.max_mean_dose):
            self.add_rows([(self.x, [mean])], goal.min_mean_dose, goal.max_mean_dose)
        # With the sign -1, the cold side is the hot side of the negated dose.
        for sign, weight in (1, goal.max_dose_weight), (-1, goal.min_dose_weight):
            if weight:
                self._add_peak(sign * dose, 0, weight)
        for kind, penalty in penalties(goal):
            parts = fractions if penalty.by_volume else 1 / len(fractions)
            self._penalise(dose, kind, penalty.dose, penalty.weight * parts)
        for kind, penalty in penalties(goal, "mean_"):
            self._penalise(sparse.csr_array(mean[None]), kind, penalty.dose, penalty.weight)
        for sign, tails, soft in (
            (1, goal.hot_tails, goal.tail_overdose),
            (-1, goal.cold_tails, goal.tail_underdose),
        ):
            for tail in *tails, *soft:
                terms = self._tail(sign * dose, fractions / (tail.percent / 100), structure.outside)
                self._hold(terms, sign * tail.dose, getattr(tail, "weight", None))
        for sign, limits in (1, goal.max_excess), (-1, goal.max_shortfall):
            for limit in limits:
                excess = self.add_columns(len(fractions))
                terms = [(self.x, sign * dose), (excess, -sparse.eye_array(len(excess)))]
                self.add_rows(terms, upper=sign * limit.dose)
                unreached = (sign < 0) * structure.outside * limit.dose
                self.add_rows([(excess, [fractions])], upper=limit.mean - unreached)
        for sign, limits, side in (1, goal.max_eud, "overdose"), (-1, goal.min_eud, "underdose"):
            soft = (
                ("cost", getattr(goal, f"eud_{side}")),
                ("squares", getattr(goal, f"eud_squared_{side}")),
            )
            for key, items in ("", limits), *soft:
                for each in items:
                    terms = [(self._eud(dose, fractions, each.exponent, sign), [[sign]])]
                    self._hold(terms, sign * each.dose, each.weight if key else None, key)

    def _hold(self, terms, limit, weight, key="cost"):
        """The row is at most `limit`, or else pays `weight` for its excess."""
        if weight is not None:
            terms = [*terms, (self.add_columns(1, **{key: weight}), [[-1.0]])]
        self.add_rows(terms, upper=limit)

    def _eud(self, dose, fractions, exponent, sign):
        """A column E that is at least the gEUD, or with the sign -1 at most."""
        eud, parts = self.add_columns(1), self.add_columns(len(fractions))
        for row, part in zip(dose.toarray(), parts, strict=True):
            z, r, e = (self.x, row, 0), ([part], [1], 0), (eud, [1], 0)
            if exponent == 1:
                self.add_rows([(self.x, [row]), (part[None], [[-1.0]])], 0, 0)
            elif exponent > 1:  # r ≥ z^a / E^(a−1)
                self.cones.append((1 / exponent, r, e, z))
            elif exponent > 0:  # r ≤ z^a · E^(1−a)
                self.cones.append((exponent, z, e, r))
            else:  # r ≥ E^(1−a) / z^(−a)
                self.cones.append((1 / (1 - exponent), r, z, e))
        way = 1 if exponent < 0 else sign
        self.add_rows([(parts, [way * fractions]), (eud, [[-way]])], upper=0)
        return eud

    def _bound_costs(self, column):
        """All costs so far leave the objective, and their sum is at most this column."""
        for at in np.flatnonzero(self.squares):
            root = np.sqrt(self.squares[at])
            square = self.add_columns(1, cost=1)
            self.cones.append((0.5, (square, [1 / 100], 0), ([], [], 100), ([at], [root], 0)))
        self.add_rows([(np.arange(len(self.cost)), [self.cost]), (column, [[-1.0]])], upper=0)
        self.cost[:], self.squares[:] = 0, 0

    def _penalise(self, rows, kind, reference, weights):
        for sign in SIGNS[kind]:
            count, key = rows.shape[0], "squares" if "squared" in kind else "cost"
            excess = self.add_columns(count, **{key: weights})
            terms = [(self.x, sign * rows), (excess, -sparse.eye_array(count))]
            self.add_rows(terms, upper=sign * reference)

    def _add_peak(self, rows, reference, weight):
        peak = self.add_columns(1, cost=weight, lower=-np.inf)
        self.add_rows([(self.x, rows), (peak, -np.ones((rows.shape[0], 1)))], upper=reference)

    def _tail(self, dose, weights, outside):
        """Rockafellar and Uryasev's form: the least of t + Σ weight · max(dose − t, 0) over t."""
        if outside:  # the volume that the matrix does not cover gets no dose
            dose = sparse.vstack([dose, sparse.csr_array((1, dose.shape[1]))])
            weights = np.append(weights, outside * weights.sum() / (1 - outside))
        count = len(weights)
        threshold, excess = self.add_columns(1, lower=-np.inf), self.add_columns(count)
        terms = [(threshold, -np.ones((count, 1))), (excess, -sparse.eye_array(count))]
        self.add_rows([(self.x, dose), *terms], upper=0)
        return [(threshold, [[1.0]]), (excess, [weights])]


def textbook_mip(case, prescription, max_beams, neighbor_sets=()):
    """With a row x ≤ M·y for each column. A neighbor set is (beams from 0, limit)."""
    if prescription.max_intensity is None:
        raise ValueError("the textbook model needs a max_intensity")
    model = Textbook(case, prescription)
    count = len(model.x)
    owners = sparse.coo_array((-model.most, (np.arange(count), case.beamlet_beam)))
    model.add_rows([(model.x, sparse.eye_array(count)), (model.y, owners)], upper=0)
    for beams, limit in [(range(case.beam_count), max_beams), *neighbor_sets]:
        model.add_rows([(model.y[list(beams)], np.ones((1, len(beams))))], upper=limit)
    return model


@dataclass(frozen=True)
class Answer:
    status: str  # "optimal", "infeasible" or "time_limit"
    objective: float | None
    bound: float | None
    nodes: int
    seconds: float  # of the solver's own run; building the model is not counted


def solve_with_highs(model, gap=GAP, seconds=np.inf):
    highs = _loaded(model)
    for option, value in ("threads", 1), ("mip_rel_gap", gap), ("time_limit", float(seconds)):
        _check(highs.setOptionValue(option, value))
    highspy.Highs.resetGlobalScheduler(True)  # an earlier run may have fixed another thread count
    start = time.perf_counter()
    _check(highs.run())
    elapsed = time.perf_counter() - start
    statuses = {"kOptimal": "optimal", "kInfeasible": "infeasible", "kTimeLimit": "time_limit"}
    info = highs.getInfo()
    objective, bound = _finite(info.objective_function_value), _finite(info.mip_dual_bound)
    status = statuses[highs.getModelStatus().name]
    has_plan = info.primal_solution_status == highspy.kSolutionStatusFeasible
    return Answer(status, objective if has_plan else None, bound, info.mip_node_count, elapsed)


def solve_with_scip(model, gap=GAP, seconds=np.inf):
    import pyscipopt  # only the benchmark extra has it

    scip = pyscipopt.Model()
    scip.hideOutput()
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "textbook.mps"))
        _check(_loaded(model).writeModel(path))
        scip.readProblem(path)
    scip.setParams({"limits/gap": gap, "limits/time": min(seconds, 1e20), "lp/threads": 1})
    start = time.perf_counter()
    scip.optimize()
    elapsed = time.perf_counter() - start
    statuses = {"optimal": "optimal", "gaplimit": "optimal", "infeasible": "infeasible"}
    status = (statuses | {"timelimit": "time_limit"})[scip.getStatus()]
    objective, bound = _finite(scip.getPrimalbound()), _finite(scip.getDualbound())
    return Answer(status, objective, bound, scip.getNTotalNodes(), elapsed)


def _loaded(model):
    if model.cones:
        raise ValueError("a MIP solver takes no gEUD, nor a worst case of squared terms")
    highs, matrix = highspy.Highs(), model.matrix
    highs.silent()
    count, binaries = len(model.cost), len(model.y)
    _check(highs.addVars(count, model.lower, model.upper))
    _check(highs.changeColsCost(count, np.arange(count), model.cost))
    _check(highs.changeColsIntegrality(binaries, model.y, np.ones(binaries, np.uint8)))
    entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    _check(highs.addRows(matrix.shape[0], model.row_lower, model.row_upper, *entries))
    _check(highs.changeObjectiveOffset(model.constant))
    if model.squares.any():
        at = np.flatnonzero(model.squares)
        starts = np.searchsorted(at, np.arange(count))
        _check(highs.passHessian(count, len(at), 1, starts, at, 2 * model.squares[at]))
    return highs


def _check(status):
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused the textbook model")


def _finite(value):
    return value if abs(value) < 1e20 else None
