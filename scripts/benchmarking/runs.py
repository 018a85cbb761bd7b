"""The runs of each solver on each work: measured, and kept in a file."""

import io
import json
import os
import platform
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache, cached_property
from importlib import metadata, util
from pathlib import Path

from optima import find_plan

import beamtree
from beamtree.cases.errors import InputError
from beamtree.cases.files import atomic_write, check_format, reading
from beamtree.cases.prescription_data import prescription_to_dict
from beamtree.version import SOURCE_DIGEST
from benchmarking.works import BEAMTREE, DOSE_TG119, HIGHS, ON_TG119, PHANTOM_180, RELEASE, SCIP

FORMAT = 3
RELEASE_COMMIT = "3937fe4"
ROOT = Path(__file__).resolve().parents[2]

_PEER_PACKAGES = {SCIP: "pyscipopt", HIGHS: "highspy"}
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_OVERRUN = 300  # seconds beyond its limit, loading included, after which a process is ended
_REPEAT_WITHIN = 6  # seconds: a work that has taken longer than this is not run again


class NotMeasuredError(Exception):
    """Says why not."""


class FailedError(Exception):
    """A process has crashed or hung. It is not recorded, so the next benchmark tries again."""


class Runs:
    """A kept run stands until its solver's version or the machine changes, or `again` is set."""

    def __init__(self, folder, data, release=None, cap=900.0, repeats=3, again=False):
        self.folder, self.data = folder.resolve(), data
        self._release, self._cap, self._repeats, self._again = release, cap, repeats, again
        self.kept = _read(self.folder / "figures.json")  # by work, then by solver
        self._new, self._warm = set(), set()

    def kept_run(self, work, solver):
        return self.kept.get(work.name, {}).get(solver)

    def is_current(self, run, solver):
        return (run["version"], run["machine"]) == (_version(solver), _machine())

    def measure(self, work, solver):
        """Unless a run of it stands. May raise NoDataError, NotMeasuredError or FailedError."""
        run, is_new = self.kept_run(work, solver), (work.name, solver) in self._new
        is_cut_short = run and run["status"] == "time_limit" and run["limit"] < self._cap
        if is_new or (run and self.is_current(run, solver) and not (is_cut_short or self._again)):
            return
        run = self._median_run(work, solver)
        self._new.add((work.name, solver))
        self.kept.setdefault(work.name, {})[solver] = run
        self.folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(self.folder / "figures.json") as file:
            file.write(json.dumps({"format": FORMAT, "runs": self.kept}, indent=1).encode())

    def _median_run(self, work, solver):
        plan = None if work.is_first_solve else str(self._plan_file(work.case))
        if _version(solver) is None:
            raise NotMeasuredError(f"{_PEER_PACKAGES[solver]} is not installed")
        source = self._release_folder if solver == RELEASE else ROOT
        peer = solver if solver in _PEER_PACKAGES else None
        request = asdict(work) | {"plan": plan, "peer": peer, "seconds": self._cap}
        if plan and not peer and source not in self._warm:  # compiling would add to peak memory
            _one_run(request | {"plan": None}, source)
            self._warm.add(source)
        print(f"{work.name}, {solver}: ", end="", file=sys.stderr, flush=True)
        runs, deadline = [], time.perf_counter() + _REPEAT_WITHIN
        while not runs or (len(runs) < self._repeats and time.perf_counter() < deadline):
            runs.append(_one_run(request, source) if plan else _first_solve(source))
        run = sorted(runs, key=lambda run: run["seconds"])[(len(runs) - 1) // 2]
        print(f"{run['status']} in {run['seconds']:.2f} s", file=sys.stderr)
        facts = {"limit": self._cap, "version": _version(solver), "machine": _machine()}
        return run | facts | {"date": f"{datetime.now(UTC):%Y-%m-%d}"}

    def _plan_file(self, name):
        """The release has no library, so an instance is written out as a case and a plan file."""
        if name in ON_TG119:
            case, keys = self._tg119_case(), {"structures": ON_TG119[name]}
        elif problem := _generated(name):
            case = self.folder / "instances" / f"{name}.npz"
            case.parent.mkdir(parents=True, exist_ok=True)
            beamtree.write_case(problem.case, case)
            keys = prescription_to_dict(problem.prescription)
        else:
            return find_plan(name, self.data)
        plan, keys = case.with_name(f"{name}.toml"), {"case": case.name, **keys}
        plan.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in keys.items()))
        return plan

    def _tg119_case(self):
        if not (case := self.folder / "tg119" / "tg119.npz").exists():
            if not util.find_spec("pyRadPlan"):
                raise NotMeasuredError("its dose needs pip install '.[dose]'")
            case.parent.mkdir(parents=True, exist_ok=True)
            _python(["-m", "beamtree", *DOSE_TG119, "--out", case, "--force"], ROOT, self._cap)
        return case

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


def _generated(name):
    if name == PHANTOM_180:
        return beamtree.phantom_problem(gantry=range(0, 360, 2))
    is_instance = name in {each["name"] for each in beamtree.instances()}
    return beamtree.instance(name) if is_instance else None


def _one_run(request, source):
    text = json.dumps(request | {"source": str(source)})
    script = Path(__file__).resolve().with_name("one_run.py")
    run = json.loads(_python([script], source, request["seconds"], text).stdout.splitlines()[-1])
    if run.get("status") in ("error", "interrupted"):
        raise FailedError(f"the run ended as {run['status']}")
    return run


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value)


def _first_solve(source):
    with tempfile.TemporaryDirectory() as empty:
        started, command = time.perf_counter(), ["-m", "beamtree", "solve", "--json", "--quiet"]
        result = json.loads(_python(command, source, 600, NUMBA_CACHE_DIR=empty).stdout)
        seconds = time.perf_counter() - started
    return {"seconds": seconds, **{key: result[key] for key in ("status", "objective", "bound")}}


def _python(arguments, source, seconds, text="", **variables):
    """Run Python with the beamtree that is in the folder `source`."""
    path = os.pathsep.join(map(str, (source, ROOT / "scripts")))
    try:
        done = subprocess.run(
            [sys.executable, *arguments],
            input=text,
            capture_output=True,
            text=True,
            cwd=source,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": path, **variables},
            timeout=seconds + _OVERRUN,
        )
    except subprocess.TimeoutExpired:
        raise FailedError(f"no answer {_OVERRUN} s after the time limit") from None
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        raise FailedError(" ".join([f"exit {done.returncode}", *done.stderr.splitlines()[-1:]]))
    return done


def _read(path):
    if not path.exists():
        return {}
    with reading(path) as file:
        try:
            store = json.load(file)
            check_format(store["format"], FORMAT)
            if store["format"] < FORMAT:
                raise InputError("it holds the figures of an earlier benchmark; give another --out")
            return {work: dict(runs) for work, runs in store["runs"].items()}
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
