"""Time `evaluate_sets` against `evaluate` on random beam sets, and compare their answers."""

import argparse
import time

import numpy as np

import beamtree


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", help="instances, or plan files at 5 beams")
    parser.add_argument("--sets", type=int, default=200)
    args = parser.parse_args()
    for name in args.problems:
        is_file = name.endswith(".toml")
        problem = beamtree.load_problem(name, 5) if is_file else beamtree.instance(name)
        print(f"{name}: {measure(problem, args.sets)}", flush=True)


def measure(problem, count):
    rng, beams = np.random.default_rng(0), np.arange(1, problem.case.beam_count + 1)
    sets = [rng.choice(beams, problem.max_beams, replace=False) for _ in range(count)]
    beamtree.evaluate(problem, sets[0])  # loads the kernels
    began = time.process_time()
    plans = [beamtree.evaluate(problem, each) for each in sets]
    between = time.process_time()
    found = beamtree.evaluate_sets(problem, sets)
    slow, quick = 1000 * np.diff([began, between, time.process_time()]) / count
    has_plan = np.array([plan.feasible for plan in plans])
    if not np.array_equal(has_plan, np.isfinite(found)):
        raise SystemExit("the two disagree on which sets have a plan")
    errors = (found / [plan.objective for plan in plans] - 1)[has_plan]
    return (
        f"{slow:.0f} against {quick:.1f} CPU ms a set, {slow / quick:.1f} times as fast; "
        f"errors from {errors.min():.0e} to {errors.max():.0e}; {np.sum(~has_plan)} with no plan"
    )


if __name__ == "__main__":
    main()
