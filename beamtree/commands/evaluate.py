"""Judge a result, a list of beams or a file of intensities, on all voxels of a case.

The result may come from a sample, or a subset of the beams, of the same source. Exits with 0 if the
plan meets every limit, 1 if it does not or there is none, and 2 for bad input. A missed goal is
shown, and leaves the exit code as it is.
"""

import argparse
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

from beamtree.analysis.evaluation import Evaluation, evaluate
from beamtree.analysis.evaluation_report import (
    as_result,
    evaluation_to_json,
    print_evaluation,
    round_line,
)
from beamtree.analysis.intensity_file import read_intensities
from beamtree.analysis.refinement import SAMPLE, Refinement, refine
from beamtree.bnb.limits import Status
from beamtree.cases.beam_list import beams_in
from beamtree.cases.errors import InputError, naming
from beamtree.cases.importers.intensities import write_intensities
from beamtree.commands import options, output
from beamtree.log.terminal import Terminal
from beamtree.problem import Problem, beams_allowed
from beamtree.result import Result
from beamtree.store.checkpoint import CHECKPOINT_FILE
from beamtree.store.folder import RunFolder
from beamtree.store.origin import RunSpec
from beamtree.store.result_file import json_text, load_result, write_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    add = parser.add_argument
    add("result", nargs="?", type=Path, metavar="DIR", help="a folder from `beamtree solve --out`")
    add("--beams", help="optimise the intensities of these beams, as in 1,4,10-12 or 0°,72°")
    add("--intensities", type=Path, metavar="FILE", help="judge these: .mat, .npy or .csv")
    add("--refine", action="store_true", help="solve on a sample that grows until no limit breaks")
    add("--sample", type=int, metavar="N", help=f"its first voxels a structure (default: {SAMPLE})")
    add("--write-intensities", type=Path, metavar="FILE", help="as .mat, .npy or .csv")
    add("--out", type=Path, metavar="DIR", help="write the plan as a result, to report or compare")
    add("--force", action="store_true", help="replace an earlier run in DIR")
    output.add_output_arguments(parser)
    options.add_strategy_arguments(parser)
    options.add_limit_arguments(parser)


def run(args: argparse.Namespace) -> int:
    _check(args)
    folder = args.out and RunFolder(args.out, args.force)  # which refuses an earlier run at once
    problem, refinement = options.problem_from(args), None
    with output.stdout_reserved(args):
        problem, plan = _given_plan(args, problem)
        if args.refine:
            refinement = _refined(args, problem, plan)
            plan = refinement.evaluation
        if not (args.json and args.quiet):
            print_evaluation(problem, plan, refinement, tables=not args.quiet)
    if plan and args.write_intensities:
        write_intensities(problem.case, plan.intensity, args.write_intensities)
    if plan and folder:
        with closing(folder):
            _save(folder, as_result(problem, plan, refinement))
    if args.json:
        print(json_text(evaluation_to_json(problem, plan, refinement)))
    if refinement and refinement.status is Status.ERROR:
        return 2
    return 0 if plan and plan.feasible else 1


def _check(args: argparse.Namespace) -> None:
    if (
        args.result is None and args.plan and args.plan.is_dir()
    ):  # a result on the phantom or an instance
        args.plan, args.result = None, args.plan
    ways = {"a result's folder": "result", "--beams": "beams", "--intensities": "intensities"}
    given = [words for words, key in ways.items() if getattr(args, key) is not None]
    if len(given) > 1:
        raise InputError(f"give {given[0]} or {given[1]}, not both")
    if args.out and args.result and args.out.resolve() == args.result.resolve():
        raise InputError("--out would replace the very run that is evaluated")
    if not args.refine:
        if not given:
            raise InputError(
                "there is nothing to evaluate: give a result's folder, --beams or --intensities"
            )
        if args.sample is not None:
            raise InputError("--sample is for --refine")
    # Refused now, so that a long refinement is not lost to it.
    if (path := args.write_intensities) and path.suffix.lower() not in (".mat", ".npy", ".csv"):
        raise InputError(f"{path}: intensities can be written as .mat, .npy or .csv")


def _given_plan(args: argparse.Namespace, problem: Problem) -> tuple[Problem, Evaluation | None]:
    """The plan to judge. A result lends the problem its max_beams and sbrt, if it has none."""
    if args.intensities:
        intensity = read_intensities(problem.case, args.intensities)
        return problem, evaluate(problem, intensity=intensity)
    if args.result is None:
        beams = None if args.beams is None else beams_in(problem.case, args.beams, "--beams")
        return problem, None if beams is None else evaluate(problem, beams)
    result = load_result(args.result)
    with naming(args.result):
        plan = evaluate(problem, result)
    sbrt = result.set_up.sbrt if problem.sbrt is None else problem.sbrt
    return replace(
        problem, max_beams=problem.max_beams or result.problem.max_beams, sbrt=sbrt
    ), plan


def _save(folder: RunFolder, result: Result) -> None:
    folder.take(RunSpec(result.problem, result.strategy, result.limits))
    write_result(result, folder.path)
    (folder.path / CHECKPOINT_FILE).unlink()  # there is no search to go on with


def _refined(args: argparse.Namespace, problem: Problem, start: Evaluation | None) -> Refinement:
    strategy = options.strategy_from(args)
    with naming(args.plan) if args.plan else nullcontext():
        most = beams_allowed(problem)
    if start and not strategy.start and len(start.beams) <= most:
        strategy = replace(strategy, start=start.beams)
    return refine(
        problem,
        strategy,
        options.limits_from(args),
        sample=SAMPLE if args.sample is None else args.sample,
        voxels=start.broken_voxels if start else (),
        on_round=None if args.quiet else lambda done: Terminal().print(round_line(done)),
    )
