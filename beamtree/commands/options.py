"""The flags that define a Problem, a Strategy and Limits, for every command that takes them.

A flag that is not given, or that a command does not have, leaves the default or the plan file's.
"""

import argparse
import math
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from beamtree.bnb.limits import Limits
from beamtree.cases.beam_list import typed_beams
from beamtree.cases.checks import whole
from beamtree.cases.errors import InputError, shown
from beamtree.cases.limits import MAX_BEAMS, check_size
from beamtree.cases.plan_settings import OPPOSED_DEGREES, NeighborSet, PlanSettings
from beamtree.problem import Problem, instance, load_problem, phantom_problem
from beamtree.strategy import BOUNDINGS, CHECKPOINT_SECONDS, SUBTREES, Strategy

_SETTINGS = (
    "max_beams",
    "neighbor_mode",
    "close_cycle",
    "eliminate",
    "keep_top",
    "elimination_mode",
    "sbrt",
    "no_opposed",
)
_PLUGIN_LISTS = {
    "cuts": "families of cuts to add up front",
    "separators": "families of cuts to separate in rounds",
    "propagators": "rules that fix beams or prune nodes",
    "heuristics": "ways to find plans, or none (default: rounding,swap)",
    "observers": "functions that see every event",
}
_SWITCHES = {
    "fixing": "do not fix beams by reduced cost",
    "tighten": "link each column by M, not by its own bound",
    "lazy_rows": "load all voxel rows at once",
    "warm_starts": "start every node cold",
    "pool": "do not screen nodes with earlier duals",
}
_NAME = re.compile(r"[^\s,(]*\((?:[^()]|\([^()]*\))*\)|[^\s,]+")  # perhaps with parameters
_CHOICES = ("bounding", "branching", "selection", "subtrees", "root_rounds", "node_rounds")


def add_instance_argument(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--instance", metavar="NAME", help="one of `beamtree instances`, in place of a plan file"
    )


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    """The plan file, instance or phantom, and its columns: a problem without rules on beams."""
    add = parser.add_argument
    add("plan", nargs="?", type=Path, metavar="PLAN.toml", help="default: the built-in phantom")
    add_instance_argument(parser)
    add("--sbrt", metavar="LAMBDA", help="plan with a pool of apertures; a number, or auto")
    add = parser.add_argument_group("the phantom, when there is no plan file").add_argument
    add("--phantom-seed", type=int, metavar="N", help="sets the tumour and the voxels (default: 0)")
    add("--phantom-voxels", type=int, metavar="N", help="default: 1300")
    add("--phantom-beamlet-size", type=float, metavar="MM", help="default: 15")
    add("--phantom-beams", type=int, metavar="N", help="an even ring, not the paper's 34 beams")


def add_problem_arguments(parser: argparse.ArgumentParser, has_max_beams: bool = True) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "--max-intensity", metavar="M", help="a number, or none; overrides the plan's"
    )
    add = parser.add_argument_group("rules on beams, by number from 1 or by angle").add_argument
    if has_max_beams:
        add("--max-beams", type=int, metavar="N", help="Nmax (for the phantom, 5 by default)")
    add("--require", metavar="BEAMS", help="beams that must be on, as in 1,4,10-12")
    add("--forbid", metavar="BEAMS", help="beams that must be off, as in 150°-210° or 180deg")
    add(
        "--no-opposed",
        nargs="?",
        const=True,
        metavar="DEGREES",
        help=f"no two beams within so much of opposite (default: {OPPOSED_DEGREES:g})",
    )
    add = parser.add_argument_group("neighbor cuts (heuristic)").add_argument
    add("--neighbor", metavar="S,T", help="at most T of any S beams in a row")
    add("--close-cycle", action="store_true", default=None, help="let a row cross a wide gap")
    add("--neighbor-degrees", metavar="D,T", help="at most T of any beams within D degrees")
    add("--neighbor-set", action="append", metavar="BEAMS:T", help="at most T of these; repeatable")
    add(
        "--neighbor-mode",
        choices=("rows", "prune", "lazy"),
        help="as rows of the model (default), by pruning alone, or as rows once violated",
    )
    add = parser.add_argument_group("beam elimination (heuristic)").add_argument
    add("--eliminate", metavar="PERCENT", help="drop beams below this ideal share, or 'unused'")
    add("--keep-top", type=int, metavar="K", help="keep the K beams with the largest shares")
    add(
        "--elimination-mode",
        choices=("restrict", "seed"),
        help="search only the kept beams (default), or search them first and then all",
    )


