"""One run, in a process of its own: a request as JSON on stdin, and its figures on stdout.

It also runs against the release, so it may use only the public names that the release has.
"""

import json
import resource
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path

import beamtree


def main():
    request = json.load(sys.stdin)
    if Path(beamtree.__file__).resolve().parents[1] != Path(request["source"]):
        sys.exit(f"beamtree came from {beamtree.__file__}, not from {request['source']}")
    if request["peer"]:
        figures = _run_peer(request)
    else:
        _warm_up()
        figures = _run_beamtree(request) if request["instance"] else {}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(figures | {"bytes": peak * (1 if sys.platform == "darwin" else 1024)}))


def _warm_up():
    """A toy problem brings in the modules and the kernels."""
    toy = beamtree.phantom_problem(3, voxels=40, beamlet_size=20, gantry=range(0, 360, 60))
    beamtree.solve(toy, beamtree.Strategy(workers=1), beamtree.Limits(nodes=3))


def _problem(request):
    instance = request["instance"]
    if request["plan"]:
        problem = beamtree.load_problem(request["plan"], **instance["settings"])
    else:
        problem = beamtree.phantom_problem(**instance["settings"])
    prescription = problem.prescription
    if instance["squared"]:  # never asked of the release, which has no squared terms
        from beamtree.cases.phantom import liver_prescription

        prescription = liver_prescription(squared=True)
    if instance["max_intensity"]:
        prescription = replace(prescription, max_intensity=instance["max_intensity"])
    return replace(problem, prescription=prescription)


def _run_beamtree(request):
    problem, limits = _problem(request), beamtree.Limits(seconds=request["seconds"])
    strategy = beamtree.Strategy(**{"workers": 1, **request["strategy"]})
    wall, cpu = time.perf_counter(), time.process_time()
    if problem.max_beams:
        result = beamtree.solve(problem, strategy, limits)
    else:
        result = beamtree.ideal(problem, limits)
    return {
        "seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
        "status": str(result.status),
        "objective": result.objective,
        "bound": result.bound,
        "nodes": result.nodes,
        "plans": result.statistics.objectives,
        "notes": result.notes,
    }


def _run_peer(request):
    import textbook

    problem = _problem(request)
    model = textbook.textbook_mip(problem.case, problem.prescription, problem.max_beams)
    solve = {"highs": textbook.solve_with_highs, "scip": textbook.solve_with_scip}[request["peer"]]
    cpu = time.process_time()
    answer = solve(model, seconds=request["seconds"])
    return asdict(answer) | {"cpu_seconds": time.process_time() - cpu}


if __name__ == "__main__":
    main()
