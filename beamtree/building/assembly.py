"""From a Problem and a Strategy to a search that is ready to run."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from beamtree.building.catalog import Catalog
from beamtree.problem import Problem
from beamtree.strategy import Strategy
from bnb.arrays import FREE, OFF, ON
from bnb.bounder import Space
from bnb.plugins.api import Observer, Plugins, name_of
from bnb.plugins.calls import Guard, expect
from bnb.plugins.propagation import ReducedCostFixing, RowPropagator
from bnb.rows import Cut
from bnb.search import Engine, Search
from bnb.state import State
from bnb.statistics import Statistics
from cases.errors import InputError
from cuts import adjacency, neighbor
from models.bounders import Bounding, best_bounding, make_bounder
from models.dual_bound import DualBoundPool
from models.formulation.build import build_model
from models.view import BeamView, ProblemData, ProblemView
from models.workers import BoundingOptions, Workers

SourcedCuts: TypeAlias = list[tuple[str, Cut]]  # each after the name of its family


class Assembly:
    """The model and the plug-ins. Under SBRT, the problem's case must be its pool of apertures."""

    def __init__(
        self,
        problem: Problem,
        strategy: Strategy,
        catalog: Catalog | None = None,
        statistics: Statistics | None = None,
        cuts: SourcedCuts | None = None,
    ) -> None:
        """Runs the families of up-front cuts, unless given their `cuts`. May raise PluginError."""
        case = problem.case
        self.problem, self.strategy = problem, strategy
        self._catalog = catalog or Catalog(strategy)
        self._statistics = statistics or Statistics()
        limits = neighbor_limits(problem)
        self.neighbor_cuts = neighbor.neighbor_cuts(limits)
        sets = [beams for beams, _ in limits] or adjacency.natural_sets(case)
        may_cut = bool(strategy.cuts or strategy.separators)
        model = self.model_without_cuts = build_model(
            case, problem.prescription, beams_allowed(problem), strategy.tighten, may_cut
        )
        graph = adjacency.graph_of(case.beam_count, sets)
        scene = ProblemData(case, problem.prescription, graph, model, DualBoundPool(model))

        self.cuts_by_source = self._up_front(scene) if cuts is None else cuts
        self.up_front = [cut for _, cut in self.cuts_by_source]
        as_rows = self.neighbor_cuts if problem.neighbor_mode == "rows" else ()
        self.model = model.with_rows([*as_rows, *self.up_front])
        self.scene = replace(scene, model=self.model)
        self.plugins = self._plugins()
        self.bounding = self._bounding()

    def space(self, eliminated: Sequence[int] = ()) -> Space:
        """The root. A required beam is never eliminated."""
        fixed = np.full(self.model.beams, FREE, np.int8)
        fixed[list(eliminated)] = OFF
        fixed[[beam - 1 for beam in self.problem.forbid]] = OFF
        fixed[[beam - 1 for beam in self.problem.require]] = ON
        return self.model.space(fixed)

    def root_state(self, space: Space, gap: float) -> State:
        reasons = dict.fromkeys(range(space.size), "eliminated")
        reasons |= {beam - 1: "forbidden" for beam in self.problem.forbid}
        reasons |= {beam - 1: "required" for beam in self.problem.require}
        state = State.at_root(space, gap, self.strategy.top, self.strategy.seed, reasons)
        return replace(state, statistics=self._statistics)

    def search(
        self, space: Space, state: State, crew: Workers, observers: Sequence[Observer] = ()
    ) -> Search[BeamView]:
        return self.engine(space, crew).search(state, crew.clock, observers)

    def engine(self, space: Space, crew: Workers) -> Engine[BeamView]:
        """A bounder and plug-ins that share nothing with others. May raise Stopped."""
        strategy, scene = self.strategy, replace(self.scene, pool=DualBoundPool(self.model))
        options = BoundingOptions(strategy.lazy_rows, strategy.warm_starts, strategy.pool)
        bounder = make_bounder(self.bounding, self.model, space.fixed, scene.pool, options, crew)
        return Engine(space, bounder, self._plugins(), scene.view)

    @property
    def workers(self) -> int:
        return self.strategy.workers or usable_cores()

    @property
    def restrictions(self) -> set[str]:
        """The heuristic cuts that hold from the start, by their sources."""
        sources = {source for source, cut in self.cuts_by_source if not cut.valid}
        return sources | {cut.name for cut in self.neighbor_cuts}

    def _up_front(self, scene: ProblemData) -> SourcedCuts:
        def checked(answer: Iterable[object] | None) -> list[Cut]:
            cuts = [expect(item, Cut) for item in (() if answer is None else answer)]
            for cut in cuts:
                cut.check_indices(scene.model.beams, scene.model.columns)
            return cuts

        found: dict[object, tuple[str, Cut]] = {}
        for family in self._catalog.all("cuts"):
            guard, before = Guard(family, "cut family", self._statistics), len(found)
            for cut in guard.call(ProblemView(scene), 0, checked):
                everywhere = replace(cut, local=False) if cut.local else cut
                found.setdefault(cut.signature(), (guard.name, everywhere))
            guard.statistics.cuts += len(found) - before
        return list(found.values())

    def _plugins(self) -> Plugins[BeamView]:
        strategy, catalog = self.strategy, self._catalog
        propagators, separators = catalog.all("propagators"), catalog.all("separators")
        if strategy.fixing:
            propagators.append(ReducedCostFixing())
        if self.neighbor_cuts and self.problem.neighbor_mode == "lazy":
            separators.append(neighbor.LazyNeighbors(self.neighbor_cuts))
        elif self.neighbor_cuts:
            propagators.insert(0, RowPropagator(self.neighbor_cuts, neighbor.NAME, valid=False))
        return Plugins(
            branching=catalog.find("branching", strategy.branching),
            selection=catalog.find("selection", strategy.selection),
            propagators=propagators,
            separators=separators,
            heuristics=catalog.all("heuristics"),
            root_rounds=strategy.root_rounds,
            node_rounds=strategy.node_rounds,
        )

    @property
    def needing_exact_lp(self) -> list[str]:
        plugins = self.plugins
        everyone = [plugins.branching, plugins.selection, *plugins.propagators]
        everyone += [*plugins.separators, *plugins.heuristics, *self._catalog.observers]
        return [name_of(each) for each in everyone if getattr(each, "needs_exact_lp", False)]

    def _bounding(self) -> Bounding:
        if self.needing_exact_lp:
            return "lp"
        asked = self.strategy.bounding
        return best_bounding(self.model) if asked == "auto" else asked


def beams_allowed(problem: Problem) -> int:
    if problem.max_beams is None:
        raise InputError(
            "the number of beams is missing: give --max-beams, or max_beams in the plan file"
        )
    return problem.max_beams


def neighbor_limits(problem: Problem) -> list[tuple[adjacency.BeamSet, int]]:
    """Each set Ω with its T, from all three ways to give them."""
    limits = [
        (tuple(sorted(beam - 1 for beam in given.beams)), given.limit)
        for given in problem.neighbor_sets
    ]
    if problem.neighbor:
        size, limit = problem.neighbor
        sets = adjacency.sets_by_order(problem.case, size, problem.close_cycle)
        limits += [(beams, limit) for beams in sets]
    if problem.neighbor_degrees:
        degrees, limit = problem.neighbor_degrees
        limits += [(beams, limit) for beams in adjacency.sets_by_angle(problem.case, degrees)]
    return limits


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