def problem_from(args: argparse.Namespace) -> Problem:
    """Read the plan file, or build the instance or the phantom. Flags override their settings."""
    settings = _given(args, *_SETTINGS)
    for key, text in _given(args, "neighbor", "neighbor_degrees").items():
        settings[key] = text.replace(",", " ").split()
    for texts in _given(args, "neighbor_set").values():
        settings["neighbor_sets"] = [_neighbor_set(text) for text in texts]
    for key, text in _given(args, "require", "forbid").items():
        settings[key] = typed_beams(text, f"--{key}")
    PlanSettings(**settings)  # a bad flag is refused at once, and not blamed on the file
    phantom = _phantom(args)
    most: dict[str, Any] = {
        key: _intensity(text) for key, text in _given(args, "max_intensity").items()
    }
    if args.plan is not None and args.instance is not None:
        raise InputError(f"give a plan file ({args.plan}) or --instance, not both")
    if args.plan is None and args.instance is None:
        problem = phantom_problem(**phantom, **settings)
    elif phantom:
        given = "plan file" if args.instance is None else "instance"
        raise InputError(f"the --phantom flags shape the built-in case, so they take no {given}")
    elif args.instance is not None:
        problem = instance(args.instance, **settings)
    else:
        problem = load_problem(args.plan, **settings)
    return replace(problem, prescription=replace(problem.prescription, **most)) if most else problem


def add_plugin_argument(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--plugin",
        action="append",
        type=Path,
        metavar="FILE.py",
        help="load a file, whose functions and classes are then known by name; repeatable",
    )


def add_strategy_arguments(parser: argparse.ArgumentParser) -> None:
    rules = parser.add_argument_group(
        "rules, by the names that `beamtree list` shows, or as NAME(KEY=VALUE)"
    )
    add_plugin_argument(rules)
    add = rules.add_argument
    add("--branching", metavar="NAME", help=f"default: {Strategy.branching}")
    add("--selection", metavar="NAME", help=f"default: {Strategy.selection}")
    for kind, text in _PLUGIN_LISTS.items():
        add(f"--{kind}", f"--{kind[:-1]}", action="append", metavar="NAMES", help=text)
    for place, rounds in ("root", Strategy.root_rounds), ("node", Strategy.node_rounds):
        add(f"--{place}-rounds", type=int, metavar="N", help=f"of separation (default: {rounds})")

    add = parser.add_argument_group("the search").add_argument
    add(
        "--bounding",
        choices=BOUNDINGS,
        help="dual ascent on batches of nodes, or an LP at each; auto goes by the model's shape",
    )
    add(
        "--subtrees",
        choices=SUBTREES,
        help="bound subtrees on their own beams; auto does so in large trees under best-bound",
    )
    add("--start", metavar="BEAMS", help="the beams of a first plan, such as the planner's")
    add("--top", type=int, metavar="K", help="prove the K best beam sets")
    add("--workers", type=int, metavar="N", help="threads (default: all usable cores)")
    add("--seed", type=int, metavar="N", help="any but the default, 0, perturbs the search")
    for name, text in _SWITCHES.items():
        flag = f"--no-{name.replace('_', '-')}"
        add(flag, dest=name, action="store_false", default=None, help=text)
    add("--textbook", action="store_true", help="all of these off, no heuristics, and LP bounds")


