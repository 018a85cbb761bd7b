"""Make a case and a plan file from matRad, pyRadPlan, PortPy, TROTS or CORT data."""

import argparse
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import numpy as np

from beamtree.cases.beam_list import beam_list
from beamtree.cases.case import Case
from beamtree.cases.case_file import save_case
from beamtree.cases.errors import InputError, shown
from beamtree.cases.files import atomic_write
from beamtree.cases.importers.assembly import Imported
from beamtree.cases.importers.importing import import_with
from beamtree.cases.importers.plan_template import arrays_file, likeness, plan_template
from beamtree.cases.importers.source import Choices, LeafAxis, Overlap
from beamtree.log.case_summary import case_summary
from beamtree.log.terminal import Terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", type=Path, help="the file or folder; its content tells the format")
    add("--out", type=Path, required=True, metavar="CASE.npz", help="CASE.toml is written too")
    add("--force", action="store_true", help="replace the case and the plan file if they exist")
    add("--fractions", type=int, metavar="N", help="fractions in a course (default: the source's)")
    overlap = parser.add_mutually_exclusive_group().add_argument
    overlap(
        "--overlap",
        choices=get_args(Overlap),
        default="source",
        help="give a shared voxel away by the source's priorities (default), or keep it in all",
    )
    overlap(
        "--priority",
        nargs="+",
        metavar="NAME",
        help="give a shared voxel to the first of these structures that has it",
    )
    add("--beams", metavar="LIST", help="keep only these beams, counted from 1, as in 1,4,10-20")
    add("--sample", type=int, metavar="N", help="keep about N voxels of each structure")
    add("--seed", type=int, default=0, help="the seed of the sample (default: 0)")
    add(
        "--leaf-axis",
        choices=get_args(LeafAxis),
        help="CORT only: read beamlet positions, with the leaves travelling along this axis",
    )
    add("--linear", action="store_true", help="put limits and linear costs for squared terms")
    add = parser.add_argument_group("PortPy only").add_argument
    add("--protocol", type=Path, nargs="+", metavar="JSON", help="its criteria and its objectives")
    add("--merge-voxels", type=int, nargs=3, metavar=("X", "Y", "Z"), help="CT voxels in a row")
    add("--merge-beamlets", type=float, metavar="MM", help="their new width and height")


def run(args: argparse.Namespace) -> int:
    plan_path(args.out, args.force)
    choices = Choices(
        overlap=args.priority or args.overlap,
        fractions=args.fractions,
        beams=None if args.beams is None else [n - 1 for n in beam_list(args.beams, "--beams")],
        leaf_axis=args.leaf_axis,
        linear=args.linear,
        protocol=args.protocol or (),
        merge_voxels=args.merge_voxels,
        merge_beamlets=args.merge_beamlets,
        sample=args.sample,
        seed=args.seed,
    )
    write_import(import_with(args.source, choices), args.out, args.force)
    return 0


def write_import(
    imported: Imported,
    out: Path,
    force: bool,
    scenarios: Mapping[Path, Callable[[], Case]] | None = None,
) -> None:
    """Write the case and its plan file, and say how the source was read.

    Each of `scenarios` is computed when its turn comes, so that only one takes memory.
    """
    plan, scenarios = plan_path(out, force), scenarios or {}
    text, arrays = plan_template(imported, out.name, [path.name for path in scenarios])
    beside = [out.with_name(arrays_file(out.name))] if arrays else []
    check_free(beside, force)
    with ExitStack() as files:  # all or none, so a case that fails leaves the old plan
        files.enter_context(atomic_write(plan)).write(text.encode())
        for path in beside:
            np.savez_compressed(files.enter_context(atomic_write(path)), **arrays)
        save_case(imported.case, files.enter_context(atomic_write(out)))
        for path, compute in scenarios.items():
            save_case(compute(), files.enter_context(atomic_write(path)))
            beside.append(path)
    _report(imported, [out, *beside], plan)


def plan_path(case_path: Path, force: bool) -> Path:
    """The plan file beside a case, if both may be written."""
    if case_path.suffix.lower() != ".npz":
        raise InputError(f"{case_path}: the name of a case file must end in .npz")
    if "\\" in case_path.name or not case_path.name.isprintable() or case_path.name[0] == " ":
        raise InputError(f"a plan file could not name the case {shown(case_path.name)}")
    plan = case_path.with_suffix(".toml")
    check_free([case_path, plan], force)
    return plan


def check_free(paths: list[Path], force: bool) -> None:
    for path in paths:
        if path.exists() and not force:
            raise InputError(f"{path} exists; give --force to replace it")


def _report(imported: Imported, paths: list[Path], plan: Path) -> None:
    console = Terminal()
    console.print(case_summary(imported.case))
    console.print(f"\nRead as {imported.format}.", style="bold")
    for note in imported.reading:
        console.print(f"• {note}", soft_wrap=True)
    advice = "." if imported.has_target else ": fill in the limits before you solve."
    console.print(f"\n{likeness(imported).removesuffix('.')}{advice}", style="bold", soft_wrap=True)
    for departure in imported.departures:
        console.print(f"• {departure}", style="yellow", soft_wrap=True)
    written = ", ".join(map(str, paths))
    console.print(f"\nWrote {written} and the plan file {plan}.", soft_wrap=True)
