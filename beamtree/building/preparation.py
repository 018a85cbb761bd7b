"""From a Problem and a Strategy to one frozen value that is ready to be searched."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from beamtree.bnb.arrays import FREE, OFF, ON, Fixings, Floats, read_only
from beamtree.bnb.bounder import Space
from beamtree.bnb.limits import Clock
from beamtree.bnb.plugins.api import Plugins, name_of
from beamtree.bnb.plugins.calls import expect, guarded
from beamtree.bnb.plugins.propagation import ReducedCostFixing, RowPropagator
from beamtree.bnb.plugins.selection import best_bound
from beamtree.bnb.resources import usable_cores
from beamtree.bnb.rows import Cut, SourcedCuts
from beamtree.bnb.search import Engine
from beamtree.bnb.state import State
from beamtree.bnb.statistics import PluginStatistics, Statistics
from beamtree.building.catalog import Catalog
from beamtree.building.monitor import Monitor
from beamtree.cases.beam_list import opposed_pairs
from beamtree.cases.errors import InputError
from beamtree.cases.protocol import EXEMPT_VOXELS
from beamtree.cuts import adjacency, neighbor
from beamtree.cuts.room import room
from beamtree.models.bounders import Bounding, best_bounding, make_bounder
from beamtree.models.dual_bound import DualBoundPool
from beamtree.models.formulation.build import build_model
from beamtree.models.ideal import ideal_plan, kept_beams
from beamtree.models.model import COST_CEILING, Model
from beamtree.models.plugins import UpFrontDuals
from beamtree.models.view import BeamView, ProblemData, ProblemView
from beamtree.models.workers import BoundingOptions, Workers
from beamtree.problem import Problem, beams_allowed
from beamtree.result import SetUp
from beamtree.sbrt import AperturePool, choose_pool
from beamtree.strategy import Strategy

_JITTER = 0.15  # enough to turn near ties round, and too little to spoil a rule


@dataclass(frozen=True, eq=False, kw_only=True)
class Prepared:
    """A model with its cuts and plug-ins, and all else that the set-up of a run settles."""

    problem: Problem  # as searched: under SBRT, its columns are the pool's apertures
    strategy: Strategy
    data: ProblemData  # what plug-ins see. Its model has the cuts that hold from the start
    model_without_cuts: Model
    neighbor_cuts: tuple[Cut, ...]
    cuts: SourcedCuts  # from the families of up-front cuts
    plugins: Plugins[BeamView]
    bounding: Bounding
    pool: AperturePool | None = None
    eliminated: tuple[int, ...] = ()  # indexed from 0
    set_up: SetUp  # the same facts, for the result

    @property
    def up_front(self) -> list[Cut]:
        return [cut for _, cut in self.cuts]

    @property
    def space(self) -> Space:
        """The space to prove."""
        space = self._space(self.eliminated if self.problem.elimination_mode == "restrict" else ())
        is_assumed = self.data.model.assumes_ceiling
        return replace(space, ceiling_restriction=COST_CEILING) if is_assumed else space

    @property
    def seed_space(self) -> Space | None:
        """The kept beams, if they are to be searched first, for plans."""
        is_seeded = self.eliminated and self.problem.elimination_mode == "seed"
        return self._space(self.eliminated) if is_seeded else None

    @property
    def restrictions(self) -> set[str]:
        """The heuristics that limit the search from its start."""
        names = {source for source, cut in self.cuts if not cut.valid}
        if self.eliminated and self.problem.elimination_mode == "restrict":
            names.add("elimination")
        if self.set_up.dose_volume and self.set_up.dose_volume.exempt is not None:
            names.add(EXEMPT_VOXELS)
        return names | {cut.name for cut in self.neighbor_cuts}

    def root_state(self, space: Space, gap: float, statistics: Statistics | None = None) -> State:
        """A search of this space that has not begun."""
        state = State.at_root(space, gap, self.strategy.top, self.strategy.seed)
        state.cuts.never_binding = {cut.signature(): source for source, cut in self.cuts}
        statistics = statistics or Statistics()
        for source, _ in self.cuts:
            statistics.plugins.setdefault(source, PluginStatistics("cut family"))
        return replace(state, statistics=statistics, restrictions=self.restrictions)

    def engine(
        self, space: Space, workers: Workers, within: Fixings | None = None
    ) -> Engine[BeamView]:
        """The plug-ins, with a new bounder for this space, or only for the tasks `within` a node.

        May raise Stopped.
        """
        strategy, model = self.strategy, self.data.model
        data = replace(self.data, pool=DualBoundPool(model))
        step = float(_jitter(strategy.seed, 1)[0])
        # Subtrees change the order of the nodes, which a selector of the user's choice must decide.
        is_chosen = strategy.subtrees == "auto" and self.plugins.selection is not best_bound
        subtrees = "never" if is_chosen else strategy.subtrees
        switches = strategy.lazy_rows, strategy.warm_starts, strategy.pool
        options = BoundingOptions(*switches, step, subtrees)
        fixed = space.fixed if within is None else within
        bounder = make_bounder(self.bounding, model, fixed, data.pool, options, workers)
        return Engine(space, bounder, self.plugins, data.view)

    def _space(self, eliminated: Sequence[int]) -> Space:
        fixed = np.full(self.problem.case.beam_count, FREE, np.int8)
        reasons = dict.fromkeys(eliminated, "eliminated")
        reasons |= {beam - 1: "forbidden" for beam in self.problem.forbid}
        reasons |= {beam - 1: "required" for beam in self.problem.require}
        for beam, reason in reasons.items():
            fixed[beam] = ON if reason == "required" else OFF
        mixed = tuple(cut for cut in self.up_front if cut.x)
        return replace(self.data.model.space(fixed), mixed_rows=mixed, reasons=reasons)


def prepare(problem: Problem, strategy: Strategy, catalog: Catalog, monitor: Monitor) -> Prepared:
    """The whole set-up of a run. May raise Stopped or PluginError."""
    pool = make_pool(problem, monitor)
    monitor.phase("Building the model")
    prepared = assemble(on_pool(problem, pool), strategy, catalog, monitor, wide=False)
    if pool:
        set_up = replace(prepared.set_up, sbrt=pool.penalty, sbrt_trials=pool.trials)
        prepared = replace(prepared, pool=pool, set_up=set_up)
    prepared = _eliminate(prepared, monitor)
    _count_room(prepared, monitor)
    return prepared


def prepare_again(
    problem: Problem, strategy: Strategy, catalog: Catalog, set_up: SetUp, cuts: SourcedCuts | None
) -> Prepared:
    """The same value, from what an earlier set-up settled. It says nothing, and never stops."""
    pool = None if set_up.sbrt is None else choose_pool(replace(problem, sbrt=set_up.sbrt), Clock())
    prepared = assemble(
        on_pool(problem, pool), strategy, catalog, cuts=cuts, wide=set_up.wide_bounds
    )
    eliminated = tuple(beam - 1 for beam in set_up.eliminated)
    return replace(prepared, pool=pool, eliminated=eliminated, set_up=set_up)


def make_pool(problem: Problem, monitor: Monitor) -> AperturePool | None:
    """The apertures to plan with, under SBRT."""
    if problem.sbrt is None:
        return None
    monitor.phase("Trying pools of apertures" if problem.sbrt == "auto" else "Making apertures")
    pool = choose_pool(problem, monitor.clock)
    monitor.note(f"The pool at λ̄ = {pool.penalty:g} has {len(pool.apertures):,} apertures.")
    return pool


def on_pool(problem: Problem, pool: AperturePool | None) -> Problem:
    """The problem, with the pool's apertures for columns if there is one."""
    return replace(problem, case=pool.case, prescription=pool.prescription) if pool else problem


