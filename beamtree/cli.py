"""The command line. Only the chosen command is imported, so that help comes at once."""

import argparse
import errno
import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import NamedTuple

from beamtree import launch
from beamtree.cases.errors import InputError


class Command(NamedTuple):
    module: str  # in beamtree.commands, with `add_arguments(parser)` and `run(args) -> int`
    help: str


COMMANDS = {
    "solve": Command("solve", "choose the best beams, and prove it"),
    "resume": Command("resume", "go on with a run that was stopped or killed"),
    "verify": Command("verify", "check a run's proof, without the solver"),
    "ideal": Command("ideal", "show the ideal plan and each beam's share"),
    "curve": Command("curve", "show how many beams are enough"),
    "study": Command("study", "run a grid of runs, or the paper's experiment"),
    "compare": Command("compare", "set two runs side by side"),
    "evaluate": Command("evaluate", "judge a result, beams or intensities on a case"),
    "import": Command("import_case", "read matRad, pyRadPlan, PortPy, TROTS or CORT data"),
    "dose": Command("dose", "compute a case from a patient, or write a result as RTDOSE"),
    "instances": Command("instances", "list the library's instances, with their optima"),
    "info": Command("info", "describe a case or a plan file"),
    "list": Command("list_rules", "list the branching rules, selectors, cuts and heuristics"),
    "check-cuts": Command("check_cuts", "try to refute a family of cuts"),
    "root-gap": Command("root_gap", "measure the root gap that families of cuts close"),
    "trace": Command("trace", "show, explain or export a run's search tree"),
    "report": Command("report", "write an HTML report of a run or a study"),
    "export": Command("export", "write the mixed-integer program as MPS or LP"),
}

_BAD_INPUT = 2
_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_BROKEN_PIPE = 141  # as a shell reports death by SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # not every terminal can show ° or a user's text
    try:
        try:
            return _dispatch(list(sys.argv[1:] if argv is None else argv))
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        launch.say_interrupted()
        return launch.INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return _BROKEN_PIPE
    except OSError as error:
        if error.errno not in _CANNOT_WRITE:
            raise
        _drop_output()
        return _refuse(f"{error.filename or 'the output'} cannot be written: {error.strerror}")
    except MemoryError:
        return _refuse("there is not enough memory for this")
    finally:
        launch.spare_from_collection()


def _dispatch(argv: list[str]) -> int:
    name = _top_parser().parse_args(argv[:1] or ["--help"]).command
    command = COMMANDS[name]
    from beamtree.bnb.plugins.calls import PluginError  # it brings NumPy

    module = import_module(f"beamtree.commands.{command.module}")
    parser = argparse.ArgumentParser(
        f"beamtree {name}", description=module.__doc__, allow_abbrev=False
    )
    module.add_arguments(parser)
    launch.imports_done()
    try:
        return int(module.run(parser.parse_args(argv[1:])))
    except (InputError, PluginError) as error:
        return _refuse(str(error))


def _refuse(message: str) -> int:
    print(f"beamtree: {_harmless(message)}", file=sys.stderr)
    return _BAD_INPUT


def _drop_output() -> None:
    """Python flushes once more as it exits, and that must not fail too."""
    with suppress(io.UnsupportedOperation):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _top_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "beamtree",
        description="Beam angle optimisation by branch-and-bound. "
        "Research software, not a medical device.",
        epilog="Try `beamtree solve` for the built-in case, or `beamtree COMMAND --help`.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.help)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(f"beamtree {import_module('beamtree.version').VERSION}")
        parser.exit()


def _harmless(message: str) -> str:
    """Without the control characters that a file's name or content may bring."""
    from beamtree.bnb.io.text import escaped

    return "\n".join(map(escaped, message.split("\n")))
