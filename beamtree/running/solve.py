"""A run, from a problem to its result."""

from contextlib import ExitStack, closing, nullcontext

from beamtree.building.assembly import beams_allowed
from beamtree.building.catalog import Catalog
from beamtree.cluster.connection import Client, connected
from beamtree.log.live import Log
from beamtree.log.summary import print_summary
from beamtree.problem import Problem, beam_numbers
from beamtree.result import Result
from beamtree.running import debugging
from beamtree.running.pipeline import Pipeline
from beamtree.running.run import Run
from beamtree.store.checkpoint import RunState
from beamtree.store.folder import RunFolder
from beamtree.store.origin import CHECKPOINT_SECONDS, RunSpec
from beamtree.strategy import Strategy
from bnb.limits import Limits
from bnb.plugins.api import Observer
from cases.errors import InputError
from cases.files import PathLike


def solve(
    problem: Problem,
    strategy: Strategy | None = None,
    limits: Limits | None = None,
    *,
    out: PathLike | None = None,
    force: bool = False,
    log: bool = False,
    debug_solution: Result | PathLike | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    client: Client | str | None = None,
) -> Result:
    """Choose the best beams, and prove it.

    `out` is a folder for the result, the plan, the trace and, every so many seconds, a checkpoint;
    an earlier run there is replaced only with `force`. `log` prints the search and a summary.
    `debug_solution` is an earlier result, or its folder, whose plan the search must not lose.
    `client` is a Dask Client, or a scheduler's address, whose workers share the search.

    A limit, Ctrl-C, SIGTERM or a failing plug-in ends the run with a Result that says so.
    """
    strategy, limits = strategy or Strategy(), limits or Limits()
    origin = RunSpec(problem, strategy, limits, checkpoint_every)
    _check_start(problem, strategy)
    with nullcontext() if out is None else closing(RunFolder(out, force)) as folder:
        catalog = Catalog(strategy)
        catalog.check()
        known = None if debug_solution is None else debugging.known_plan(debug_solution, problem)
        with nullcontext() if client is None else connected(client) as cluster:
            return carry_out(origin, catalog, folder, cluster, log, known=known)


def carry_out(
    origin: RunSpec,
    catalog: Catalog,
    folder: RunFolder | None,
    client: Client | None,
    log: bool,
    *,
    known: Result | None = None,
    earlier: RunState | None = None,
) -> Result:
    """Run from the beginning, or from where an `earlier` run stood."""
    with ExitStack() as stack:
        own: list[Observer] = [folder] if folder else []
        own += [stack.enter_context(Log(origin.problem))] if log else []
        observers = [*own, *catalog.observers]
        run = Run(origin.problem, origin.strategy, origin.limits, observers, earlier)
        with run.going():
            result = Pipeline(run, origin, catalog, folder, client, known).result()
            if folder:
                folder.save(result)
    if log:
        print_summary(result)
    return result


def _check_start(problem: Problem, strategy: Strategy) -> None:
    allowed = beams_allowed(problem)
    if len(start := beam_numbers(problem.case, strategy.start, "start")) > allowed:
        raise InputError(f"start names {len(start)} beams, but max_beams is {allowed}")