def assemble(
    problem: Problem,
    strategy: Strategy,
    catalog: Catalog | None = None,
    monitor: Monitor | None = None,
    cuts: SourcedCuts | None = None,
    wide: bool | None = None,
) -> Prepared:
    """The model and the plug-ins, on the problem's own columns and with no beam eliminated.

    It runs the families of up-front cuts, unless it is given their `cuts`. May raise PluginError.

    Column bounds that are `wide` hold under any heuristic cut. Narrow ones are widened if an
    up-front cut needs it, and else the search must watch its separators. By default they are wide
    wherever there can be a cut.
    """
    catalog, monitor, case = catalog or Catalog(strategy), monitor or Monitor(), problem.case
    limits = neighbor_limits(problem, monitor.clock)
    neighbor_cuts = neighbor.neighbor_cuts([*limits, *_opposed_limits(problem)])
    may_cut = bool(strategy.cuts or strategy.separators or cuts)
    wide = may_cut if wide is None else wide
    graph = adjacency.graph_on_demand(case, [beams for beams, _ in limits])

    def data_for(wide: bool) -> ProblemData:
        bare = _bare_model(problem, strategy, wide, monitor.clock)
        return ProblemData(case, problem.prescription, graph, bare, DualBoundPool(bare))

    try:
        data = data_for(wide)
    except InputError:  # such as that no dose is best, which a cut may yet change
        if wide or not may_cut:
            raise
        data, wide = data_for(True), True
    found = _up_front(catalog, data, monitor.statistics) if cuts is None else cuts
    if data.model.is_too_narrow_for(cut for _, cut in found):
        data, wide = data_for(True), True
        if cuts is None:  # a valid cut may have rested on the narrow bounds
            rules = [(source, cut) for source, cut in found if not cut.valid]
            found = _up_front(catalog, data, monitor.statistics, rules)
    bare, cuts = data.model, found
    model = _with_cuts(bare, problem, neighbor_cuts, cuts)
    plugins = _plugins(problem, strategy, catalog, neighbor_cuts)
    if model.cuts:
        plugins = replace(plugins, up_front_duals=UpFrontDuals(model))
    bounding = _bounding(strategy, model, [*plugins.all, *catalog.observers], monitor)
    if problem.prescription.max_intensity is None and model.is_linear:
        monitor.note(
            "With no max_intensity, each column's bound comes from the dose limits. "
            "The search will be slower."
        )
    shown = [{"beams": [i + 1 for i in cut.y], "limit": int(cut.upper)} for cut in neighbor_cuts]
    return Prepared(
        problem=problem,
        strategy=strategy,
        data=replace(data, model=model),
        model_without_cuts=bare,
        neighbor_cuts=neighbor_cuts,
        cuts=cuts,
        plugins=plugins,
        bounding=bounding,
        set_up=SetUp(bounding, strategy.workers or usable_cores(), tuple(shown), wide_bounds=wide),
    )


