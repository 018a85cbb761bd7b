"""Choose the best beams for a plan file, an instance or the built-in phantom, and prove it.

Exits with 0 if there is a plan, 1 if there is none, and 2 for bad input or a failed plug-in.
"""

import argparse
from contextlib import nullcontext
from pathlib import Path

from beamtree import launch
from beamtree.cases.errors import InputError, naming
from beamtree.commands import options, output
from beamtree.problem import beams_allowed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    options.add_strategy_arguments(parser)
    options.add_limit_arguments(parser)
    options.add_long_run_arguments(parser)
    group = parser.add_argument_group("output")
    output.add_output_arguments(group)
    add = group.add_argument
    add("--out", type=Path, metavar="DIR", help="write the result, the trace and checkpoints")
    add("--proof", action="store_true", help="write a proof into DIR, for `beamtree verify`")
    add("--force", action="store_true", help="replace an earlier run in DIR")
    add(
        "--debug-solution",
        type=Path,
        metavar="DIR",
        help="name the first cut, fixing or pruning that loses this earlier run's plan",
    )


def run(args: argparse.Namespace) -> int:
    strategy, limits = options.strategy_from(args), options.limits_from(args)
    if args.checkpoint_every is not None and args.out is None:
        raise InputError("--checkpoint-every needs a folder for the checkpoints: give --out")
    if args.proof and args.out is None:
        raise InputError("--proof needs a folder for the proof: give --out")
    problem = options.problem_from(args)
    with naming(args.plan) if args.plan else nullcontext():
        beams_allowed(problem)
    launch.imports_begin()  # only now, so that bad input is refused without waiting for the solver
    from beamtree.log.summary import verdict
    from beamtree.running.solve import solve
    from beamtree.store.result_file import result_to_json

    launch.imports_done()
    with output.stdout_reserved(args):
        result = solve(
            problem,
            strategy,
            limits,
            out=args.out,
            force=args.force,
            log=not args.quiet,
            debug_solution=args.debug_solution,
            proof=args.proof,
            **options.long_run_from(args),
        )
    return output.finish(args, result, result_to_json(result), verdict(result))
