"""The one place where a tree is searched: on this machine, or on a cluster."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

from beamtree.building.assembly import Assembly
from beamtree.cluster.connection import Client
from beamtree.running.run import Run
from bnb.bounder import Space
from bnb.events import Finished
from bnb.memory import MemoryKeeper
from bnb.parallel.coordinator import Coordinator
from bnb.parallel.messages import WorkerPool
from bnb.plugins.api import Observer
from bnb.search import Search
from bnb.state import State
from models.view import BeamView
from models.workers import Workers


@dataclass(frozen=True)
class TreeSearch:
    run: Run
    assembly: Assembly
    client: Client | None
    chores: Sequence[Callable[[], None]]  # between steps

    def search(
        self,
        what: str,
        space: Space,
        state: State,
        nodes: int | None,
        observers: Sequence[Observer],
    ) -> Finished:
        """May raise Stopped, PluginError or TeamError before the search begins."""
        run = self.run
        run.phase(f"Preparing the bounding ({self.assembly.bounding})")
        with ExitStack() as stack:
            team = None if self.client is None else self._team(space, stack)
            threads = 1 if team else self.assembly.workers
            crew = stack.enter_context(closing(Workers(run.clock, run.statistics, threads)))
            engine = self.assembly.engine(space, crew)
            if team:
                coordinator = Coordinator(engine, state, run.clock, observers, team)
                search, go = coordinator.search, coordinator.run
            else:
                search = engine.search(state, run.clock, observers)
                go = search.run
            self._propose_start(search)
            self._announce(what, team.size if team else threads)
            return go(nodes, [MemoryKeeper(search, run.limits.memory, run.note), *self.chores])

    def _team(self, space: Space, stack: ExitStack) -> WorkerPool:
        from beamtree.cluster.station import WorkerSpec  # these two import Dask
        from beamtree.cluster.team import DaskTeam

        recipe = WorkerSpec.of(self.assembly, space, self.run.limits.gap)
        return stack.enter_context(closing(DaskTeam(self.client, recipe)))

    def _propose_start(self, search: Search[BeamView]) -> None:
        run = self.run
        if start := tuple(sorted({beam - 1 for beam in run.strategy.start})):
            if search.allows(start):
                search.candidates.propose(start, "start")
            elif search.state.statistics is run.statistics:  # not the search of the kept beams
                run.note("The start beams break a rule on beams, so they are not used.")

    def _announce(self, what: str, workers: int) -> None:
        self.run.settle(workers=workers)
        kind = "worker" if self.client is None else "Dask worker"
        words = ["Searching", what, f"with {workers} {kind}{'s' * (workers != 1)}"]
        self.run.phase(" ".join(filter(None, words)))
        if not workers:
            self.run.note("The cluster has no workers yet. After ramping up, the search will wait.")
