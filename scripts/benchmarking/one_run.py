"""One run, in a process of its own: a request as JSON on stdin, and its figures on stdout.

It also runs against the release, so it may use only the public names that the release has.
"""

import json
import resource
import sys
import time
from dataclasses import asdict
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
        figures = _run_beamtree(request) if request["plan"] else {}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(figures | {"bytes": peak * (1 if sys.platform == "darwin" else 1024)}))


def _warm_up():
    """Toy problems bring in the modules and the kernels."""
    goals = [
        beamtree.Goal(1, 2),
        beamtree.Goal(squared_deviation=beamtree.Penalty(1, 1)),
        beamtree.Goal(1, max_dose_weight=1),
    ]
    case = beamtree.Case.from_matrix([[1, 0.8], [0.8, 1]], [0, 1], {"PTV": [0, 1]})
    for goal in goals:
        problem = beamtree.Problem(case, beamtree.Prescription({"PTV": goal}, 9), 1)
        beamtree.solve(problem, beamtree.Strategy(bounding="ascent"))


def _run_beamtree(request):
    problem = beamtree.load_problem(request["plan"], **request["settings"])
    limits = beamtree.Limits(seconds=request["seconds"], **request["limits"])
    strategy = beamtree.Strategy(**{"workers": 1, **request["strategy"]})
    wall = time.perf_counter()
    if problem.max_beams:
        result = beamtree.solve(problem, strategy, limits)
    else:
        result = beamtree.ideal(problem, limits)
    plans = result.statistics.objectives
    return {
        "seconds": time.perf_counter() - wall,
        "status": str(result.status),
        "objective": result.objective,
        "bound": result.bound,
        "is_restricted": result.restricted,
        "nodes": result.nodes,
        "first_plan": plans[0][0] if plans else None,
        "second_bound": getattr(result, "relaxation_bound", None),
    }


def _run_peer(request):
    import textbook

    problem = beamtree.load_problem(request["plan"], **request["settings"])
    model = textbook.textbook_mip(problem.case, problem.prescription, problem.max_beams)
    solve = {"highs": textbook.solve_with_highs, "scip": textbook.solve_with_scip}[request["peer"]]
    return asdict(solve(model, seconds=request["seconds"]))


if __name__ == "__main__":
    main()