def widened(prepared: Prepared) -> Prepared:
    """With column bounds that hold under any heuristic cut. May raise InputError.

    Valid up-front cuts are left out, since they may have rested on the narrow bounds.
    """
    problem, cuts = prepared.problem, [each for each in prepared.cuts if not each[1].valid]
    bare = _bare_model(problem, prepared.strategy, True, Clock())
    model = _with_cuts(bare, problem, prepared.neighbor_cuts, cuts)
    return replace(
        prepared,
        data=replace(prepared.data, model=model, pool=DualBoundPool(bare)),
        model_without_cuts=bare,
        cuts=cuts,
        plugins=replace(prepared.plugins, up_front_duals=UpFrontDuals(model)),
        set_up=replace(prepared.set_up, wide_bounds=True),
    )


def _bare_model(problem: Problem, strategy: Strategy, wide: bool, clock: Clock) -> Model:
    case, prescription = problem.case, problem.prescription
    return build_model(case, prescription, beams_allowed(problem), strategy.tighten, wide, clock)


def _with_cuts(
    bare: Model, problem: Problem, neighbor_cuts: tuple[Cut, ...], cuts: SourcedCuts
) -> Model:
    as_rows = neighbor_cuts if problem.neighbor_mode == "rows" else ()
    return bare.with_rows([*as_rows, *(cut for _, cut in cuts)])


def neighbor_limits(
    problem: Problem, clock: Clock | None = None
) -> list[tuple[adjacency.BeamSet, int]]:
    """Each set Ω with its T, from all three ways to give them. May raise Stopped."""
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
        sets = adjacency.sets_by_angle(problem.case, degrees, clock)
        limits += [(beams, limit) for beams in sets]
    return limits


def _opposed_limits(problem: Problem) -> list[tuple[adjacency.BeamSet, int]]:
    """They are rows like a neighbor set's, but make no beams adjacent."""
    degrees = problem.no_opposed
    return [] if degrees is None else [(pair, 1) for pair in opposed_pairs(problem.case, degrees)]


