"""Searches the feasible plans for the one that violates a cut the most."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from beamtree.bnb.arrays import Fixings, Floats
from beamtree.bnb.limits import Clock, Status
from beamtree.bnb.plugins.api import Plugins
from beamtree.bnb.plugins.propagation import ReducedCostFixing
from beamtree.bnb.plugins.selection import depth_first
from beamtree.bnb.rows import Cut, Row
from beamtree.bnb.search import Search
from beamtree.bnb.state import State
from beamtree.bnb.tree import Branch
from beamtree.cases.case import Case
from beamtree.cases.prescription import Prescription
from beamtree.models.bounders import make_bounder
from beamtree.models.dual_bound import DualBoundPool
from beamtree.models.formulation.build import build_ideal_model, build_model
from beamtree.models.model import NO_BEAM, Model
from beamtree.models.plugins import dose_share, rounding
from beamtree.models.row_costs import RowCosts
from beamtree.models.row_store import RowStore
from beamtree.models.view import BeamView, ProblemData
from beamtree.models.workers import BoundingOptions, Workers

# A violation counts from this part of the cut's size, which is well above an LP's rounding.
TOLERANCE = 1e-5
_NEAREST_ROWS = 20


@dataclass(frozen=True, eq=False)
class Claim:
    """That a cut holds for every feasible plan with these fixings and rows."""

    cut: Cut
    fixed: Fixings
    rows: tuple[Row, ...] = ()
    node: int = 0  # where a separator found it


class Attempt(NamedTuple):
    """With neither a violating point nor a proof, the search ran out of budget."""

    point: tuple[Floats, Floats] | None  # y and x
    proved: bool
    nodes: int


def model_of_all_plans(case: Case, prescription: Prescription, max_beams: int) -> Model:
    """The model that keeps every feasible plan, even one with columns that do no good."""
    if prescription.max_intensity is not None:
        model = build_model(case, prescription, max_beams, tighten=False)
    elif (model := build_ideal_model(case, prescription, every_plan=True)).is_linear:
        model = replace(model, max_beams=max_beams)
    else:  # only their cost bounds the plans of a problem with penalties
        model = build_model(case, prescription, max_beams, may_cut=True)
    rows = model.rows
    limits = RowCosts.of(rows.costs.lower, rows.costs.upper)
    return replace(
        model, rows=RowStore(rows.matrix, limits, rows.columns, rows.blocks, rows.measures)
    )


def try_to_refute(scene: ProblemData, claim: Claim, nodes: int, clock: Clock) -> Attempt:
    """Search the scene's model, with a budget of `nodes` for each search."""
    cut, model = claim.cut, scene.model
    proved, done = True, 0
    for sign, limit in sides(cut):
        ceiling = sign * limit - TOLERANCE * size_of(model, cut, limit)
        # A valid cut mostly follows from a few rows, and a proof without the others is quick.
        for rows in (_with_nearest_rows(model, cut), model):
            rewarded = _with_objective(rows.with_rows(claim.rows), cut, sign)
            side = replace(scene, model=rewarded, pool=DualBoundPool(rewarded))
            attempt = _search(side, claim, ceiling, nodes, clock)
            done += attempt.nodes
            if attempt.proved:
                break
        proved &= attempt.proved
        if attempt.point:
            y, x = attempt.point
            return Attempt((y, x[: model.columns]), False, done)
    return Attempt(None, proved, done)


def _with_nearest_rows(model: Model, cut: Cut) -> Model:
    """Only the rows most nearly parallel to the cut on its columns; of equals, the tightest."""
    columns, values = cut.x_terms
    block = sparse.csc_array(model.rows.matrix[:, columns])
    products = np.abs(np.asarray(block @ values))
    lengths = np.sqrt(block.power(2).sum(axis=1)) * np.linalg.norm(values)
    cosines = (products / np.maximum(lengths, 1e-300)).round(9)
    tightness = products / np.maximum(np.abs(model.rows.costs.upper), 1e-9)
    limited = model.limited_rows
    rows = limited[np.lexsort((-tightness[limited], -cosines[limited]))[:_NEAREST_ROWS]]
    matrix, costs = model.rows.by_row[rows], model.rows.costs[rows]
    return replace(model, rows=RowStore(matrix.tocsc(), costs, model.columns, ()))


def sides(cut: Cut) -> Iterator[tuple[float, float]]:
    """Each limit, with the sign for which a lower sign × activity means a larger violation."""
    both = ((1.0, cut.lower), (-1.0, cut.upper))
    return ((sign, limit) for sign, limit in both if math.isfinite(limit))


def size_of(model: Model, cut: Cut, limit: float) -> float:
    """The largest of the limit, a term in y, and a term in x at 1 Gy."""
    columns, values = cut.x_terms
    sizes = np.hstack([limit, cut.y_terms[1], values / model.rows.peak[columns]])
    return float(np.abs(sizes).max()) or 1.0


def _with_objective(model: Model, cut: Cut, sign: float) -> Model:
    """Minimise sign × the cut's activity. Only x has costs, so each y gets a helper column."""
    (beams, y_values), (columns, x_values) = cut.y_terms, cut.x_terms
    first, more = model.columns, len(beams)
    cost = np.concatenate([np.zeros(first), sign * y_values])
    cost[columns] = sign * x_values
    x_upper, matrix = np.append(model.x_upper, np.ones(more)), model.rows.matrix
    starts = np.insert(matrix.indptr, first, np.full(more, matrix.indptr[first]))
    shape = (matrix.shape[0], matrix.shape[1] + more)
    matrix = sparse.csc_array((matrix.data, matrix.indices, starts), shape=shape)
    widened = replace(
        model,
        rows=RowStore(
            matrix, model.rows.costs, first + more, model.rows.blocks, model.rows.measures
        ),
        cost=cost,
        x_upper=x_upper,
        column_beam=np.append(model.column_beam, np.full(more, NO_BEAM)),
        target_dose=np.pad(model.target_dose, (0, more)),
        max_objective=float(np.maximum(cost, 0) @ x_upper),
        constant=0.0,
        assumes_ceiling=False,
    )
    return widened.with_rows(
        Row({beam: -1}, x={helper: 1}, lower=0, upper=0) for helper, beam in enumerate(beams, first)
    )


def _search(scene: ProblemData, claim: Claim, ceiling: float, nodes: int, clock: Clock) -> Attempt:
    """Only plans that cost less than `ceiling` count, so an empty tree is a proof."""
    model = scene.model
    space = replace(model.space(claim.fixed), ceiling=ceiling)
    state = State.at_root(space, gap=TOLERANCE)
    workers = Workers(clock, state.statistics)
    bounder = make_bounder("lp", model, space.fixed, scene.pool, BoundingOptions(), workers)

    def own_beams_first(node: BeamView) -> Branch:
        sizes = {i: abs(claim.cut.y[i]) for i in node.fractional if i in claim.cut.y}
        return Branch.on(max(sizes, key=sizes.__getitem__)) if sizes else dose_share(node)

    plugins = Plugins[BeamView](
        own_beams_first, depth_first, propagators=[ReducedCostFixing()], heuristics=[rounding]
    )
    end = Search(space, bounder, plugins, scene.view, state, clock).run(nodes)
    best, done = state.incumbents.best, state.statistics.nodes
    if best and best.objective < ceiling:
        y = np.bincount(np.array(best.selected, np.intp), minlength=model.beams).astype(float)
        return Attempt((y, best.x), False, done)
    return Attempt(None, end.status in (Status.INFEASIBLE, Status.OPTIMAL), done)
