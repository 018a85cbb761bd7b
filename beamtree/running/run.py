"""The searches of a prepared problem, on this machine or on a cluster, with their checkpoints."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from beamtree.bnb.arrays import FREE, ON
from beamtree.bnb.bounder import Space
from beamtree.bnb.cut_pool import CutPool
from beamtree.bnb.events import CutAdded, Event, Finished, NewIncumbent, Progress, Restarted
from beamtree.bnb.limits import SearchError, Status, Stopped
from beamtree.bnb.memory import MemoryKeeper
from beamtree.bnb.parallel.coordinator import Coordinator
from beamtree.bnb.parallel.messages import WorkerPool
from beamtree.bnb.plugins.api import Observer
from beamtree.bnb.plugins.rules import complete_node
from beamtree.bnb.progress import finish
from beamtree.bnb.resources import usable_cores
from beamtree.bnb.state import State
from beamtree.building.monitor import Monitor
from beamtree.building.preparation import Prepared, widened
from beamtree.cases.errors import InputError
from beamtree.cluster.connection import Client
from beamtree.models.bounders import is_slow_to_start
from beamtree.models.workers import Workers
from beamtree.problem import beams_allowed
from beamtree.result import SetUp
from beamtree.store.checkpoint import RunState
from beamtree.store.folder import FINAL, RunFolder
from beamtree.store.origin import RunSpec


class _NarrowBoundsError(Exception):
    """A heuristic cut may need more intensity than the column bounds allow."""


@dataclass
class Inheritance:
    """The rules that runs on the same beams and columns hand on, since none need come twice."""

    cuts: CutPool = field(default_factory=CutPool)
    restrictions: set[str] = field(default_factory=set)

    def pass_to(self, run: "Run") -> None:
        """Raises InputError for a cut that would mean something else there."""
        state, columns = run.state, run.prepared.problem.case.dose.shape[1]
        given = {cut.signature() for cut in run.prepared.up_front}
        cuts = [cut for cut in self.cuts.cuts if cut.signature() not in given]
        for cut in (*cuts, *(local.cut for local in self.cuts.local.values())):
            if max(cut.x, default=0) >= columns:
                raise InputError(
                    f"a heuristic cut is on the helper column x[{max(cut.x)}], which is not the "
                    "same from one sample of voxels to the next"
                )
        state.cuts.update((cut, 0) for cut in cuts)
        state.cuts.local.update(self.cuts.local)
        state.restrictions |= self.restrictions

    def take_from(self, run: "Run") -> None:
        cuts = run.state.cuts
        heuristic = [cut for cut in (*cuts.cuts, *run.prepared.up_front) if not cut.valid]
        self.cuts.update((cut, 0) for cut in heuristic)
        self.cuts.local.update(cuts.local)
        self.restrictions |= run.state.restrictions - {"elimination"}


@dataclass
class Run:
    """All that changes once the set-up is over. A checkpoint is a copy of it."""

    spec: RunSpec
    prepared: Prepared
    monitor: Monitor
    folder: RunFolder | None
    set_up: SetUp
    state: State
    seed_state: State | None  # the search of the kept beams, until it is over
    saved_at: float = 0.0

    @classmethod
    def at_root(
        cls, spec: RunSpec, prepared: Prepared, monitor: Monitor, folder: RunFolder | None
    ) -> Self:
        state = prepared.root_state(prepared.space, spec.limits.gap, monitor.statistics)
        seed_state = None
        if kept := prepared.seed_space:
            seed_state = prepared.root_state(kept, spec.limits.gap)
            seed_state.join(state)
        for source, cut in prepared.cuts:
            monitor.emit(CutAdded(monitor.clock.elapsed, cut, source, 0))
        return cls(spec, prepared, monitor, folder, prepared.set_up, state, seed_state)

    @classmethod
    def resumed(
        cls,
        spec: RunSpec,
        prepared: Prepared,
        monitor: Monitor,
        folder: RunFolder | None,
        earlier: RunState,
    ) -> Self:
        earlier.state.restrictions |= prepared.restrictions  # an older checkpoint has them apart
        states = earlier.state, earlier.seed_state
        return cls(spec, prepared, monitor, folder, earlier.set_up, *states, earlier.seconds)

    @property
    def restrictions(self) -> list[str]:
        return sorted(self.state.restrictions)

    def search(self, client: Client | None) -> Finished:
        """Search to the end, or until a limit, a signal or a failure stops it."""
        nodes, before = self.spec.limits.nodes, self._nodes_done
        try:
            if self.saved_at:
                waiting = len((self.seed_state or self.state).open)
                self.monitor.phase(f"Resuming with {waiting:,} open nodes")
            # A checkpoint of format 1 may have plans, and no word on its start.
            is_first = not (self.set_up.is_start_solved or self.state.incumbents.best)
            if self.prepared.strategy.start and is_first:
                self._solve_start()
            if (settled := self.set_up.dose_volume) and settled.beams and is_first:
                self._try_beams(settled.beams, "exempt voxels", "Solving the first plan")
            if self._needs_an_early_plan():
                beams = _evenly_spaced(self.prepared)
                self._try_beams(beams, "evenly spaced", "Solving evenly spaced beams")
            try:
                return self._search_all(nodes, client)
            except _NarrowBoundsError:
                self._widen_bounds()
                left = None if nodes is None else nodes - (self._nodes_done - before)
                return self._search_all(left, client)
        except Stopped as stop:
            return self._cut_short(stop.status)
        except (SearchError, InputError) as error:  # a bounder may refuse a separated cut
            return self._cut_short(Status.ERROR, str(error))

    def checkpoint(self) -> None:
        """Save the run, if it has a folder. A failure to do so is a note, and no more."""
        if not self.folder:
            return
        monitor = self.monitor
        try:
            now = RunState(
                seconds=monitor.clock.elapsed,
                set_up=self.set_up,
                notes=tuple(monitor.notes),
                restrictions=frozenset(self.prepared.restrictions),
                cuts=self.prepared.cuts,
                state=self.state,
                seed_state=self.seed_state,
                trace_offset=self.folder.sync(),
            )
            self.folder.checkpoint(now)
        except InputError as error:
            monitor.note(f"A checkpoint failed, and the last one is kept: {error}")
        self.saved_at = monitor.clock.elapsed

    @property
    def _nodes_done(self) -> int:
        kept = self.seed_state.statistics.all_nodes if self.seed_state else self.set_up.seed_nodes
        return kept + self.state.statistics.all_nodes

    def _search_all(self, nodes: int | None, client: Client | None) -> Finished:
        """The kept beams, if they are still to be searched, and then the whole space."""
        kept = self.prepared.seed_space
        if kept and self.seed_state:
            done = self._search_kept_beams(kept, self.seed_state, nodes, client)
            nodes = None if nodes is None else nodes - done
        what, observers = "all beams" if kept else "", self.monitor.observers
        return self._search(what, self.prepared.space, self.state, nodes, observers, client)

    def _needs_an_early_plan(self) -> bool:
        """Whether a new search with no plan is about to wait long for its root."""
        prepared, strategy = self.prepared, self.prepared.strategy
        is_bare = not (strategy.start or self.state.incumbents.best or self._nodes_done)
        may_guess = strategy.heuristics and prepared.bounding == "ascent" and not self.saved_at
        return bool(is_bare and may_guess) and is_slow_to_start(prepared.data.model)

    def _solve_start(self) -> None:
        monitor = self.monitor
        try:
            is_allowed = self._try_beams(self.prepared.strategy.start, "start", "Solving the start")
        except Stopped:
            monitor.note("The run was stopped before the start was solved.")
            raise
        if not (plan := self.state.incumbents.best):
            fault = "have no plan" if is_allowed else "break a rule on beams, so they are not used"
            monitor.note(f"The start beams {fault}.")
        objective = plan.objective if plan else None
        self.set_up = replace(self.set_up, is_start_solved=True, start_objective=objective)

    def _try_beams(self, numbers: Sequence[int], source: str, phase: str) -> bool:
        """Offer the search their plan, and say whether the rules on beams allow them.

        This comes before the root, on their own columns, so that no limit on the tree can lose it.
        """
        monitor, space, clock = self.monitor, self.prepared.space, self.monitor.clock
        beams = tuple(sorted({beam - 1 for beam in numbers}))
        if not (node := complete_node(space, beams)):
            return False
        monitor.phase(phase)
        engine = self.prepared.engine(space, Workers(clock, monitor.statistics), node.fixed)
        with closing(engine.search(self.state, clock, monitor.observers)) as search:
            search.note = monitor.note
            is_allowed = search.allows(beams)
            search.candidates.propose(beams, source)
            search.finish_candidates()
        return is_allowed

    def _search_kept_beams(
        self, kept: Space, state: State, nodes: int | None, client: Client | None
    ) -> int:
        """Look for plans, and give the nodes that took.

        That tree and its bound say nothing about the whole problem, so observers do not see them.
        """
        emit = self.monitor.emit

        def relay_from_the_kept_beams(event: Event) -> None:
            if isinstance(event, NewIncumbent):
                emit(replace(event, source=f"{event.source}, on the kept beams", node=0))
            elif isinstance(event, CutAdded):
                emit(replace(event, node=0))
            elif isinstance(event, Restarted):
                emit(event)
            elif isinstance(event, Progress):
                emit(replace(event, bound=None, gap=None, done=0.0))

        before = state.statistics.all_nodes
        end = self._search(
            "the kept beams", kept, state, nodes, [relay_from_the_kept_beams], client
        )
        del state.statistics.plugins[relay_from_the_kept_beams.__name__]
        self.set_up = replace(self.set_up, seed_nodes=state.statistics.all_nodes)
        if end.error:
            raise SearchError(end.error)
        if end.status not in FINAL:
            raise Stopped(end.status)
        self.seed_state = None
        return state.statistics.all_nodes - before

    def _search(
        self,
        what: str,
        space: Space,
        state: State,
        nodes: int | None,
        observers: Sequence[Observer],
        client: Client | None,
    ) -> Finished:
        """Search one tree. May raise Stopped or SearchError before the search begins."""
        monitor, prepared, clock = self.monitor, self.prepared, self.monitor.clock
        monitor.phase(f"Preparing the bounding ({prepared.bounding})")
        with ExitStack() as stack:
            cluster = None if client is None else self._cluster(client, space, stack)
            threads = 1 if cluster else prepared.strategy.workers or usable_cores()
            workers = stack.enter_context(closing(Workers(clock, monitor.statistics, threads)))
            engine = prepared.engine(space, workers)
            search = (
                Coordinator(engine, state, clock, observers, cluster)
                if cluster
                else engine.search(state, clock, observers)
            )
            stack.callback(search.close)
            search.note = monitor.note
            self._announce(what, cluster.size if cluster else threads, is_cluster=bool(cluster))
            memory = MemoryKeeper(search, self.spec.limits.memory, monitor.note)
            return search.run(nodes, [self._check_bounds, memory, self._checkpoint_if_due])

    def _cluster(self, client: Client, space: Space, stack: ExitStack) -> WorkerPool:
        from beamtree.cluster.worker_plugin import WorkerSpec  # these two import Dask
        from beamtree.cluster.worker_pool import DaskWorkerPool

        spec = WorkerSpec.of(self.prepared, space, self.spec.limits.gap)
        return stack.enter_context(closing(DaskWorkerPool(client, spec)))

    def _announce(self, what: str, workers: int, is_cluster: bool) -> None:
        self.set_up = replace(self.set_up, workers=workers)
        kind = "Dask worker" if is_cluster else "worker"
        words = ["Searching", what, f"with {workers} {kind}{'s' * (workers != 1)}"]
        self.monitor.phase(" ".join(filter(None, words)))
        if not workers:
            self.monitor.note(
                "The cluster has no workers yet. After ramping up, the search will wait."
            )

    def _check_bounds(self) -> None:
        model, cuts = self.prepared.data.model, self.state.cuts
        if model.has_narrow_bounds and model.is_too_narrow_for(cuts.rules):
            raise _NarrowBoundsError

    def _widen_bounds(self) -> None:
        """Start again with the rules and plans so far. All else may rest on the narrow bounds."""
        monitor, old, gap = self.monitor, self.state, self.spec.limits.gap
        monitor.note(
            "A heuristic cut may need more intensity than the column bounds allow. The search "
            "restarts with wider bounds, and without the valid cuts so far."
        )
        old.restart(self.prepared.space)  # so that its bound holds even if the next line fails
        monitor.emit(Restarted(monitor.clock.elapsed, "column bounds"))
        self.prepared = prepared = widened(self.prepared)
        self.set_up = replace(self.set_up, wide_bounds=True)
        self.state = state = prepared.root_state(prepared.space, gap, old.statistics)
        state.cuts.update(each for each in old.cuts.aged if not each[0].valid)
        state.cuts.local.update(old.cuts.local)
        state.restrictions |= old.restrictions
        state.restart(prepared.space)  # whose root takes the local rules that cover it
        for solution in old.incumbents.solutions:
            state.incumbents.add(solution)
        if best := state.incumbents.best:
            monitor.emit(NewIncumbent(monitor.clock.elapsed, best, "restart", 0))
        if self.seed_state and (kept := prepared.seed_space):
            self.seed_state = prepared.root_state(kept, gap, self.seed_state.statistics)
            self.seed_state.join(state)
        if self.folder and self.spec.proof:
            with self.folder.proving() as proof:
                proof.start_over()
                proof.begin(self.spec.problem, prepared, state.cuts.cuts)
        self.checkpoint()

    def _checkpoint_if_due(self) -> None:
        if self.monitor.clock.elapsed - self.saved_at >= self.spec.checkpoint_every:
            self.checkpoint()

    def _cut_short(self, status: Status, error: str | None = None) -> Finished:
        """The end of a run that never reached its last search, or was thrown out of it."""
        self.state.statistics.forget_open()
        return finish(self.state, self.monitor.emit, self.monitor.clock, status, error)


def _evenly_spaced(prepared: Prepared) -> list[int]:
    """The required beams, and free ones at even steps round the gantry, numbered from 1."""
    fixed, case = prepared.space.fixed, prepared.problem.case
    on, ring = np.flatnonzero(fixed == ON), np.argsort(case.beam_gantry, kind="stable")
    free = ring[fixed[ring] == FREE]
    count = min(beams_allowed(prepared.problem) - len(on), len(free))
    return [int(beam) + 1 for beam in (*on, *free[np.arange(count) * len(free) // max(count, 1)])]
