"""Judge a result, or a list of beams, on all voxels of a plan file's case.

The result may come from a sample, or a subset of the beams, of the same source. Exits with 0 if the
plan meets every limit, 1 if it does not or there is none, and 2 for bad input.
"""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from beamtree.analysis.evaluation import Evaluation, evaluate
from beamtree.analysis.evaluation_report import evaluation_to_json, print_evaluation, round_line
from beamtree.analysis.refinement import SAMPLE, Refinement, refine
from beamtree.bnb.limits import Status
from beamtree.cases.errors import InputError, naming
from beamtree.cases.importers.intensities import write_intensities
from beamtree.commands import options, output
from beamtree.commands.beam_list import beam_list
from beamtree.log.terminal import Terminal
from beamtree.problem import Problem, beams_allowed
from beamtree.store.result_file import json_text, load_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    add = parser.add_argument
    add("result", nargs="?", type=Path, metavar="DIR", help="a folder from `beamtree solve --out`")
    add("--beams", help="optimise the intensities of these beams, as in 1,4,10-12")
    add("--refine", action="store_true", help="solve on a sample that grows until no limit breaks")
    add("--sample", type=int, metavar="N", help=f"its first voxels a structure (default: {SAMPLE})")
    add("--write-intensities", type=Path, metavar="FILE", help="as .mat, .npy or .csv")
    output.add_output_arguments(parser)
    options.add_strategy_arguments(parser)
    options.add_limit_arguments(parser)


def run(args: argparse.Namespace) -> int:
    _check(args)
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
    if args.json:
        print(json_text(evaluation_to_json(problem, plan, refinement)))
    if refinement and refinement.status is Status.ERROR:
        return 2
    return 0 if plan and plan.feasible else 1


def _check(args: argparse.Namespace) -> None:
    if args.result is None and args.plan and args.plan.is_dir():  # a result on the phantom
        args.plan, args.result = None, args.plan
    if args.result and args.beams is not None:
        raise InputError("give a result's folder or --beams, not both")
    if not args.refine:
        if args.result is None and args.beams is None:
            raise InputError("there is nothing to evaluate: give a result's folder or --beams")
        if args.sample is not None:
            raise InputError("--sample is for --refine")
    # Refused now, so that a long refinement is not lost to it.
    if (path := args.write_intensities) and path.suffix.lower() not in (".mat", ".npy", ".csv"):
        raise InputError(f"{path}: intensities can be written as .mat, .npy or .csv")


def _given_plan(args: argparse.Namespace, problem: Problem) -> tuple[Problem, Evaluation | None]:
    """The plan to judge. A result lends the problem its max_beams and sbrt, if it has none."""
    if args.result is None:
        beams = None if args.beams is None else beam_list(args.beams, "--beams")
        return problem, None if beams is None else evaluate(problem, beams)
    result = load_result(args.result)
    with naming(args.result):
        plan = evaluate(problem, result)
    sbrt = result.set_up.sbrt if problem.sbrt is None else problem.sbrt
    return replace(
        problem, max_beams=problem.max_beams or result.problem.max_beams, sbrt=sbrt
    ), plan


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
