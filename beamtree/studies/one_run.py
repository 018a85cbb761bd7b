"""Makes one run, here or on a worker, on the same terms as every other."""

import gc
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from beamtree.bnb.limits import Limits, Status
from beamtree.cases.errors import InputError
from beamtree.cases.fingerprint import file_fingerprints
from beamtree.problem import phantom_problem
from beamtree.running.ideal import ideal
from beamtree.running.solve import solve
from beamtree.store.result_file import write_result
from beamtree.strategy import Strategy
from beamtree.studies.jobs import Request, StudyRun
from beamtree.studies.records import RunRecord
from beamtree.studies.root_gap import bound_of, exact_root


def make_run(request: Request, folder: Path) -> RunRecord:
    """Write the result folder. Whatever goes wrong is this run's failure alone."""
    try:
        _warm_up()
        gc.collect()  # or this run would pay for an earlier one's tree
        began = time.process_time()
        if request.ideal:
            result = ideal(request.problem, request.limits)
            write_result(result, folder)
        else:
            problem, strategy, limits = request.problem, request.strategy, request.limits
            result = solve(problem, strategy, limits, out=folder, force=True)
        spent = time.process_time() - began
        return _with_exact_roots(replace(RunRecord.of(result), cpu_seconds=spent), request)
    except Exception as error:
        return failure(error)


def _with_exact_roots(outcome: RunRecord, request: Request) -> RunRecord:
    """Off the run's clock. The ascent's own root bounds are too rough to judge a cut by."""
    strategy = request.strategy
    if request.ideal or not (outcome.finished and (strategy.cuts or strategy.separators)):
        return outcome
    bounds, cutoff = [], None if outcome.restricted else outcome.objective
    for each in replace(strategy, cuts=(), separators=()), strategy:
        root = exact_root(request.problem, each, request.limits.seconds, cutoff)
        if root.status is Status.INTERRUPTED:
            return replace(outcome, status=root.status)
        bounds.append(None if root.status is Status.INFEASIBLE else bound_of(root))
    return replace(outcome, root_lp=bounds[0], root_lp_with_cuts=bounds[1])


def failure(error: BaseException) -> RunRecord:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return RunRecord(Status.ERROR, error=text)


def check_plugins_unchanged(job: StudyRun) -> None:
    """Else a result of the new code would be stored under the old code's key."""
    if file_fingerprints(job.request.files) != job.file_fingerprints:
        raise InputError("a plug-in file or its data changed while the study ran")


@cache
def _warm_up() -> None:
    """Take the imports and first calls of a process on a toy, not on the first run's clock."""
    toy = phantom_problem(
        3,
        voxels=100,
        beamlet_size=30,
        gantry=range(0, 360, 45),
        neighbor_degrees=(50, 1),
        keep_top=7,
    )
    with TemporaryDirectory(prefix="beamtree-") as folder:
        for strategy in Strategy(bounding="ascent", workers=1), Strategy(bounding="lp", workers=1):
            solve(toy, strategy, Limits(nodes=10), out=folder, force=True)
