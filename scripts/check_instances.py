"""Recompute what the instance library states, and verify it.

Each easy and hard instance is solved with a proof, which the checker must accept with no
assumption. SCIP must prove the same optimum for the easy linear ones. An open instance's plan is
recomputed from its beams, and its stated run is repeated with a proof of the bound.
"""

import argparse
import json
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from textbook import solve_with_scip, textbook_mip

import beamtree
from beamtree.cases.fingerprint import prescription_fingerprint
from beamtree.cases.instances import library
from beamtree.cases.instances.identity import Identity

GAP = 1e-6
OPEN_NODES = 10_000  # the run behind an open instance's plan and bound
AGREEMENT = 2 * GAP


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="instances or tiers (default: all)"
    )
    parser.add_argument("--record", action="store_true", help="also record those that are new")
    args = parser.parse_args()
    chosen = [
        each for name in args.names or library.TIERS for each in library.select_instances(name)
    ]
    beamtree.solve(beamtree.phantom_problem(voxels=100))  # so that no instance pays for start-up
    failed = 0
    for instance in chosen:
        try:
            print(f"{instance.name}: {check(instance, args.record)}", flush=True)
        except (MismatchError, beamtree.InputError) as error:
            failed += 1
            print(f"{instance.name}: FAILED: {error}", flush=True)
    print(f"{len(chosen) - failed} of {len(chosen)} hold.")
    return 1 if failed else 0


class MismatchError(Exception):
    pass


def require(holds, otherwise):
    if not holds:
        raise MismatchError(otherwise)


def agree(first, second):
    return abs(first - second) <= AGREEMENT * abs(second)


def check(instance, may_record):
    stated, recipe = library.records().get(instance.name), instance.recipe
    require(instance.tier and (stated or may_record), "it has no record")
    case = instance.case() if stated else recipe.case()
    problem = beamtree.Problem(case, recipe.prescription(), recipe.max_beams)
    found = verified_run(problem, OPEN_NODES if instance.tier == "open" else None)
    if instance.tier == "easy" and recipe.terms == "linear":
        peer = solve_with_scip(textbook_mip(case, problem.prescription, recipe.max_beams), GAP)
        require(peer.status == "optimal", f"SCIP ends as {peer.status}")
        require(agree(peer.objective, found.objective), f"SCIP proves {peer.objective}")
        found = replace(found, confirmed_by="SCIP")
    if not stated:
        save(instance.name, stated := found)
    plan = beamtree.evaluate(problem, stated.beams)
    require(plan.feasible and len(stated.beams) <= recipe.max_beams, "the stated beams are no plan")
    require(agree(plan.objective, stated.objective), f"the stated beams cost {plan.objective}")
    require(stated.bound <= found.objective, f"a plan at {found.objective} is under the bound")
    effort = f"{found.nodes:,} nodes, {found.cpu_seconds} CPU s"
    if instance.tier == "open":  # another version's tree, and so its bound, may differ
        spans = [f"{each.bound} to {each.objective}" for each in (found, stated)]
        return f"verified {spans[0]}; stated {spans[1]} ({effort})"
    require(agree(found.objective, stated.objective), f"the optimum is {found.objective}")
    return f"verified {found.objective}{', as SCIP has it' * bool(found.confirmed_by)} ({effort})"


def verified_run(problem, nodes):
    with TemporaryDirectory() as folder:
        began = time.process_time()
        limits = beamtree.Limits(gap=GAP, nodes=nodes)
        result = beamtree.solve(
            problem, beamtree.Strategy(workers=1), limits, out=folder, proof=True
        )
        spent = time.process_time() - began
        ending = "node_limit" if nodes else "optimal"
        require(result.status == ending, f"it ends as {result.status}")
        checked = beamtree.verify(folder)
    require(result.plan, "it ends with no plan")
    require(checked.verified, checked.failure)
    require(not checked.assumptions, f"the proof assumes {checked.assumptions}")
    return library.Record(
        case=Identity.of(problem.case),
        prescription=prescription_fingerprint(problem.prescription),
        max_beams=problem.max_beams,
        voxels=problem.case.dose.shape[0],
        columns=problem.case.dose.shape[1],
        objective=float(f"{result.objective:.9g}"),
        beams=list(result.beams),
        bound=float(f"{checked.proved_bound * (1 - 1e-8):.9g}"),  # rounded down
        nodes=result.nodes,
        cpu_seconds=round(spent, 1),
    )


def save(name, record):
    """One instance a line, so that a change to one shows as such."""
    library.records.cache_clear()
    known = library.records() | {name: record}
    lines = [
        f'"{each}": {json.dumps(asdict(known[each]))}'
        for each in library.INSTANCES
        if each in known
    ]
    text = f'{{"format": {library.FORMAT}, "instances": {{\n' + ",\n".join(lines) + "\n}}\n"
    Path(library.__file__).with_name(library.RECORDS_FILE).write_text(text, "utf-8")
    library.records.cache_clear()


if __name__ == "__main__":
    sys.exit(main())
