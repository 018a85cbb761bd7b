"""Go on with a run that was stopped or killed, from the checkpoint in its folder.

The time and node limits count from now, and the earlier ones are over. Exits as `solve` does.
"""

import argparse
from pathlib import Path

from beamtree.commands import options, output
from beamtree.log.summary import verdict
from beamtree.running.resume import resume
from beamtree.store.result_file import result_to_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run's --out")
    parser.add_argument(
        "--case", type=Path, metavar="FILE", help="the run's case or plan file, if it has moved"
    )
    options.add_limit_arguments(parser)
    group = options.add_long_run_arguments(parser)
    group.add_argument("--workers", type=int, metavar="N", help="threads (default: as before)")
    output.add_output_arguments(parser.add_argument_group("output"))


def run(args: argparse.Namespace) -> int:
    with output.stdout_reserved(args):
        result = resume(
            args.folder,
            **options.given_limits(args),
            **options.long_run_from(args),
            workers=args.workers,
            case=args.case,
            log=not args.quiet,
        )
    return output.finish(args, result, result_to_json(result), verdict(result))
