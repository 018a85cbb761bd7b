"""Print a Markdown table of what each valid family does to the search, as M loosens."""

import argparse
from dataclasses import replace
from pathlib import Path

from optima import CASES

import beamtree

VARIANTS = {
    "none: linking by M": {"tighten": False},
    "tightened linking": {},
    "+ beam dose, up front": {"cuts": ["beam-dose"]},
    "+ beam dose, separated": {"separators": ["beam-dose"]},
    "+ target cover": {"separators": ["target-cover"]},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("plan", nargs="?", type=Path, default=CASES / "liver-small.toml", metavar="PLAN.toml")
    add("--max-beams", type=int, default=5)
    add("--max-intensity", type=float, nargs="+", default=[35, 100, 1000], metavar="M")
    add("--time-limit", type=float, default=120, metavar="SECONDS", help="for each run")
    add("--node-rounds", type=int, default=1, help="0 separates at the root alone")
    add("--bounding", choices=("auto", "ascent", "lp"), default="auto")
    arguments = parser.parse_args()
    try:
        print_table(arguments)
    except ValueError as error:
        parser.error(str(error))


def print_table(arguments):
    base = beamtree.load_problem(arguments.plan, arguments.max_beams)
    limits = beamtree.Limits(seconds=arguments.time_limit)
    print("| M | family | root LP bound | nodes | seconds | objective | outcome |")
    print("|--:|---|--:|--:|--:|--:|---|")
    for most in arguments.max_intensity:
        problem = replace(base, prescription=replace(base.prescription, max_intensity=most))
        for label, settings in VARIANTS.items():
            strategy = beamtree.Strategy(
                bounding=arguments.bounding,
                node_rounds=arguments.node_rounds,
                workers=1,
                **settings,
            )
            print(f"| {most:g} | {label} | {' | '.join(measure(problem, strategy, limits))} |")


def measure(problem, strategy, limits):
    # Ascent stops short of the LP's value, by more than some families add to it.
    exact = replace(strategy, bounding="lp", heuristics=())
    root = uninterrupted(problem, exact, replace(limits, nodes=1)).statistics.root_bound
    result = uninterrupted(problem, strategy, limits)
    outcome = str(result.status)
    if result.status is beamtree.Status.TIME_LIMIT and result.gap is not None:
        outcome = f"{result.gap:.1%} gap"
    nodes, seconds = f"{result.nodes:,}", f"{result.seconds:.1f}"
    return figure(root), nodes, seconds, figure(result.objective), outcome


def uninterrupted(problem, strategy, limits):
    result = beamtree.solve(problem, strategy, limits)
    if result.status is beamtree.Status.INTERRUPTED:
        raise SystemExit("interrupted")
    return result


def figure(value):
    return "none" if value is None else f"{value:.4f}"


if __name__ == "__main__":
    main()
