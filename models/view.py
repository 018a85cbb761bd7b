"""What a plug-in sees of the beam search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bnb.arrays import Floats, read_only
from bnb.bounder import Relaxation
from bnb.plugins.api import Context, NodeView
from bnb.tree import Node
from cases.case import Case
from cases.prescription import Prescription
from models.dual_bound import DualBound, DualBoundPool, combined_rows
from models.model import Model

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


class ProblemView:
    """A read-only view of the problem. Beams, columns and voxels are indexed from 0."""

    def __init__(self, scene: ProblemData) -> None:
        self._scene = scene

    @property
    def case(self) -> Case:
        """The case that is searched: under SBRT, its columns are the apertures."""
        return self._scene.case

    @property
    def prescription(self) -> Prescription:
        return self._scene.prescription

    @property
    def graph(self) -> "nx.Graph[int]":
        """The beams, with an edge between neighbors."""
        return self._scene.graph()

    @property
    def max_beams(self) -> int:
        return self._scene.model.max_beams

    @property
    def max_intensity(self) -> Floats:
        """Each column's bound, M_ij."""
        return read_only(self._scene.model.x_upper)

    @property
    def cost(self) -> Floats:
        """The linear part of the objective, for each x. Penalties are not in it."""
        return read_only(self._scene.model.cost)

    @property
    def min_dose(self) -> Floats:
        """Each voxel's C_k; 0 where it has none."""
        model = self._scene.model
        return np.maximum(model.rows.costs.lower[: model.voxels], 0)

    @property
    def max_dose(self) -> Floats:
        """Each voxel's U_k; infinite where it has none."""
        model = self._scene.model
        return read_only(model.rows.costs.upper[: model.voxels])


class BeamView(NodeView, ProblemView):
    """A read-only view of a node, and of its problem."""

    def __init__(
        self, context: Context, node: Node, relaxation: Relaxation | None, scene: ProblemData
    ) -> None:
        NodeView.__init__(self, context, node, relaxation)
        ProblemView.__init__(self, scene)

    @property
    def dose(self) -> Floats:
        """On all voxels, at x."""
        model = self._scene.model
        return model.rows.activity(self.x, self.y)[: model.voxels]

    @property
    def duals(self) -> Floats:
        """Each voxel's multiplier: positive where it asks for more dose, negative for less."""
        model = self._scene.model
        rows, multipliers = model.rows.on_table(*self._known(self._bounded.duals))
        return np.bincount(rows, multipliers, len(model.rows))[: model.voxels].astype(float)

    @property
    def reduced_costs(self) -> Floats:
        """For each x: its cost, less what the multipliers of all rows and cuts pay for it."""
        model, proof = self._scene.model, self._bounded.proof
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
        return self._scene.model.shares(self.x)

    def screen(self, beam_sets: Sequence[Sequence[int]]) -> Floats:
        """A valid but rough bound for each complete beam set, at almost no cost."""
        sets = np.zeros((len(beam_sets), self._scene.model.beams))
        for row, beams in zip(sets, beam_sets, strict=True):
            row[list(beams)] = 1
        return self._scene.pool.bounds_of_sets(sets)
