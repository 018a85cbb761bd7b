"""Solve the ideal plan, with every beam and no max_intensity, and show each beam's share."""

import argparse
from dataclasses import asdict, replace

from beamtree.analysis.trade_off import TradeOff, sweep_weights, trade_off_table
from beamtree.bnb.limits import Clock, Stopped
from beamtree.commands import options, output
from beamtree.log.summary import ideal_verdict
from beamtree.log.terminal import Terminal
from beamtree.result import Result
from beamtree.running.ideal import ideal
from beamtree.running.interrupts import catching_interrupts
from beamtree.sbrt import choose_pool
from beamtree.store.result_file import result_to_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_case_arguments(parser)
    add = parser.add_argument
    add("--sweep", metavar="A,B", help="trade the weights of these two structures as well")
    add("--steps", type=int, default=5, metavar="N", help="points in the sweep (default: 5)")
    add("--time-limit", dest="seconds", type=float, help="the sweep included")
    output.add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    limits, problem = options.limits_from(args), options.problem_from(args)
    points: list[TradeOff] = []
    with output.stdout_reserved(args):
        result = ideal(problem, limits, log=not args.quiet)
        if args.sweep is not None and result.plan:
            try:
                points = _sweep(args, result)
            except Stopped as stop:
                result = replace(result, status=stop.status)
                Terminal().print("The sweep was stopped before its end.")
        if points and not (args.json and args.quiet):
            Terminal().print("", trade_off_table(points))
    data = result_to_json(result)
    data["shares"] = result.plan.shares.tolist() if result.plan else None
    data["sweep"] = [asdict(point) for point in points]
    return output.finish(args, result, data, ideal_verdict(result))


def _sweep(args: argparse.Namespace, result: Result) -> list[TradeOff]:
    problem, seconds = result.problem, result.limits.seconds
    clock = Clock(None if seconds is None else seconds - result.seconds)
    with catching_interrupts() as interrupts, interrupts.calling(clock.interrupt):
        if result.set_up.sbrt is not None:
            pool = choose_pool(replace(problem, sbrt=result.set_up.sbrt), clock)
            problem = replace(problem, case=pool.case, prescription=pool.prescription)
        return sweep_weights(problem, args.sweep.split(","), clock, args.steps)
