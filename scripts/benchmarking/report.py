"""The verdicts and the runs as Markdown, and the check that the runs agree."""

from optima import read_optima

from benchmarking.runs import RELEASE, RELEASE_COMMIT, SOLVERS
from benchmarking.works import WORKS

_GAP = 1e-4
_METHOD = f"""\
Gap 1e-4, and one thread unless a work has two workers. Each run has a new process, with the
kernels loaded, and is timed from the loaded case to the proof. Of a quick work's runs the median
is shown. The peers get the textbook model and their default settings; building that model is not
timed. Peak memory is the whole process's. R is the time of release {RELEASE_COMMIT} on prostate.
Works are at 5 beams, but liver-72 at 7, phantom-894 at 10, and those that end in their Nmax.
loose-m is liver-small with M = 1000. phantom-180 has two workers."""


def markdown(verdicts, runs):
    parts = [_METHOD, "## Targets", _table("row|what|target|measured|verdict", verdicts)]
    if yardstick := runs.kept.get("prostate", {}).get(RELEASE):
        parts.append(f"R is {yardstick['seconds']:.1f} s.")
    listed = [
        (work, solver, run)
        for work in WORKS
        for solver in SOLVERS
        if (run := runs.kept.get(work, {}).get(solver))
    ]
    heads = "work|solver|seconds|CPU seconds|first plan, s|objective|nodes|peak GB|runs|version"
    rows = [_row(*each, runs.is_current(each[2], each[1])) for each in listed]
    parts += ["## Runs", _table(heads, rows)]
    if conflicts := disagreements(runs):
        parts.append(f"**The objectives disagree on: {'; '.join(conflicts)}.**")
    else:
        parts.append("No result contradicts another run of its problem, or a known optimum.")
    places = sorted({(run["date"], run["machine"]) for *_, run in listed})
    return "\n\n".join([*parts, *(f"Measured on {date}: {machine}." for date, machine in places)])


def disagreements(runs):
    """The works whose problem has a plan that beats what a run, or a table, proved of it."""
    table, found = read_optima(*runs.data), []
    for work in runs.kept:
        instance = WORKS[work].instance
        known = [] if instance.optimum is None else [instance.optimum]
        if instance.max_intensity is None:
            posed = instance.case, instance.settings
            known += [row.objective for row in table if (row.case, row.settings) == posed]
        alike = [by for other, by in runs.kept.items() if WORKS[other].instance == instance]
        if _conflict([run for by_solver in alike for run in by_solver.values()], known):
            found.append(work)
    return found


def _conflict(runs, known):
    plans = known + [run["objective"] for run in runs if run["objective"] is not None]
    proved = known + [run["objective"] for run in runs if run["status"] == "optimal"]
    proved += [run["bound"] for run in runs if run["bound"] is not None]
    if plans and any(run["status"] == "infeasible" for run in runs):
        return True
    return any(plan < bound - _GAP * abs(bound) - 1e-6 for plan in plans for bound in proved)


def _row(work, solver, run, is_current):
    seconds = _seconds(run["seconds"])
    if run["status"] != "optimal":
        seconds += f" ({_ending(run)})"
    return (
        work,
        solver,
        seconds,
        _seconds(run["cpu_seconds"]),
        _seconds(run["plans"][0][0]) if run.get("plans") else "",
        "none" if run["objective"] is None else f"{run['objective']:.6f}",
        f"{run['nodes']:,}" if "nodes" in run else "",
        f"{run['bytes'] / 1e9:.2f}" if "bytes" in run else "",
        len(run["all_seconds"]),
        run["version"] + ("" if is_current else ", stale"),
    )


def _seconds(value):
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _ending(run):
    if run["status"] != "time_limit":
        return run["status"]
    if not run["objective"] or run["bound"] is None:
        return "stopped"
    return f"stopped, gap {1 - run['bound'] / run['objective']:.1%}"


def _table(heads, rows):
    heads = heads.split("|")
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
