"""Write the mixed-integer program, with its cuts and eliminations, as an MPS or LP file."""

import argparse
from dataclasses import replace
from pathlib import Path

from beamtree.bnb.io.text import escaped
from beamtree.building.catalog import Catalog
from beamtree.building.monitor import Monitor
from beamtree.building.preparation import prepare
from beamtree.cases.errors import InputError
from beamtree.commands import options
from beamtree.models.formulation.export import check_suffix, write_mip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="ending in .mps or .lp")
    add("--force", action="store_true", help="replace the file if it exists")
    add("--cuts", "--cut", action="append", metavar="NAMES", help="families to add up front")
    add(
        "--no-tighten",
        dest="tighten",
        action="store_false",
        help="link each column by M, as the textbook model does",
    )
    options.add_plugin_argument(parser)
    options.add_problem_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_suffix(args.out)
    if args.out.exists() and not args.force:
        raise InputError(f"{args.out} exists; give --force to replace it")
    strategy = options.strategy_from(args)
    problem = options.problem_from(args)
    if problem.elimination_mode == "seed":  # which leaves the model whole
        problem = replace(problem, eliminate=None, keep_top=None)
    prepared = prepare(problem, strategy, Catalog(strategy), Monitor())
    model = prepared.model_without_cuts  # the file names them one by one
    cuts = [*prepared.neighbor_cuts, *prepared.up_front]
    rows, columns = write_mip(args.out, prepared.problem.case, model, prepared.space.fixed, cuts)
    print(escaped(f"Wrote {rows:,} rows and {columns:,} columns to {args.out}."))
    if prepared.restrictions:
        print(escaped(f"The model is restricted by {', '.join(sorted(prepared.restrictions))}."))
    return 0
