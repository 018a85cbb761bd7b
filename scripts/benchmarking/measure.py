"""Single measurements. Each has a new process, which alone imports the solvers."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import sysconfig
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

from optima import read_optima

from benchmarking.works import PEERS


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(work, solver, folder, cap):
    """One run on one thread, timed from the loaded case to the proof or the cap."""
    problem = _load(work, folder)
    record = (_run_peer if solver in PEERS else _run_product)(problem, solver, cap)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return record | {"bytes": peak * (1 if sys.platform == "darwin" else 1024)}


def table_optimum(work, folder):
    """The optimum that optima.csv gives, if it has this work."""
    if work.case is None or work.prescription:
        return None
    rows = (row for row in read_optima(folder) if row.case == work.case)
    return next((row.objective for row in rows if row.settings == work.settings), None)


def sgemm_rate(size=2048):
    """This machine's best FLOP/s on a large float32 product."""
    import numpy as np

    square = np.random.default_rng(0).random((size, size), np.float32)
    return 2 * size**3 / min(_timed(np.matmul, square, square)[1] for _ in range(5))


def start_up(folder):
    """Seconds with an empty cache of compiled kernels, and with a filled one."""
    command = [Path(sysconfig.get_path("scripts"), "beamtree"), "solve", "--json", "--quiet"]
    command += [folder / "liver-small.toml", "--max-beams", "5", "--workers", "1"]
    load = [sys.executable, "-c", "import beamtree.api, models.start_up as s; s.load_kernels()"]
    seconds = {}
    for name, arguments in ("imports and kernels", load), ("whole command", command):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            first, cached = (
                _timed(subprocess.check_output, arguments, env=environment) for _ in range(2)
            )
        seconds[name] = {"first": first[1], "cached": cached[1]}
    if (status := json.loads(cached[0])["status"]) != "optimal":
        raise RuntimeError(f"beamtree solve ended with the status {status}")
    return seconds


def _load(work, folder):
    import beamtree

    if work.case is None:
        return beamtree.phantom_problem(**work.settings)
    problem = beamtree.load_problem(folder / f"{work.case}.toml", **work.settings)
    if problem.sbrt is not None:
        from beamtree.sbrt import choose_pool
        from bnb.limits import Clock

        pool = choose_pool(problem, Clock())
        problem = beamtree.Problem(pool.case, pool.prescription, problem.max_beams)
    return replace(problem, prescription=replace(problem.prescription, **work.prescription))


def _run_peer(problem, solver, cap):
    import textbook

    model = textbook.textbook_mip(problem.case, problem.prescription, problem.max_beams)
    solve = {"highs": textbook.solve_with_highs, "scip": textbook.solve_with_scip}[solver]
    return asdict(solve(model, seconds=cap))


def _run_product(problem, solver, cap):
    import beamtree
    from models.bounders import load_kernels

    load_kernels()
    strategy = beamtree.Strategy(workers=1, bounding="lp" if solver == "lp" else "auto")
    arguments = (
        (beamtree.solve, problem, strategy) if problem.max_beams else (beamtree.ideal, problem)
    )
    result, seconds = _timed(*arguments, beamtree.Limits(seconds=cap))
    return {
        "status": str(result.status),
        "objective": result.objective,
        "bound": result.bound,
        "nodes": result.nodes,
        "seconds": seconds,
        "product_seconds": result.statistics.seconds.get("products"),
        "product_flops": result.statistics.product_flops,
    }


def _timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start
