"""A run, from a problem to its result."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace

from beamtree.bnb.events import Finished, Phase
from beamtree.bnb.limits import Limits, SearchError, Status, Stopped
from beamtree.bnb.plugins.api import Observer
from beamtree.bnb.rows import Row
from beamtree.bnb.trace.records import Header
from beamtree.building.catalog import Catalog
from beamtree.building.monitor import Monitor
from beamtree.building.preparation import prepare_again
from beamtree.cases.beam_list import beams_in
from beamtree.cases.errors import InputError
from beamtree.cases.files import PathLike
from beamtree.checker.verification import RELAXATION_FOLDER
from beamtree.cluster.connection import Client, connected
from beamtree.cuts.adjacency import is_coplanar
from beamtree.log.live import Log
from beamtree.log.summary import print_summary
from beamtree.problem import Problem, beams_allowed, with_files
from beamtree.result import Result
from beamtree.running import debugging
from beamtree.running.dose_volume import prepare_run, relaxed_run, searched_problem
from beamtree.running.results import conclude, empty_result
from beamtree.running.run import Inheritance, Run
from beamtree.running.start_up import monitored
from beamtree.store.checkpoint import RunState
from beamtree.store.folder import RunFolder
from beamtree.store.origin import RunSpec
from beamtree.store.settings import STORED_CASE
from beamtree.strategy import CHECKPOINT_SECONDS, Strategy

_HAS_SEARCHED_ALL = Status.OPTIMAL, Status.NO_PLAN_FOUND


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
    proof: bool = False,
) -> Result:
    """Choose the best beams, and prove it.

    `out` is a folder for the result, the plan, the trace and, every so many seconds, a checkpoint;
    an earlier run there is replaced only with `force`. `log` prints the search and a summary.
    `debug_solution` is an earlier result, or its folder, whose plan the search must not lose.
    `client` is a Dask Client, or a scheduler's address, whose workers share the search.
    `proof` writes a proof into `out`, for `verify`.

    A limit, Ctrl-C, SIGTERM or a failing plug-in ends the run with a Result that says so.
    """
    spec = RunSpec(
        problem, strategy or Strategy(), limits or Limits(), checkpoint_every, bool(proof)
    )
    if proof and out is None:
        raise InputError("a proof needs a folder: give out=")
    spec = with_checked_start(spec)
    with nullcontext() if out is None else closing(RunFolder(out, force)) as folder:
        catalog = Catalog(spec.strategy)
        catalog.check()
        known = None if debug_solution is None else debugging.known_plan(debug_solution, problem)
        with nullcontext() if client is None else connected(client) as cluster:
            return carry_out(spec, catalog, folder, cluster, log, known=known)


def carry_out(
    spec: RunSpec,
    catalog: Catalog,
    folder: RunFolder | None = None,
    client: Client | None = None,
    log: bool = False,
    *,
    known: Result | None = None,
    earlier: RunState | None = None,
    inheritance: Inheritance | None = None,
) -> Result:
    """Prepare, search, conclude and save: from the beginning, or from an `earlier` checkpoint."""
    observers: list[Observer] = [*([folder] if folder else []), *catalog.observers]
    with monitored(spec, log, observers, earlier) as monitor:
        watch, began = None, monitor.clock.elapsed
        try:
            if earlier:
                searched = searched_problem(spec.problem, earlier.set_up.dose_volume)
                settled = earlier.set_up, earlier.cuts
                prepared = prepare_again(searched, spec.strategy, catalog, *settled)
                run = Run.resumed(spec, prepared, monitor, folder, earlier)
            else:
                with folder.taken_early(spec) if folder else nullcontext():
                    prepared = prepare_run(spec, catalog, monitor)
                if known and known.plan:
                    monitor.add(watch := debugging.watch(known.plan, spec, prepared))
                if folder:  # all input has proved good by now, so an earlier run's files may go
                    folder.open(spec, _header(spec, prepared.space.rows, prepared.restrictions))
                run = Run.at_root(spec, prepared, monitor, folder)
        except Stopped as stop:
            result = _never_begun(spec, monitor, folder, stop.status)
        except SearchError as error:
            result = _never_begun(spec, monitor, folder, Status.ERROR, str(error))
        else:
            if inheritance:
                inheritance.pass_to(run)
            with _proof_of(run):
                result = conclude(run, run.search(client))
            if result.set_up.dose_volume and result.status in _HAS_SEARCHED_ALL:
                result = _with_relaxation_bound(result, run, client, began)
            if inheritance:
                inheritance.take_from(run)
            result = replace(result, debug_solution=watch.summary if watch else None)
        if folder:
            folder.save(result)
    if log:
        print_summary(result)
    return result


def _with_relaxation_bound(result: Result, run: Run, client: Client | None, began: float) -> Result:
    """Search the relaxation of the dose-volume limits, with what is left of the run's limits."""
    spec, monitor, settled = run.spec, run.monitor, result.set_up.dose_volume
    assert settled
    if (relaxed := relaxed_run(spec, result)) is None or monitor.clock.expired:
        return result
    _log(monitor, "Searching the relaxation, for a bound on every plan")
    if (seconds := spec.limits.seconds) is not None:
        left = max(seconds - (monitor.clock.elapsed - began), math.ulp(1.0))
        relaxed = replace(relaxed, limits=replace(relaxed.limits, seconds=left))
    with ExitStack() as stack:
        folder = None
        if run.folder and spec.proof:
            held = spec.problem.case_path or run.folder.path / STORED_CASE
            relaxed = replace(relaxed, problem=with_files(relaxed.problem, held.resolve()))
            path = run.folder.path / RELAXATION_FOLDER
            folder = stack.enter_context(closing(RunFolder(path, force=True)))
        found = carry_out(relaxed, Catalog(relaxed.strategy), folder, client)
    bounds = [each for each in (settled.relaxation_bound, found.bound) if each is not None]
    if folder and found.status is Status.OPTIMAL and found.bound is not None:
        bounds = [found.bound]  # the set-up's may be a little higher, but has no proof
    costs = [each for each in (settled.relaxation_objective, found.objective) if each is not None]
    best = max(bounds, default=None), min(costs, default=None)
    settled = replace(settled, relaxation_bound=best[0], relaxation_objective=best[1])
    if found.status is not Status.OPTIMAL:
        why = found.error or found.status.replace("_", " ")
        note = f"The search of the relaxation ended early ({why}), so the second bound is weaker."
        result = replace(result, notes=(*result.notes, note))
        _log(monitor, note, is_note=True)
    set_up = replace(result.set_up, dose_volume=settled)
    return replace(result, set_up=set_up, seconds=monitor.clock.elapsed)


