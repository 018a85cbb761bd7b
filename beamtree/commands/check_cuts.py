"""Try to refute a family of cuts with a feasible plan. Exits with 1 if it finds one."""

import argparse

from beamtree.analysis.cut_check import check_cuts
from beamtree.commands.options import add_plugin_argument, add_problem_arguments, problem_from
from beamtree.strategy import Strategy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--separator", metavar="NAME", help="a family that is separated in rounds")
    add("--cuts", metavar="NAME", help="a family that is added up front, or neighbor, or linking")
    add_plugin_argument(parser)
    add = parser.add_argument
    add(
        "--nodes",
        type=int,
        default=10,
        metavar="N",
        help="of the search that collects a separator's cuts (default: %(default)s)",
    )
    add(
        "--time-limit",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="for the whole check (default: %(default)g)",
    )
    add("--cutoff", type=float, metavar="VALUE", help="count only the plans that cost less")
    add_problem_arguments(parser)


def run(args: argparse.Namespace) -> int:
    up_front = args.separator is None
    check = check_cuts(
        problem_from(args),
        args.cuts if up_front else args.separator,
        up_front=up_front,
        strategy=Strategy(plugin_files=args.plugin or ()),
        nodes=args.nodes,
        seconds=args.time_limit,
        cutoff=args.cutoff,
    )
    print(check)
    return 1 if check.counterexample else 0
