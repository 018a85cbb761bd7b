"""What a plug-in sees of the beam search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from beamtree.bnb.arrays import Floats, read_only
from beamtree.bnb.bounder import Relaxation
from beamtree.bnb.plugins.api import Bound, Context, NodeView
from beamtree.bnb.tree import Node
from beamtree.cases.case import Case
from beamtree.cases.prescription import Prescription
from beamtree.models.dual_bound import DualBound, DualBoundPool, combined_rows
from beamtree.models.model import Model
from beamtree.models.numeric.sparse import ByColumn, combination, dense_part

if TYPE_CHECKING:  # slow to import, and most runs never ask for the graph
    import networkx as nx


@dataclass(frozen=True, eq=False)
class ProblemData:
    """What all nodes of a search have in common."""

    case: Case
    prescription: Prescription
    graph: Callable[[], "nx.Graph[int]"]  # made on demand
    model: Model
    pool: DualBoundPool

    def view(self, context: Context, node: Node, relaxation: Relaxation | None) -> "BeamView":
        return BeamView(context, node, relaxation, self)

    def beam_doses(self, x: Floats) -> Floats:
        """At [voxel, beam], in time proportional to the entries of the columns in use."""
        model = self.model
        matrix, voxels = model.rows.matrix, model.voxels
        used = (x[: len(self.case.beamlet_beam)] != 0).nonzero()[0]
        used = used[model.column_beam[used].argsort(kind="stable")]
        amounts, counts = x[used], np.bincount(model.column_beam[used])
        doses, end = np.zeros((model.beams, voxels)), 0
        for beam in counts.nonzero()[0].tolist():
            own = slice(end, end := end + counts.item(beam))
            doses[beam] = combination(matrix, used[own], amounts[own])[:voxels]
        return doses.T

    @cached_property
    def max_beam_doses(self) -> Floats:
        return read_only(self.beam_doses(self.model.x_upper))


class ModelRows:
    """Every row of the model, with its convex cost g. Row k is voxel k, and other rows follow.

    The objective is `constant` + cost·x + Σ g_k(z_k), where z = `matrix` @ (x, y).
    """

    def __init__(self, model: Model) -> None:
        self._model, self._costs = model, model.rows.costs

    @property
    def matrix(self) -> ByColumn:
        """A copy."""
        return self._model.rows.matrix.copy()

    @property
    def constant(self) -> float:
        return self._model.constant

    @property
    def lower(self) -> Floats:
        """g is infinite below this."""
        return read_only(self._costs.lower)

    @property
    def upper(self) -> Floats:
        """g is infinite above this."""
        return read_only(self._costs.upper)

    def value(self, z: ArrayLike) -> Floats:
        """Each row's penalty at its z, whether or not that is within its limits."""
        return self._costs.value(self._one_each(z))

    def slope(self, z: ArrayLike) -> Floats:
        """Each penalty's slope at its z, from the right."""
        return self._costs.slope(self._one_each(z))

    def conjugate(self, multipliers: ArrayLike) -> Floats:
        """For each row, the least of g(z) + multiplier·z. It is −∞ where there is none."""
        return self._costs.conjugate(self._one_each(multipliers))

    def _one_each(self, values: ArrayLike) -> Floats:
        return np.broadcast_to(np.asarray(values, float), len(self._costs))


class _GivenBound(DualBound):
    """A plug-in's, in the pool. No multipliers prove it."""

    source: str