def _up_front(
    catalog: Catalog, data: ProblemData, statistics: Statistics, rules: SourcedCuts | None = None
) -> SourcedCuts:
    """The families' cuts, after the heuristic `rules` that an earlier call of them gave."""

    def checked(answer: Iterable[object] | None) -> list[Cut]:
        cuts = [expect(item, Cut) for item in (() if answer is None else answer)]
        for cut in cuts:
            cut.check_indices(data.model.beams, data.model.columns)
        return cuts

    found = {cut.signature(): (source, cut) for source, cut in rules or ()}
    for guard in guarded(catalog.all("cuts"), "cut family", statistics):
        for cut in guard.call(ProblemView(data), 0, checked):
            everywhere = replace(cut, local=False) if cut.local else cut
            found.setdefault(cut.signature(), (guard.name, everywhere))
        guard.statistics.cuts = sum(source == guard.name for source, _ in found.values())
    return list(found.values())


def _plugins(
    problem: Problem, strategy: Strategy, catalog: Catalog, neighbor_cuts: tuple[Cut, ...]
) -> Plugins[BeamView]:
    propagators, separators = catalog.all("propagators"), catalog.all("separators")
    if strategy.fixing:
        propagators.append(ReducedCostFixing())
    if neighbor_cuts and problem.neighbor_mode == "lazy":
        separators.append(neighbor.LazyNeighbors(neighbor_cuts))
    elif neighbor_cuts:
        propagators.insert(0, RowPropagator(neighbor_cuts, neighbor.NAME, valid=False))
    return Plugins(
        branching=catalog.all("branching")[0],
        selection=catalog.all("selection")[0],
        propagators=propagators,
        separators=separators,
        heuristics=catalog.all("heuristics"),
        root_rounds=strategy.root_rounds,
        node_rounds=strategy.node_rounds,
        remembers_sets=strategy.pool,
        jitter=_jitter(strategy.seed, problem.case.beam_count),
    )


def _jitter(seed: int, size: int) -> Floats:
    """Factors near 1, by which a seed perturbs the search. Seed 0 leaves it as it is."""
    factors = np.exp(np.random.default_rng(seed).normal(0, _JITTER if seed else 0, size))
    return read_only(factors)


def _bounding(
    strategy: Strategy, model: Model, plugins: Sequence[object], monitor: Monitor
) -> Bounding:
    names = [name_of(each) for each in plugins if getattr(each, "needs_exact_lp", False)]
    if names and strategy.bounding != "lp":
        monitor.note(f"Exact LP solutions are needed by {', '.join(names)}, so the bounding is lp.")
        return "lp"
    return best_bounding(model) if strategy.bounding == "auto" else strategy.bounding


def _eliminate(prepared: Prepared, monitor: Monitor) -> Prepared:
    """Without the beams that the ideal plan leans on too little. A required beam stays."""
    problem = prepared.problem
    if problem.eliminate is None and problem.keep_top is None:
        return prepared
    monitor.phase("Solving the ideal plan")
    if (ideal := ideal_plan(problem.case, problem.prescription, monitor.clock)) is None:
        return prepared
    kept = set(kept_beams(ideal.shares, problem.eliminate, problem.keep_top))
    kept.update(beam - 1 for beam in problem.require)
    dropped = tuple(beam for beam in range(problem.case.beam_count) if beam not in kept)
    monitor.note(
        f"Elimination keeps {len(kept)} of {problem.case.beam_count} beams: "
        f"{' '.join(str(beam + 1) for beam in sorted(kept))}."
    )
    set_up = replace(
        prepared.set_up,
        eliminated=tuple(beam + 1 for beam in dropped),
        ideal_objective=ideal.objective,
        ideal_shares=tuple(ideal.shares.tolist()),
    )
    return replace(prepared, eliminated=dropped, set_up=set_up)


def _count_room(prepared: Prepared, monitor: Monitor) -> None:
    """Say so if the neighbor rule leaves room for fewer than Nmax beams."""
    if not prepared.neighbor_cuts:
        return
    allowed, fixed = beams_allowed(prepared.problem), prepared.space.fixed
    wanted = min(allowed, int(np.sum(fixed != OFF)))
    fit = room(prepared.neighbor_cuts, fixed, wanted, monitor.clock)
    if fit is None:
        monitor.note("The required beams break the neighbor rule.")
    elif fit.most < wanted:
        count = f"{fit.least} to {fit.most}" if fit.least < fit.most else f"{fit.most}"
        beams = "beam fits" if fit.most == 1 else "beams fit"
        monitor.note(f"Only {count} {beams} under the neighbor rule, though {allowed} are allowed.")
