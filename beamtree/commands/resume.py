"""Go on with a run that was stopped or killed, from the checkpoint in its folder.

The time and node limits count from now, and the earlier ones are over. Exits as `solve` does.
"""

import argparse
from pathlib import Path

from beamtree.cases.case_file import write_case
from beamtree.commands import options, output
from beamtree.commands.case_argument import add_run_case_arguments, instance_case
from beamtree.log.summary import verdict
from beamtree.running.resume import resume
from beamtree.store.result_file import result_to_json
from beamtree.store.settings import STORED_CASE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run's --out")
    add_run_case_arguments(parser)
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
            case=args.case if args.instance is None else _instance_file(args.instance, args.folder),
            log=not args.quiet,
        )
    return output.finish(args, result, result_to_json(result), verdict(result))


def _instance_file(name: str, folder: Path) -> Path | None:
    """None if the run has its own copy of the case. Else one is made, for later commands too."""
    case = instance_case(name, folder)
    if (folder / STORED_CASE).is_file() or not folder.is_dir():
        return None
    if not (path := folder / f"{case.name}.npz").exists():
        write_case(case, path)
    return path
