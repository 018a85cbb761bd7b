"""Runs what a study's folder lacks."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from beamtree.cases.case_file import write_case
from beamtree.cases.errors import InputError
from beamtree.cases.files import PathLike
from beamtree.cluster.connection import Client, connected
from beamtree.log.terminal import Terminal
from beamtree.problem import with_files
from beamtree.running.interrupts import Interrupts, catching_interrupts
from beamtree.store.lock import locked
from beamtree.store.result_file import RESULT_FILE
from beamtree.studies import records
from beamtree.studies.jobs import StudyRun
from beamtree.studies.on_cluster import cluster_runs
from beamtree.studies.one_run import check_plugins_unchanged, failure, make_run
from beamtree.studies.progress import print_study, progress
from beamtree.studies.records import RunRecord, run_folder
from beamtree.studies.study import Study, is_study, load_study
from beamtree.studies.study_file import read_study


def run_study(
    path: PathLike,
    out: PathLike,
    *,
    force: bool = False,
    log: bool = False,
    client: Client | str | None = None,
) -> Study:
    """Make the runs of a study file that the folder `out` lacks, or with `force` all of them.

    `client` is a Dask Client or a scheduler's address. `log` prints progress and the tables.
    Ctrl-C and SIGTERM end it early, with a Study whose rows say so.
    """
    name, jobs = read_study(path)
    study = run_jobs(name, jobs, Path(out), client, force, log)
    if log:
        print_study(study)
    return study


def run_jobs(
    name: str, jobs: Sequence[StudyRun], out: Path, scheduler: Client | None, force: bool, log: bool
) -> Study:
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        stack.enter_context(_taking(out))
        interrupts = stack.enter_context(catching_interrupts())
        jobs = jobs if force else _as_begun(jobs, out, log)
        records.write_index(out, name, [job.entry for job in jobs])
        distinct = list({job.entry.key: job for job in jobs}.values())
        due = [_prepared(job, out) for job in distinct if force or not _is_finished(job, out)]
        runs = (
            _local_runs(due, out, interrupts)
            if client is None
            else cluster_runs(client, due, out, interrupts)
        )
        with progress([job.entry for job in jobs], len(due), len(distinct), log) as advance:
            for job, outcome in runs:
                records.write_outcome(run_folder(out, job.entry.key), outcome)
                advance(replace(job.entry, outcome=outcome))
        study = load_study(out)
        study.table.save(out, "table")
        study.summary_table.save(out, "summary")
    return study


def _as_begun(jobs: Sequence[StudyRun], out: Path, log: bool) -> Sequence[StudyRun]:
    """A study keeps the defaults that it began with, so that its runs stay done and comparable."""
    earlier = [job.with_first_defaults or job for job in jobs]
    own_keys = {job.entry.key for job in earlier} - {job.entry.key for job in jobs}
    if not is_study(out) or own_keys.isdisjoint(each.key for each in records.read_index(out)[1]):
        return jobs
    if log:
        Terminal().print(
            "This study began with dose-share branching and no subtrees, and keeps those defaults. "
            "--force makes all runs again with today's."
        )
    return list({(job.request.case_name, job.entry.key): job for job in earlier}.values())


def _local_runs(
    jobs: Sequence[StudyRun], out: Path, interrupts: Interrupts
) -> Iterator[tuple[StudyRun, RunRecord]]:
    for job in jobs:
        if interrupts.requested:
            return
        try:
            check_plugins_unchanged(job)
        except InputError as error:
            yield job, failure(error)
        else:
            yield job, make_run(job.request, run_folder(out, job.entry.key))


def _is_finished(job: StudyRun, out: Path) -> bool:
    outcome = records.read_outcome(run_folder(out, job.entry.key))
    return outcome is not None and outcome.finished


def _prepared(job: StudyRun, out: Path) -> StudyRun:
    """With no old outcome. A case without a file gets one, which all its runs share."""
    (run_folder(out, job.entry.key) / records.OUTCOME_FILE).unlink(missing_ok=True)
    problem = job.request.problem
    if problem.case_path is not None:
        return job
    path = (out / "cases" / f"{job.case_fingerprint[:16]}.npz").resolve()
    if not path.exists():
        write_case(problem.case, path)
    return replace(job, request=replace(job.request, problem=with_files(problem, path)))


@contextmanager
def _taking(out: Path) -> Iterator[None]:
    try:
        if out.is_file():
            raise InputError(f"{out}: it is a file, and a study needs a folder")
        if (out / RESULT_FILE).exists():
            raise InputError(f"{out} holds a single run; give the study a folder of its own")
        with locked(out, "study"):
            if is_study(out):
                records.read_index(out)  # refuses a newer format, and another program's file
            yield
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}") from error