def strategy_from(args: argparse.Namespace) -> Strategy:
    given: dict[str, Any] = {}
    if getattr(args, "textbook", False):
        given = {"bounding": "lp", "subtrees": "never", "heuristics": ()}
        given |= dict.fromkeys(_SWITCHES, False)
    given |= _given(args, *_CHOICES, *_SWITCHES, "top", "workers", "seed")
    for kind, texts in _given(args, *_PLUGIN_LISTS).items():
        names = [name for text in texts for name in _NAME.findall(text)]
        given[kind] = [name for name in dict.fromkeys(names) if name != "none"]
    for text in _given(args, "start").values():
        given["start"] = typed_beams(text, "--start")
    return Strategy(**given, plugin_files=getattr(args, "plugin", None) or ())


def add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("limits").add_argument
    add("--gap", type=float, help=f"the relative gap that is a proof (default: {Limits.gap:g})")
    add("--time-limit", dest="seconds", type=float, help="set-up included")
    add("--node-limit", dest="nodes", type=int, metavar="N", help="stop after so many nodes")
    add(
        "--memory-limit",
        dest="memory",
        type=_size,
        metavar="SIZE",
        help="such as 2G; near it the search saves memory (default: 75%% of what there is)",
    )


def given_limits(args: argparse.Namespace) -> dict[str, Any]:
    return _given(args, "gap", "seconds", "nodes", "memory")


def limits_from(args: argparse.Namespace) -> Limits:
    try:
        return Limits(**given_limits(args))
    except ValueError as error:
        raise InputError(str(error)) from None


def add_long_run_arguments(parser: argparse.ArgumentParser) -> "argparse._ActionsContainer":
    group = parser.add_argument_group("long runs")
    add = group.add_argument
    add(
        "--checkpoint-every", type=float, metavar="SECONDS", help=f"default: {CHECKPOINT_SECONDS:g}"
    )
    add("--scheduler", dest="client", metavar="ADDRESS", help="search on a Dask cluster's workers")
    return group


def long_run_from(args: argparse.Namespace) -> dict[str, Any]:
    """As keywords of `solve` and `resume`."""
    return _given(args, "checkpoint_every", "client")


def _size(text: str) -> int:
    """In bytes. A unit is needed, since SLURM would read a bare number as megabytes."""
    found = re.fullmatch(r"(\d{1,15}(?:\.\d*)?|\.\d+)\s*([KMGT])(?:I?B)?", text.strip().upper())
    if not found:
        raise argparse.ArgumentTypeError(f"give a size such as 500M or 2G, not {shown(text)}")
    return int(float(found[1]) * 1024 ** ("KMGT".index(found[2]) + 1))


def _intensity(text: str) -> float | None:
    if text.strip().lower() == "none":
        return None
    with suppress(ValueError):
        if 0 < (value := float(text)) < math.inf:
            return value
    raise InputError(f"--max-intensity takes a number above 0, or none, not {shown(text)}")


def _given(args: argparse.Namespace, *keys: str) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(args, key, None)) is not None}


def _phantom(args: argparse.Namespace) -> dict[str, Any]:
    flags = _given(args, "phantom_seed", "phantom_voxels", "phantom_beamlet_size", "phantom_beams")
    shape = {key.removeprefix("phantom_"): value for key, value in flags.items()}
    if "beams" in shape:
        check_size("beams", count := whole(shape.pop("beams"), "--phantom-beams"), MAX_BEAMS)
        shape["gantry"] = np.linspace(0, 360, count, endpoint=False)
    return shape


def _neighbor_set(text: str) -> NeighborSet:
    beams, colon, limit = text.rpartition(":")
    if not colon or not limit.strip().isdecimal():
        raise InputError(f"--neighbor-set takes beams and a limit, as in 3-6:2, not {shown(text)}")
    return NeighborSet(typed_beams(beams, "--neighbor-set"), int(limit))
