"""Run a study file's grid, or the paper's experiment. Only what DIR lacks is run.

Exits with 0 if all runs finished, 1 if one failed or two contradict each other, 2 for bad input
and 130 if it was stopped.
"""

import argparse
from contextlib import nullcontext
from pathlib import Path

from beamtree import paper
from beamtree.cases.errors import InputError, naming
from beamtree.commands import options
from beamtree.log.terminal import Terminal
from beamtree.studies.progress import print_ending
from beamtree.studies.runner import run_jobs, run_study
from beamtree.studies.study import Study

_PAPER = "paper"
_PAPER_FLAGS = ("plan", "instance", "sbrt", "seconds")
_INTERRUPTED = 130


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY.toml", help=f"a study file, or the word {_PAPER}")
    add("--out", type=Path, metavar="DIR", required=True, help="for the runs and the tables")
    add("--scheduler", metavar="ADDRESS", help="spread the runs over this Dask cluster")
    add("--force", action="store_true", help="make finished runs again too")
    add("--quiet", action="store_true", help="print only failures, and where the tables are")
    group = parser.add_argument_group(f"with {_PAPER}")
    add = group.add_argument
    add("--case", dest="plan", type=Path, metavar="PLAN.toml", help="default: the phantom")
    options.add_instance_argument(group)
    add("--sbrt", metavar="LAMBDA", help="default: the plan file's, or else auto")
    add("--time-limit", dest="seconds", type=float, help="for each run")


def run(args: argparse.Namespace) -> int:
    if args.study == _PAPER:
        study = _run_paper(args)
    elif any(getattr(args, flag) is not None for flag in _PAPER_FLAGS):
        raise InputError(
            "--case, --instance, --sbrt and --time-limit go with paper; a study file has its own"
        )
    else:
        log = not args.quiet
        study = run_study(args.study, args.out, client=args.scheduler, force=args.force, log=log)
        if args.quiet:
            print_ending(study)
    return _INTERRUPTED if study.unfinished else int(bool(study.errors or study.contradictions))


def _run_paper(args: argparse.Namespace) -> Study:
    limits, problem = options.limits_from(args), options.problem_from(args)
    with naming(args.plan) if args.plan else nullcontext():
        name = args.plan.stem if args.plan else problem.case.name if args.instance else "phantom"
        jobs = paper.paper_jobs(problem, name, limits)
    study = run_jobs(paper.NAME, jobs, args.out, args.scheduler, args.force, not args.quiet)
    terminal = Terminal()
    for name, table in paper.paper_tables(study).items():
        table.save(study.folder, name, in_latex=paper.for_a_page(name, table))
        if not args.quiet:
            terminal.print(f"\n{paper.TITLES[name]}")
            table.without(*paper.NOT_SHOWN).compact().show(terminal)
    for name in paper.save_figures(study, problem.case):
        terminal.print(f"The figure {name} is not drawn: a run that it needs has no proved plan.")
    print_ending(study)
    return study