class ProblemView:
    """A read-only view of the problem. Beams, columns and voxels are indexed from 0."""

    def __init__(self, data: ProblemData) -> None:
        self._data = data

    @property
    def case(self) -> Case:
        """The case that is searched: under SBRT, its columns are the apertures."""
        return self._data.case

    @property
    def prescription(self) -> Prescription:
        return self._data.prescription

    @property
    def graph(self) -> "nx.Graph[int]":
        """The beams, with an edge between neighbors."""
        return self._data.graph()

    @property
    def max_beams(self) -> int:
        return self._data.model.max_beams

    @property
    def max_intensity(self) -> Floats:
        """Each column's bound, M_ij."""
        return read_only(self._data.model.x_upper)

    @property
    def cost(self) -> Floats:
        """The linear part of the objective, for each x. Penalties are not in it."""
        return read_only(self._data.model.cost)

    @property
    def min_dose(self) -> Floats:
        """Each voxel's C_k; 0 where it has none."""
        model = self._data.model
        return np.maximum(model.rows.costs.lower[: model.voxels], 0)

    @property
    def max_dose(self) -> Floats:
        """Each voxel's U_k; infinite where it has none."""
        model = self._data.model
        return read_only(model.rows.costs.upper[: model.voxels])

    @property
    def max_beam_doses(self) -> Floats:
        """At [voxel, beam], the dose from that beam with all its columns at their bounds."""
        return self._data.max_beam_doses

    @property
    def model_rows(self) -> ModelRows:
        """Every row with its cost, for a bound of your own."""
        return ModelRows(self._data.model)

    def dose_rows(self, voxels: ArrayLike) -> Floats:
        """These rows of the dose matrix, as an array. Much quicker than slicing `case.dose`."""
        rows = np.arange(self._data.model.voxels)[np.atleast_1d(voxels)]
        columns = np.arange(len(self.case.beamlet_beam))
        return dense_part(self._data.model.rows.by_row, rows, columns)


class BeamView(NodeView, ProblemView):
    """A read-only view of a node, and of its problem."""

    def __init__(
        self, context: Context, node: Node, relaxation: Relaxation | None, data: ProblemData
    ) -> None:
        NodeView.__init__(self, context, node, relaxation)
        ProblemView.__init__(self, data)

    @property
    def dose(self) -> Floats:
        """On all voxels, at x."""
        model = self._data.model
        return model.rows.activity(self.x, self.y)[: model.voxels]

    @property
    def beam_doses(self) -> Floats:
        """At [voxel, beam], the dose from that beam, at x."""
        return self._data.beam_doses(self.x)

    @property
    def duals(self) -> Floats:
        """Each voxel's multiplier: positive where it asks for more dose, negative for less."""
        return self.row_duals[: self._data.model.voxels]

    @property
    def row_duals(self) -> Floats:
        """The multiplier of each of the `model_rows`."""
        model, duals, proof = self._data.model, self._bounded.duals, self._bounded.proof
        if isinstance(proof, DualBound) and (duals is None or len(proof.rows)):
            duals = proof.rows, proof.multipliers
        rows, multipliers = model.rows.on_table(*self._known(duals))
        return np.bincount(rows, multipliers, len(model.rows)).astype(float)

    @property
    def dual_bound(self) -> Bound | None:
        """The safe bound of its relaxation, constant + per_beam·y. None if it kept its parent's."""
        proof = self._bounded.proof
        if not isinstance(proof, DualBound):
            return None
        return Bound(proof.constant, read_only(proof.per_beam), local=bool(self._node.rows))

    def share_bound(self, bound: Bound, source: str) -> None:
        entry = _GivenBound(float(bound.constant), np.array(bound.per_beam, float))
        entry.source = source
        self._data.pool.add(entry)

    @property
    def reduced_costs(self) -> Floats:
        """For each x: its cost, less what the multipliers of all rows and cuts pay for it."""
        model, proof = self._data.model, self._bounded.proof
        if not isinstance(proof, DualBound):
            return (
                model.cost
                - model.rows.combination(*self._known(self._bounded.duals))[: model.columns]
            )
        return (
            model.cost
            - combined_rows(model, proof.rows, proof.multipliers, proof.cuts)[: model.columns]
        )

    @property
    def share(self) -> Floats:
        """Each beam's part of the dose to the target, at x. They add up to 1."""
        return self._data.model.shares(self.x)

    def screen(self, beam_sets: Sequence[Sequence[int]]) -> Floats:
        """A valid but rough bound for each complete beam set, at almost no cost."""
        members = [set(beams) for beams in beam_sets]
        beams = np.arange(self._data.model.beams)[np.fromiter(chain(*members), np.intp)]
        entries = np.ones(len(beams)), beams, np.cumsum([0, *map(len, members)])
        sets = sparse.csr_array(entries, shape=(len(members), self._data.model.beams))
        return self._data.pool.bounds_of_sets(sets)
