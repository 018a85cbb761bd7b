"""The runs of each solver on each work: measured when first asked for, and kept in a file."""

import io
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path

from optima import find_plan

from beamtree.cases.errors import InputError
from beamtree.cases.files import atomic_write, check_format, reading
from beamtree.version import SOURCE_DIGEST
from benchmarking.works import WORKS

FORMAT = 2
RELEASE_COMMIT = "b4f78c6"
SOLVERS = BEAMTREE, RELEASE, SCIP, HIGHS = "beamtree", "release", "scip", "highs"
ROOT = Path(__file__).resolve().parents[2]

_PEER_PACKAGES = {SCIP: "pyscipopt", HIGHS: "highspy"}
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_OVERRUN = 300  # seconds beyond its limit, loading included, after which a process is ended
_REPEAT_WITHIN = 20  # seconds: a work that has taken longer than this is not run again


class NotMeasuredError(Exception):
    """Says why not."""


class FailedError(Exception):
    """A process has crashed or hung. It is not recorded, so the next benchmark tries again."""


class Runs:
    """A kept run stands until its solver's version or the machine changes, or `again` is set."""

    def __init__(self, folder, data, solvers, release=None, cap=900.0, repeats=3, again=False):
        self.folder, self.data, self.solvers = folder.resolve(), data, solvers
        self._release, self._cap, self._repeats, self._again = release, cap, repeats, again
        self.kept = _read(self.folder / "figures.json")  # by work, then by solver
        self._new, self._failed, self._warm = set(), {}, set()

    def __call__(self, work, solver=BEAMTREE, cap=None):
        """The median run. `cap` is the time beyond which the caller needs no answer."""
        seconds = WORKS[work].seconds or min(cap or self._cap, self._cap)
        run = self.kept.get(work, {}).get(solver)
        if (work, solver) in self._failed:
            raise self._failed[work, solver]
        if solver not in self.solvers or (work, solver) in self._new:
            if run is None:
                raise NotMeasuredError(f"no run of {solver} on {work}")
            return run
        is_cut_short = run and run["status"] == "time_limit" and run["limit"] < seconds
        if run and self.is_current(run, solver) and not (is_cut_short or self._again):
            return run
        try:
            run = self._median_run(work, solver, seconds)
        except FailedError as error:
            self._failed[work, solver] = error
            raise
        self._new.add((work, solver))
        self.kept.setdefault(work, {})[solver] = run
        self.folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(self.folder / "figures.json") as file:
            file.write(json.dumps({"format": FORMAT, "runs": self.kept}, indent=1).encode())
        return run

    def is_current(self, run, solver):
        return (run["version"], run["machine"]) == (_version(solver), _machine())

    def refusal(self, plan_text):
        """What `beamtree solve` prints for this plan file, or for none; and what it imports."""
        with tempfile.TemporaryDirectory() as folder:
            plan = Path(folder, "plan.toml")
            if plan_text is not None:
                plan.write_text(plan_text)
            command = ["-X", "importtime", "-m", "beamtree", "solve", plan, "--max-beams", "5"]
            lines = _python(command, ROOT, 60, exits=(2,)).stderr.splitlines()
        imports = [line for line in lines if line.startswith("import time:")]
        message = " ".join(line for line in lines if line not in imports)
        return message, {line.rpartition("|")[2].strip() for line in imports}

    def _median_run(self, name, solver, seconds):
        work = WORKS[name]
        plan = work.instance.case and str(find_plan(work.instance.case, self.data))
        if _version(solver) is None:
            raise NotMeasuredError(f"{_PEER_PACKAGES[solver]} is not installed")
        source = self._release_folder if solver == RELEASE else ROOT
        peer = solver if solver in _PEER_PACKAGES else None
        request = asdict(work) | {"plan": plan, "peer": peer, "seconds": seconds}
        if not peer and source not in self._warm:  # compiling would count towards peak memory
            _one_run(request | {"instance": None, "seconds": 600}, source)
            self._warm.add(source)
        print(f"{name}, {solver}: ", end="", file=sys.stderr, flush=True)
        runs, deadline = [], time.perf_counter() + _REPEAT_WITHIN
        while not runs or (len(runs) < self._repeats and time.perf_counter() < deadline):
            runs.append((_whole_command if work.is_command else _one_run)(request, source))
        runs.sort(key=lambda run: run["seconds"])
        run = runs[(len(runs) - 1) // 2]
        print(f"{run['status']} in {run['seconds']:.2f} s", file=sys.stderr)
        return run | {
            "all_seconds": [each["seconds"] for each in runs],
            "limit": seconds,
            "version": _version(solver),
            "machine": _machine(),
            "date": f"{datetime.now(UTC):%Y-%m-%d}",
        }

    @cached_property
    def _release_folder(self):
        if self._release:
            return self._release.resolve()
        if not (folder := self.folder / RELEASE_COMMIT).exists():
            try:
                command = ["git", "archive", RELEASE_COMMIT]
                archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
            except (OSError, subprocess.CalledProcessError):
                message = f"git cannot give {RELEASE_COMMIT}; give its folder with --release"
                raise NotMeasuredError(message) from None
            shutil.rmtree(draft := folder.with_suffix(".part"), ignore_errors=True)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(draft, filter="data")
            draft.rename(folder)
        return folder


def _one_run(request, source):
    text = json.dumps(request | {"source": str(source)})
    script = Path(__file__).resolve().with_name("one_run.py")
    run = json.loads(_python([script], source, request["seconds"], text).stdout.splitlines()[-1])
    if run.get("status") in ("error", "interrupted"):
        raise FailedError(f"the run ended as {run['status']}")
    return run


def _whole_command(request, source):
    command = ["-m", "beamtree", "solve", request["plan"], "--json", "--quiet", "--workers", "1"]
    command += ["--max-beams", str(request["instance"]["settings"]["max_beams"])]
    wall, cpu = time.perf_counter(), _cpu_of_children()
    output = _python(command, source, request["seconds"]).stdout
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": _cpu_of_children() - cpu}
    return times | {key: json.loads(output)[key] for key in ("status", "objective", "bound")}


def _python(arguments, source, seconds, text="", exits=(0,)):
    """Run Python with the beamtree that is in the folder `source`."""
    path = os.pathsep.join(map(str, (source, ROOT / "scripts")))
    try:
        done = subprocess.run(
            [sys.executable, *arguments],
            input=text,
            capture_output=True,
            text=True,
            cwd=source,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": path},
            timeout=seconds + _OVERRUN,
        )
    except subprocess.TimeoutExpired:
        raise FailedError(f"no answer {_OVERRUN} s after the time limit") from None
    if done.returncode not in exits:
        print(done.stderr, file=sys.stderr)
        raise FailedError(" ".join([f"exit {done.returncode}", *done.stderr.splitlines()[-1:]]))
    return done


def _cpu_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _read(path):
    if not path.exists():
        return {}
    with reading(path) as file:
        try:
            store = json.load(file)
            check_format(store["format"], FORMAT)
            if store["format"] < FORMAT:
                raise InputError("it holds the figures of an earlier benchmark; give another --out")
            return {work: dict(runs) for work, runs in store["runs"].items() if work in WORKS}
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError):
            raise InputError("it holds no benchmark figures") from None


@cache
def _version(solver):
    """For this checkout, a hash of its source. None for a peer that is not installed."""
    if solver == RELEASE:
        return RELEASE_COMMIT
    if solver == BEAMTREE:
        return SOURCE_DIGEST[:8]
    try:
        return f"{_PEER_PACKAGES[solver]} {metadata.version(_PEER_PACKAGES[solver])}"
    except metadata.PackageNotFoundError:
        return None


@cache
def _machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(names, platform.processor() or platform.machine())
    return f"{processor}, {platform.system()}, Python {platform.python_version()}"
