"""Measure what a second core is worth, by threads and by Dask, and print it as Markdown.

python scripts/scaling.py prostate.toml --max-beams 5
"""

import argparse
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

from distributed import Client, LocalCluster

import beamtree
from beamtree.models.kernels import load_kernels

ONE, THREADS, DASK, PAIR = "one worker", "two workers", "Dask, two workers", "two runs side by side"
_LOOPBACK = "127.0.0.1"


def timed(args, workers=1, address=None, barrier=None):
    """Seconds from the loaded case to the proof, with the nodes and the objective."""
    problem = beamtree.load_problem(args.plan, args.max_beams)
    load_kernels()
    if barrier:
        barrier.wait()
    result = beamtree.solve(problem, beamtree.Strategy(workers=workers), client=address)
    if result.status != "optimal":
        sys.exit(f"{args.plan} ended as {result.status}: {result.error or 'there is no optimum'}")
    return result.seconds, result.nodes, result.objective


def measure(args):
    """The ways take turns, so that a drift in the machine's speed meets them all."""
    runs = {way: [] for way in (ONE, THREADS, DASK, PAIR)}
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        address = start_cluster(stack)
        pool = stack.enter_context(ProcessPoolExecutor(2, context))
        barrier = stack.enter_context(context.Manager()).Barrier(2)
        for _ in range(args.repeats):
            runs[ONE].append(timed(args))
            runs[THREADS].append(timed(args, workers=2))
            runs[DASK].append(timed(args, address=address))
            pair = [pool.submit(timed, args, barrier=barrier) for _ in range(2)]
            runs[PAIR] += [future.result() for future in pair]
    return runs


def start_cluster(stack):
    """Its workers have loaded the solver, as this process has before its clock starts."""
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
    )
    with Client(stack.enter_context(cluster)) as client:
        client.run(load_solver)
    return cluster.scheduler_address


def load_solver():
    import_module("beamtree.cluster.worker_plugin")
    load_kernels()


def markdown(args, runs):
    seconds = {way: statistics.median(run[0] for run in own) for way, own in runs.items()}
    ratios = {way: seconds[ONE] / own for way, own in seconds.items()}
    ratios[PAIR] *= 2
    lines = [
        f"{args.plan.name}, the median of {args.repeats}. Two runs side by side show what the "
        "machine's second core can give at best.",
        "",
        "| way | seconds | range | nodes | objective | speed-up |",
        "|---" * 6 + "|",
    ]
    for way, own in runs.items():
        times, nodes, objectives = zip(*own, strict=True)
        lines.append(
            f"| {way} | {seconds[way]:.2f} | {min(times):.2f} to {max(times):.2f} "
            f"| {statistics.median_low(nodes):,} | {max(objectives):.6g} | {ratios[way]:.2f} |"
        )
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plan", type=Path)
    parser.add_argument("--max-beams", type=int)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print(markdown(args, measure(args)))


if __name__ == "__main__":
    main()
