"""List the library's instances, each with its optimum, or with its best plan and bound."""

import argparse
import json

from beamtree.cases.errors import InputError
from beamtree.cases.instances.library import FORMAT, INSTANCES, Instance, select_instances
from beamtree.log.terminal import Terminal, figure, plain_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="instances or tiers (default: all)")
    add("--json", action="store_true", help="print one object, with more about each")


def run(args: argparse.Namespace) -> int:
    named = [each for name in args.names for each in select_instances(name)]
    chosen = list(dict.fromkeys(named or INSTANCES.values()))
    for unlisted in (each for each in chosen if each.tier is None):
        raise InputError(f"nothing is recorded of {unlisted.name}, whose seed is your own")
    if args.json:
        print(json.dumps({"format": FORMAT, "instances": [each.to_data() for each in chosen]}))
        return 0
    table = plain_table("Name", "Tier", "Beams", "Voxels", "Columns", "Optimum")
    for column in table.columns[:2]:
        column.justify, column.no_wrap = "left", True
    for each in chosen:
        table.add_row(*_cells(each))
    Terminal().print(table, "", "Solve one with `beamtree solve --instance NAME`.", sep="\n")
    return 0


def _cells(instance: Instance) -> list[str]:
    recipe, record = instance.recipe, instance.record
    optimum = figure(record.objective)
    if instance.tier == "open":
        optimum = f"{record.bound:.5g} to {record.objective:.5g}"
    sizes = (
        f"{recipe.max_beams} of {recipe.candidates}",
        f"{record.voxels:,}",
        f"{record.columns:,}",
    )
    return [instance.name, str(instance.tier), *sizes, optimum]
