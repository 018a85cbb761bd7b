"""A run, from a problem to its result."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

from beamtree import debugging, stages
from beamtree.assembly import Assembly, beams_allowed
from beamtree.catalog import Catalog
from beamtree.diagnosis import explain_infeasibility
from beamtree.log.live import Log
from beamtree.log.summary import print_summary
from beamtree.plans import checked_plan
from beamtree.problem import Problem
from beamtree.result import Result
from beamtree.run import Run
from beamtree.store.folder import RunFolder
from beamtree.strategy import Strategy
from bnb import reporting
from bnb.bounder import Space
from bnb.events import CutAdded, Event, Finished, NewIncumbent, Progress
from bnb.guard import PluginError
from bnb.limits import Limits, Status, Stopped
from bnb.plugins import Observer
from bnb.state import State
from bnb.statistics import Statistics
from bnb.trace.header import Header
from bnb.watch import Watch
from cases.errors import InputError
from cases.files import PathLike
from models.bounding import Crew


def solve(
    problem: Problem,
    strategy: Strategy | None = None,
    limits: Limits | None = None,
    *,
    out: PathLike | None = None,
    force: bool = False,
    log: bool = False,
    debug_solution: Result | PathLike | None = None,
) -> Result:
    """Choose the best beams, and prove it.

    `out` is a folder for the result, the plan and the trace; an earlier run there is replaced
    only with `force`. `log` prints the search and a summary. `debug_solution` is an earlier
    result, or its folder, whose plan the search must not lose.

    A limit, Ctrl-C, SIGTERM or a failing plug-in ends the run with a Result that says so.
    """
    strategy, limits = strategy or Strategy(), limits or Limits()
    _check_start(problem, strategy)
    folder = None if out is None else RunFolder(out, force)
    catalog = Catalog(strategy)
    catalog.check()
    known = None if debug_solution is None else debugging.known_plan(debug_solution, problem)
    with ExitStack() as stack:
        own: list[Observer] = [stack.enter_context(closing(folder))] if folder else []
        own += [stack.enter_context(Log(problem))] if log else []
        run = Run(problem, strategy, limits, [*own, *catalog.observers])
        with run.going():
            result = _Solving(run, catalog, folder, known).result()
            if folder:
                folder.save(result)
    if log:
        print_summary(result)
    return result


class _Solving:
    """The stages in order. `state` and `watch` stay None if a stop comes before them."""

    def __init__(
        self, run: Run, catalog: Catalog, folder: RunFolder | None, known: Result | None
    ) -> None:
        self.run, self.catalog, self.folder, self.known = run, catalog, folder, known
        self.state: State | None = None
        self.watch: Watch | None = None

    def result(self) -> Result:
        try:
            return self._conclude(self._stages())
        except Stopped as stop:
            return self._conclude(self._cut_short(stop.status))
        except PluginError as error:
            return self._conclude(self._cut_short(Status.ERROR, str(error)))

    def _stages(self) -> Finished:
        run = self.run
        stages.make_pool(run)
        assembly = stages.assemble(run, self.catalog)
        eliminated = stages.eliminate(run)
        seeding = bool(eliminated) and run.problem.elimination_mode == "seed"
        space = assembly.space(() if seeding else eliminated)
        stages.count_room(run, assembly, space)
        state = self._begin(assembly, space)
        nodes = run.limits.nodes
        if seeding:
            done = self._seed(assembly, assembly.space(eliminated), state)
            nodes = None if nodes is None else nodes - done
        return self._search("all beams" if seeding else "", assembly, space, state, nodes)

    def _begin(self, assembly: Assembly, space: Space) -> State:
        """All input has proved good by now, so an earlier run's files may go."""
        run = self.run
        if self.folder:
            self.folder.open(run.problem, Header(space.size, space.rows))
        self.state = assembly.root_state(space, run.limits.gap)
        if self.known and self.known.plan:
            gap = run.limits.gap
            self.watch = debugging.watch(self.known.plan, run.problem, assembly, space, gap)
            run.watch_with(self.watch)
        for source, cut in assembly.cuts_by_source:
            run.emit(CutAdded(run.clock.elapsed, cut, source, 0))
        return self.state

    def _seed(self, assembly: Assembly, kept: Space, whole: State) -> int:
        """Search the kept beams for plans, and give the nodes that took.

        That tree and its bound say nothing about the whole problem, so only the plans are shared.
        """
        run = self.run

        def relay(event: Event) -> None:
            if isinstance(event, NewIncumbent):
                run.emit(replace(event, source=f"{event.source}, on the kept beams", node=0))
            elif isinstance(event, Progress):
                run.emit(replace(event, bound=None, gap=None, done=0.0))

        root = assembly.root_state(kept, run.limits.gap)
        state = replace(root, incumbents=whole.incumbents, statistics=Statistics())
        end = self._search("the kept beams", assembly, kept, state, run.limits.nodes, [relay])
        run.settle(seed_nodes=state.statistics.nodes)
        if end.error:
            raise PluginError(end.error)
        if end.status not in (Status.OPTIMAL, Status.INFEASIBLE):
            raise Stopped(end.status)
        return state.statistics.nodes

    def _search(
        self,
        what: str,
        assembly: Assembly,
        space: Space,
        state: State,
        nodes: int | None,
        observers: Sequence[Observer] | None = None,
    ) -> Finished:
        """The one place where a tree is searched."""
        run = self.run
        run.phase(f"Preparing the bounding ({assembly.bounding})")
        with closing(Crew(run.clock, run.statistics, assembly.workers)) as crew:
            search = assembly.search(space, state, crew, observers or run.observers)
            if start := tuple(sorted({beam - 1 for beam in run.strategy.start})):
                if search.allows(start):
                    search.candidates.propose(start, "start")
                elif state is self.state:
                    run.note("The start beams break a rule on beams, so they are not used.")
            workers = f"{assembly.workers} worker{'s' * (assembly.workers > 1)}"
            run.phase(" ".join(filter(None, ["Searching", what, "with", workers])))
            return search.run(nodes)

    def _cut_short(self, status: Status, error: str | None = None) -> Finished:
        """The end of a run that never reached its last search."""
        run = self.run
        if self.state:
            end = reporting.finished(self.state, run.clock.elapsed, status, error)
        else:
            end = Finished(run.clock.elapsed, status, None, None, None, error)
            if self.folder and error and self.folder.is_occupied:
                run.note(f"Nothing was searched, so {self.folder.path} keeps its earlier run.")
            elif self.folder:
                self.folder.open(run.problem, Header(run.problem.case.beam_count))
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
        watched = self.watch.summary if self.watch else None
        return run.result(end, plans, explanation=explanation, debug_solution=watched)


def _check_start(problem: Problem, strategy: Strategy) -> None:
    allowed = beams_allowed(problem)
    if len(start := problem.beam_numbers(strategy.start, "start")) > allowed:
        raise InputError(f"start names {len(start)} beams, but max_beams is {allowed}")