def _log(monitor: Monitor, text: str, is_note: bool = False) -> None:
    """To the log alone, since the trace and the other observers have seen the search end."""
    for observer in monitor.observers:
        if isinstance(observer, Log):
            observer(Phase(monitor.clock.elapsed, text, is_note))


def _header(spec: RunSpec, rows: Sequence[Row] = (), restrictions: Iterable[str] = ()) -> Header:
    """With all that a killed run's trace needs to name its branches and to qualify its bound."""
    case = spec.problem.case
    metadata = {
        "restrictions": sorted(restrictions),
        "sbrt": spec.problem.sbrt is not None,
        "gap": float(spec.limits.gap),
        "top": int(spec.strategy.top),
    }
    angles = case.beam_gantry.tolist() if is_coplanar(case) else None
    return Header(case.beam_count, rows, metadata, angles)


@contextmanager
def _proof_of(run: Run) -> Iterator[None]:
    """Write the proof of the search in the block, if one is wanted."""
    if not (run.folder and run.spec.proof):
        yield
        return
    with run.folder.proving() as proof:
        proof.begin(run.spec.problem, run.prepared, run.state.cuts.cuts)
    run.monitor.add(proof)
    yield
    with run.folder.proving():
        proof.end([solution.x for solution in run.state.incumbents.solutions])


def _never_begun(
    spec: RunSpec,
    monitor: Monitor,
    folder: RunFolder | None,
    status: Status,
    error: str | None = None,
) -> Result:
    """The result of a run that was stopped in its set-up."""
    if folder and error and folder.is_anothers:
        monitor.note(f"Nothing was searched, so {folder.path} keeps its earlier run.")
    elif folder:
        folder.open(spec, _header(spec))
    monitor.emit(Finished(monitor.clock.elapsed, status, None, None, None, error))
    return empty_result(spec, monitor, status, error)


def with_checked_start(spec: RunSpec) -> RunSpec:
    """With the start's beams as numbers. Raises InputError unless they fit an Nmax."""
    allowed = beams_allowed(spec.problem)
    if len(start := beams_in(spec.problem.case, spec.strategy.start, "start")) > allowed:
        raise InputError(f"start names {len(start)} beams, but max_beams is {allowed}")
    if not any(isinstance(beam, str) for beam in spec.strategy.start):
        return spec
    return replace(spec, strategy=replace(spec.strategy, start=start))
