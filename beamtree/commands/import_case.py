"""Make a case and a plan file from a matRad or TROTS file, or a CORT or PortPy folder."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import get_args

from rich.console import Console

from beamtree.commands.beam_list import beam_list
from beamtree.log.case_summary import case_summary
from cases.case_file import write_case
from cases.errors import InputError, shown
from cases.files import atomic_write
from cases.importers.assembly import Imported
from cases.importers.importing import import_case
from cases.importers.plan_template import plan_template
from cases.importers.source import LeafAxis, Overlap
from cases.sampling import keep_voxels, sample_voxels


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


def run(args: argparse.Namespace) -> int:
    plan_path = _plan_path(args.out, args.force)
    imported = import_case(
        args.source,
        overlap=args.priority or args.overlap,
        fractions=args.fractions,
        beams=None if args.beams is None else [n - 1 for n in beam_list(args.beams, "--beams")],
        leaf_axis=args.leaf_axis,
    )
    if args.sample is not None:
        imported = _sampled(imported, args.sample, args.seed)
    with atomic_write(plan_path) as plan:  # nested, so a case that fails leaves the old plan
        plan.write(plan_template(imported, args.out.name).encode())
        write_case(imported.case, args.out)
    _report(imported, args.out, plan_path)
    return 0


def _plan_path(case_path: Path, force: bool) -> Path:
    if case_path.suffix.lower() != ".npz":
        raise InputError(f"{case_path}: the name of a case file must end in .npz")
    if "\\" in case_path.name or not case_path.name.isprintable() or case_path.name[0] == " ":
        raise InputError(f"a plan file could not name the case {shown(case_path.name)}")
    plan_path = case_path.with_suffix(".toml")
    for path in case_path, plan_path:
        if path.exists() and not force:
            raise InputError(f"{path} exists; give --force to replace it")
    return plan_path


def _sampled(imported: Imported, size: int, seed: int) -> Imported:
    case = imported.case
    voxels = sample_voxels(case, size, seed)
    if len(voxels) == case.dose.shape[0]:
        return imported
    note = (
        f"Sample: {len(voxels):,} of {case.dose.shape[0]:,} voxels, with seed {seed}. "
        "A plan may break limits in the others."
    )
    return replace(imported, case=keep_voxels(case, voxels), notes=(*imported.notes, note))


def _report(imported: Imported, case_path: Path, plan_path: Path) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    console.print(case_summary(imported.case))
    console.print(f"\nRead as {imported.format}.", style="bold")
    for note in imported.notes:
        console.print(f"• {note}")
    if any(goal.is_target for goal in imported.goals.values()):
        advice = "Its limits are a linear stand-in for the source's: check them."
    else:
        advice = "The source prescribes no dose: fill in the limits before you solve."
    console.print(f"\nWrote {case_path} and the plan file {plan_path}.\n{advice}", soft_wrap=True)
