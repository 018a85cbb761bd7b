"""What commands print: --json, --quiet, exports and the exit code."""

import argparse
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING

from rich.text import Text

from beamtree.bnb.io.serialise import Json
from beamtree.bnb.limits import Status
from beamtree.log.terminal import Terminal

if TYPE_CHECKING:
    from beamtree.result import Result

_STDOUT, _STDERR = 1, 2


def add_output_arguments(parser: "argparse._ActionsContainer") -> None:
    add = parser.add_argument
    add("--json", action="store_true", help="print one object; the log goes to standard error")
    add("--quiet", action="store_true", help="print the verdict alone, or with --json no log")


@contextmanager
def stdout_reserved(args: argparse.Namespace) -> Iterator[None]:
    """Under --json, send to standard error whatever anyone prints, C code and programs too."""
    if not args.json:
        yield
        return
    original = sys.stdout
    original.flush()
    saved = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        original.flush()
        os.dup2(saved, _STDOUT)
        os.close(saved)


def print_export(text: str) -> None:
    """As a file would hold it: in UTF-8 with its own line ends, whatever the system's are."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    sys.stdout.write(text)


def finish(args: argparse.Namespace, result: "Result", data: Json, verdict: Text) -> int:
    """Print what the log has not, and give the exit code."""
    if result.error:
        print(f"beamtree: {result.error}", file=sys.stderr)
    if args.json:
        from beamtree.store.result_file import json_text  # it brings the solver

        print(json_text(data))
    elif args.quiet:
        Terminal().print(verdict, soft_wrap=True)
    if result.status is Status.ERROR:
        return 2
    return 0 if result.plan else 1
