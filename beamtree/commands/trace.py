"""Show a run's search tree, explain a node, tell where a beam set was ruled out, or export."""

import argparse
from dataclasses import replace
from pathlib import Path

from rich.console import Console
from rich.text import Text

from beamtree.bnb.events import NodeDone
from beamtree.bnb.io.text import escaped, numbers_text
from beamtree.bnb.trace.export import FORMATS, export_trace
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.trace.records import FILE_NAME, Recorded, TraceError
from beamtree.bnb.trace.tree import Trace
from beamtree.cases.beam_list import beam_list
from beamtree.cases.errors import InputError
from beamtree.cases.files import atomic_write
from beamtree.commands.output import print_export
from beamtree.log import trace_text

_SUFFIXES = {f".{name}": name for name in FORMATS} | {".gv": "dot"}
_STILL = ("dot", "graphml", "csv")
_LABEL_WIDTH = 400  # a deep line runs on, since wrapping would squeeze it to nothing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run_folder", type=Path, metavar="DIR", help=f"a run's folder, or its {FILE_NAME}")
    one_of = parser.add_mutually_exclusive_group().add_argument
    one_of("--node", type=int, metavar="N", help="explain this node, and show the tree below it")
    one_of("--beams", metavar="LIST", help="tell what became of this beam set, as in 6,7,9")
    one_of("--export", type=Path, metavar="FILE", help="write the tree; the suffix sets the format")
    add("--depth", type=int, metavar="N", help="levels to export, or to show (default: a page)")
    add(
        "--format",
        type=str.lower,
        choices=FORMATS,
        help="export in this format; without --export, to standard output",
    )
    add("--force", action="store_true", help="replace the exported file if it exists")


def run(args: argparse.Namespace) -> int:
    _check_options(args)
    try:
        if args.export or args.format:
            _export(args)
        elif args.beams is not None:
            _locate(read_trace(args.run_folder), beam_list(args.beams, "--beams"))
        else:
            _show(read_trace(args.run_folder), args.node, args.depth)
    except TraceError as error:
        raise InputError(str(error)) from error
    return 0


def _check_options(args: argparse.Namespace) -> None:
    if args.format and (args.node is not None or args.beams is not None):
        raise InputError("--format exports the whole tree, and does not go with --node or --beams")
    if args.depth is None:
        return
    if args.depth < 0:
        raise InputError(f"--depth must be 0 or more, not {args.depth}")
    if args.beams is not None:
        raise InputError("--depth limits the tree, and does not go with --beams")


def _export(args: argparse.Namespace) -> None:
    target: Path | None = args.export
    if target is None:
        print_export(export_trace(_to_export(args, args.format), args.format))
        return
    name = args.format or _SUFFIXES.get(target.suffix.lower())
    if name is None:
        raise InputError(f"{target}: end the name in {', '.join(_SUFFIXES)}, or give --format")
    if target.resolve() in (args.run_folder.resolve(), (args.run_folder / FILE_NAME).resolve()):
        raise InputError(f"{target}: the export would replace the trace itself")
    if target.exists() and not args.force:
        raise InputError(f"{target} exists; give --force to replace it")
    trace = _to_export(args, name)
    with atomic_write(target) as file:
        file.write(export_trace(trace, name).encode())
    _say(f"Wrote {len(trace.nodes):,} nodes to {target}.")


def _to_export(args: argparse.Namespace, form: str) -> Trace:
    """The tree down to --depth. Its deepest nodes keep their fates, and lose their children."""
    trace, depth = read_trace(args.run_folder), args.depth
    if depth is None:
        return trace
    if form not in _STILL:
        raise InputError(f"{form} replays a whole search: --depth goes with {', '.join(_STILL)}")
    deeper = {node.id for node in trace.nodes.values() if node.depth > depth}
    events: list[Recorded] = []
    for event in trace.events:
        if isinstance(event, NodeDone) and event.depth == depth:
            events.append(replace(event, children=()))
        elif getattr(event, "id", getattr(event, "node", None)) not in deeper:
            events.append(event)
    return replace(trace, events=tuple(events))


def _locate(trace: Trace, beams: list[int]) -> None:
    for beam in beams:
        if beam > trace.header.binaries:
            raise InputError(f"there is no beam {beam}: numbers run 1 to {trace.header.binaries}")
    location = trace.locate(indices=[beam - 1 for beam in beams])
    _say(f"Beam set {numbers_text(beam - 1 for beam in beams)}: {location}.")
    if location.node:
        Console().print("", trace_text.explanation(trace, location.node))


def _show(trace: Trace, node: int | None, depth: int | None) -> None:
    console = Console()
    console.print(trace_text.totals(trace) if node is None else trace_text.explanation(trace, node))
    top = node or 1
    levels = trace_text.levels_that_fit(trace, top) if depth is None else depth
    console.print()
    width = 4 * min(levels, len(trace.nodes)) + _LABEL_WIDTH
    Console(width=width).print(trace_text.subtree(trace, top, levels))


def _say(text: str) -> None:
    Console().print(Text(escaped(text)), soft_wrap=True)
