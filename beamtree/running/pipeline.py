"""The stages of a run in order, with its checkpoints."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace

from beamtree.building.assembly import Assembly, SourcedCuts
from beamtree.building.catalog import Catalog
from beamtree.cluster.connection import Client
from beamtree.infeasible.diagnosis import explain_infeasibility
from beamtree.result import Result
from beamtree.running import debugging, set_up
from beamtree.running.plans import checked_plan
from beamtree.running.run import Run
from beamtree.running.tree_search import TreeSearch
from beamtree.sbrt import choose_pool
from beamtree.store.checkpoint import RunState
from beamtree.store.folder import FINAL, RunFolder
from beamtree.store.origin import RunSpec
from bnb.bounder import Space
from bnb.events import CutAdded, Event, Fate, Finished, NewIncumbent, Progress
from bnb.limits import Status, Stopped
from bnb.parallel.messages import TeamError
from bnb.plugins.calls import PluginError
from bnb.search import Visit, finished
from bnb.state import State
from bnb.statistics import Statistics
from bnb.trace.locate import DebugSolution
from bnb.trace.records import Header
from cases.errors import InputError

_IF_CUTS_HOLD = (
    " This takes the run's cuts and propagators at their word: a wrong one can be the cause."
)


@dataclass
class Pipeline:
    """`state` and `watch` stay None if a stop comes before them."""

    run: Run
    origin: RunSpec
    catalog: Catalog
    folder: RunFolder | None
    client: Client | None
    known: Result | None
    state: State | None = None
    seed_state: State | None = None  # while the kept beams are searched first
    cuts: SourcedCuts = field(default_factory=list)
    watch: DebugSolution | None = None
    saved_at: float = 0.0

    def result(self) -> Result:
        try:
            end = self._stages()
        except Stopped as stop:
            end = self._cut_short(stop.status)
        except (PluginError, TeamError) as error:
            end = self._cut_short(Status.ERROR, str(error))
        if end.status in FINAL:
            return self._conclude(end)
        seconds = self.run.clock.elapsed  # no later than the checkpoint, which a resume counts from
        self._checkpoint()
        return replace(self._conclude(end), seconds=seconds)

    def _stages(self) -> Finished:
        run = self.run
        assembly = self._take_up(run.earlier) if run.earlier else self._set_up()
        assert self.state
        tree = TreeSearch(run, assembly, self.client, [self._checkpoint_if_due])
        whole, kept = self._spaces(assembly)
        nodes = run.limits.nodes
        if kept and self.seed_state:
            done = self._seed(tree, kept, self.seed_state)
            nodes = None if nodes is None else nodes - done
        return tree.search("all beams" if kept else "", whole, self.state, nodes, run.observers)

    def _set_up(self) -> Assembly:
        run = self.run
        with self.folder.taken_early(self.origin) if self.folder else nullcontext():
            set_up.make_pool(run)
            assembly = set_up.assemble(run, self.catalog)
            set_up.eliminate(run)
            whole, kept = self._spaces(assembly)
            set_up.count_room(run, assembly, whole)
        if self.folder:  # all input has proved good by now, so an earlier run's files may go
            self.folder.open(self.origin, Header(whole.size, whole.rows))
        self.state, self.cuts = assembly.root_state(whole, run.limits.gap), assembly.cuts_by_source
        if kept:
            root = assembly.root_state(kept, run.limits.gap)
            incumbents = self.state.incumbents
            self.seed_state = replace(root, incumbents=incumbents, statistics=Statistics())
        if self.known and self.known.plan:
            gap = run.limits.gap
            self.watch = debugging.watch(self.known.plan, run.problem, assembly, whole, gap)
            run.watch_with(self.watch)
        for source, cut in self.cuts:
            run.emit(CutAdded(run.clock.elapsed, cut, source, 0))
        return assembly

    def _take_up(self, earlier: RunState) -> Assembly:
        """Build the same model again, from what the first set-up settled."""
        run = self.run
        self.state, self.seed_state, self.cuts = earlier.state, earlier.seed_state, earlier.cuts
        self.saved_at = earlier.seconds
        if run.set_up.sbrt is not None:  # before any stop, since the plans are on its apertures
            run.pool = choose_pool(replace(run.problem, sbrt=run.set_up.sbrt), run.clock)
        run.phase(f"Resuming with {len((self.seed_state or self.state).open):,} open nodes")
        return Assembly(run.searched, run.strategy, self.catalog, cuts=self.cuts)

    def _spaces(self, assembly: Assembly) -> tuple[Space, Space | None]:
        """The space to prove, and one to search before it."""
        eliminated = [beam - 1 for beam in self.run.set_up.eliminated]
        if eliminated and self.run.problem.elimination_mode == "seed":
            return assembly.space(), assembly.space(eliminated)
        return assembly.space(eliminated), None

    def _seed(self, tree: TreeSearch, kept: Space, state: State) -> int:
        """Search the kept beams for plans, and give the nodes that took.

        That tree and its bound say nothing about the whole problem, so only the plans are shared.
        """
        run = self.run

        def relay(event: Event) -> None:
            if isinstance(event, NewIncumbent):
                run.emit(replace(event, source=f"{event.source}, on the kept beams", node=0))
            elif isinstance(event, Progress):
                run.emit(replace(event, bound=None, gap=None, done=0.0))

        before = state.statistics.nodes
        end = tree.search("the kept beams", kept, state, run.limits.nodes, [relay])
        run.settle(seed_nodes=state.statistics.nodes)
        if end.error:
            raise PluginError(end.error)
        if end.status not in FINAL:
            raise Stopped(end.status)
        self.seed_state = None
        return state.statistics.nodes - before

    def _checkpoint_if_due(self) -> None:
        if self.run.clock.elapsed - self.saved_at >= self.origin.checkpoint_every:
            self._checkpoint()

    def _checkpoint(self) -> None:
        run = self.run
        if not (self.folder and self.state):
            return
        try:
            standing = RunState(
                seconds=run.clock.elapsed,
                set_up=run.set_up,
                notes=tuple(run.notes),
                restrictions=frozenset(run.restrictions),
                cuts=self.cuts,
                state=self.state,
                seed_state=self.seed_state,
                trace_offset=self.folder.sync(),
            )
            self.folder.checkpoint(standing)
        except InputError as error:
            run.note(f"A checkpoint failed, and the last one is kept: {error}")
        self.saved_at = run.clock.elapsed

    def _cut_short(self, status: Status, error: str | None = None) -> Finished:
        """The end of a run that never reached its last search."""
        run, now = self.run, self.run.clock.elapsed
        if self.state:
            run.statistics.forget_open()
            for node in self.state.open:
                run.emit(Visit(node, now).record(now, Fate.OPEN, ""))
            end = finished(self.state, now, status, error)
        else:
            end = Finished(now, status, None, None, None, error)
            if self.folder and error and self.folder.is_anothers:
                run.note(f"Nothing was searched, so {self.folder.path} keeps its earlier run.")
            elif self.folder:
                self.folder.open(self.origin, Header(run.problem.case.beam_count))
        run.emit(end)
        return end

    def _conclude(self, end: Finished) -> Result:
        run = self.run
        solutions = self.state.incumbents.solutions if self.state else []
        run.restrictions |= self.state.restrictions if self.state else set()
        plans = [checked_plan(run.problem, run.pool, solution.x) for solution in solutions]
        explanation = None
        if end.status is Status.INFEASIBLE:
            restrictions = sorted(run.restrictions)
            case = run.searched.case
            explanation = explain_infeasibility(run.problem, case, restrictions, run.clock)
            if run.strategy.cuts or run.strategy.separators or run.strategy.propagators:
                explanation += _IF_CUTS_HOLD
        watched = self.watch.summary if self.watch else None
        return run.result(end, plans, explanation=explanation, debug_solution=watched)
