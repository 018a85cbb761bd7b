"""Write the mixed-integer program, with its cuts and eliminations, as an MPS or LP file."""

import argparse
from pathlib import Path

from beamtree.building.catalog import Catalog
from beamtree.commands import options
from beamtree.running import set_up
from beamtree.running.run import Run
from bnb.io.text import escaped
from bnb.limits import Limits
from cases.errors import InputError
from models.formulation.export import check_suffix, write_mip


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
    prepared = Run(options.problem_from(args), strategy, Limits(), ())
    set_up.make_pool(prepared)
    assembly = set_up.assemble(prepared, Catalog(strategy))
    problem = prepared.searched
    eliminated = set_up.eliminate(prepared) if problem.elimination_mode == "restrict" else []
    model = assembly.model_without_cuts  # the file names them one by one
    cuts = [*assembly.neighbor_cuts, *assembly.up_front]
    rows, columns = write_mip(args.out, problem.case, model, assembly.space(eliminated).fixed, cuts)
    print(escaped(f"Wrote {rows:,} rows and {columns:,} columns to {args.out}."))
    if prepared.restrictions:
        print(escaped(f"The model is restricted by {', '.join(sorted(prepared.restrictions))}."))
    return 0
