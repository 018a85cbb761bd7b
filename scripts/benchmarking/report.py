"""The measurements as Markdown."""

from benchmarking.targets import judged
from benchmarking.works import PEERS, WORKS

_GAP = 1e-4
_NAMES = {"default": "beamtree", "lp": "beamtree, lp", "highs": "HiGHS MIP", "scip": "SCIP"}
_METHOD = """\
One thread, gap 1e-4, each run in a new process. beamtree is timed from the loaded case to the
proof, and its median run is shown. The peers get the textbook model and their default settings;
building that model is not timed. Y is the HiGHS MIP solver's time on liver-small. Peak memory is
the whole process's."""


def markdown(store):
    runs = store["runs"]
    parts = [_METHOD, "## Targets", _table("work|target|measured|verdict", judged(runs))]
    heads = "work|solver|seconds|objective|nodes|peak GB|in matrix products|runs|measured"
    rows = [_row(work, *item) for work in WORKS for item in runs.get(work, {}).items()]
    parts += ["## Runs", _table(heads, rows)]
    conflicts = disagreements(runs)
    parts.append(
        f"**The optima disagree on {', '.join(conflicts)}.**"
        if conflicts
        else "No result contradicts another solver's, or optima.csv."
    )
    if start_up := store.get("start_up"):
        heads = "start-up, wall seconds|first ever|cached|measured"
        rows = [
            (name, f"{times['first']:.2f}", f"{times['cached']:.2f}", start_up["measured"])
            for name, times in start_up["seconds"].items()
        ]
        note = "The whole command is `beamtree solve` on liver-small, with 5 beams and one worker."
        parts += ["## Start-up", _table(heads, rows), note]
    machines = sorted({run["machine"] for by_solver in runs.values() for run in by_solver.values()})
    return "\n\n".join([*parts, *(f"Measured on {machine}." for machine in machines)])


def disagreements(runs):
    """The works on which one run's plan beats what another run, or optima.csv, proved."""
    return [work for work, by_solver in runs.items() if _conflict(by_solver.values())]


def _conflict(runs):
    known = [run["table"] for run in runs if run["table"] is not None]
    plans = known + [run["objective"] for run in runs if run["objective"] is not None]
    proved = known + [run["objective"] for run in runs if run["status"] == "optimal"]
    proved += [run["bound"] for run in runs if run.get("bound") is not None]
    if plans and any(run["status"] == "infeasible" for run in runs):
        return True
    return any(plan < bound - _GAP * abs(bound) - 1e-6 for plan in plans for bound in proved)


def _row(work, solver, run):
    seconds = f"{run['seconds']:.0f}" if run["seconds"] >= 100 else f"{run['seconds']:.3g}"
    if run["status"] == "time_limit":
        seconds = f"more than {seconds} ({_gap(run)})"
    objective = "none" if run["objective"] is None else f"{run['objective']:.6f}"
    figures = seconds, objective, run.get("nodes", ""), f"{run['bytes'] / 1e9:.2f}"
    products = "" if solver in PEERS else _products(run)
    return work, _NAMES[solver], *figures, products, len(run["all_seconds"]), run["measured"]


def _gap(run):
    if run["objective"] is None or run["bound"] is None:
        return "no plan" if run["objective"] is None else "no bound"
    return f"gap {1 - run['bound'] / run['objective']:.1%}"


def _products(run):
    if not (seconds := run.get("product_seconds")):
        return ""
    rate, best = run["product_flops"] / seconds / 1e9, run["sgemm"] / 1e9
    return f"{seconds / run['seconds']:.0%}, at {rate:.0f} GFLOP/s (sgemm: {best:.0f})"


def _table(heads, rows):
    heads = heads.split("|")
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
