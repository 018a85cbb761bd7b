"""Measure the exact root gap that each family of cuts closes, alone and together.

Exits with 1 if a family that is declared valid lifts the bound past the optimum.
"""

import argparse

from beamtree.commands import options
from beamtree.commands.output import print_export
from beamtree.cuts.families import SEPARATORS
from beamtree.log.terminal import Terminal
from beamtree.studies.root_gap import ROUNDS, root_gaps


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cuts", "--cut", action="append", metavar="NAMES", help="families to add up front")
    add(
        "--separators",
        "--separator",
        action="append",
        metavar="NAMES",
        help="families to separate (default: the built-ins)",
    )
    options.add_plugin_argument(parser)
    add(
        "--root-rounds",
        type=int,
        default=ROUNDS,
        metavar="N",
        help="at most (default: %(default)s)",
    )
    add("--no-tighten", dest="tighten", action="store_false", help="start from linking by M")
    add("--optimum", type=float, metavar="VALUE", help="if it is known; else it is solved for")
    add("--time-limit", dest="seconds", type=float, help="for that search, and for each root")
    add("--format", choices=("csv", "markdown", "latex"), help="default: for the terminal")
    options.add_problem_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if not (args.cuts or args.separators):
        args.separators = list(SEPARATORS)
    strategy = options.strategy_from(args)
    gaps = root_gaps(
        options.problem_from(args),
        strategy,
        rounds=args.root_rounds,
        optimum=args.optimum,
        seconds=options.limits_from(args).seconds,
    )
    if args.format:
        print_export(getattr(gaps.table, args.format)())
    else:
        gaps.table.show(Terminal())
    return 1 if any(family.is_wrong for family in gaps.families) else 0
