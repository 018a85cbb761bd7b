"""The runs as Markdown, and the check that they agree."""

from statistics import geometric_mean

from optima import read_optima

import beamtree
from benchmarking.runs import RELEASE_COMMIT
from benchmarking.works import BEAMTREE, GROUPS, HIGHS, RELEASE, SCIP, YARDSTICK

_METHOD = f"""\
Gap 1e-4, and one thread unless a work has more workers. Each run has a new process, with the
kernels loaded, and is timed in wall seconds from the loaded case to the proof. Of a quick work's
runs the median is shown. The peers get the textbook model and their default settings; building that
model is not timed. Peak memory is the whole process's. The release is {RELEASE_COMMIT}."""
_RIVALS = {RELEASE: "the release", SCIP: "SCIP", HIGHS: "HiGHS MIP"}


def markdown(groups, runs):
    parts, yardstick = [_METHOD], runs.kept_run(YARDSTICK, RELEASE)
    if yardstick:
        parts.append(f"R, the release's time on {YARDSTICK.name}, is {yardstick['seconds']:.2f} s.")
    for group in groups:
        works = [work for work in GROUPS[group] if runs.kept_run(work, BEAMTREE)]
        if works:
            rows = [_row(work, runs, yardstick) for work in works]
            parts += [f"## {group}", _table(rows), *_means(works, runs)]
    if conflicts := disagreements(groups, runs):
        parts.append(f"**The objectives disagree on: {'; '.join(conflicts)}.**")
    else:
        parts.append("No result contradicts another run of its problem, or a known optimum.")
    places = {(run["date"], run["machine"]) for by in runs.kept.values() for run in by.values()}
    return "\n\n".join([*parts, *(f"Measured on {date}: {on}." for date, on in sorted(places))])


def disagreements(groups, runs):
    """The works with a plan that beats what a run, or a record, has proved of their problem."""
    table = [
        (row.case, row.settings, row.objective) for row in read_optima(*runs.data) if row.is_proved
    ]
    library = (each for each in beamtree.instances() if each["optimum"] is not None)
    table += [(each["name"], {"max_beams": each["max_beams"]}, each["optimum"]) for each in library]
    found = []
    for work in (work for group in groups for work in GROUPS[group]):
        known = [value for *posed, value in table if posed == [work.case, work.settings]]
        if _conflict(runs.kept.get(work.name, {}).values(), known):
            found.append(work.name)
    return found


def _conflict(runs, known):
    plans = known + [run["objective"] for run in runs if run["objective"] is not None]
    runs = [run for run in runs if not run.get("is_restricted")]
    proved = known + [run["bound"] for run in runs if run["bound"] is not None]
    if plans and any(run["status"] == "infeasible" for run in runs):
        return True
    return any(plan < bound - 1e-4 * abs(bound) - 1e-6 for plan in plans for bound in proved)


def _row(work, runs, yardstick):
    run = runs.kept_run(work, BEAMTREE)
    row = {"work": work.name + ("" if runs.is_current(run, BEAMTREE) else " (stale)")}
    row["seconds"] = _time(run)
    if yardstick:
        row["R"] = f"{run['seconds'] / yardstick['seconds']:.3g}"
    for solver, rival in _rivals(work, runs):
        row[f"{_RIVALS[solver]}, s"] = _time(rival)
    forms = {"first_plan": ".3g", "objective": ".6f", "bound": ".7g", "second_bound": ".7g"}
    forms["nodes"] = ","
    row |= {key.replace("_", " "): format(run[key], forms[key]) for key in forms if run.get(key)}
    return row | ({"GB": f"{run['bytes'] / 1e9:.2f}"} if "bytes" in run else {})


def _rivals(work, runs):
    found = ((solver, runs.kept_run(work, solver)) for solver in work.solvers[1:])
    return [(solver, run) for solver, run in found if run]


def _means(works, runs):
    """A rival that was stopped counts with the time that it had."""
    ratios = {}
    for work in works:
        for solver, rival in _rivals(work, runs):
            own = runs.kept_run(work, BEAMTREE)["seconds"]
            ratios.setdefault(solver, []).append(rival["seconds"] / own)
    return [
        f"Against {_RIVALS[solver]}: {geometric_mean(each):.3g} times as fast in the geometric "
        f"mean, and {min(each):.3g} at the least."
        for solver, each in ratios.items()
    ]


def _time(run):
    seconds = f"{run['seconds']:.0f}" if run["seconds"] >= 100 else f"{run['seconds']:.3g}"
    if run["status"] == "optimal":
        return seconds
    has_gap = run["objective"] and run["bound"] is not None
    gap = f", gap {1 - run['bound'] / run['objective']:.1%}" if has_gap else ""
    return f"{seconds} ({run['status']}{gap})"


def _table(rows):
    heads = list(dict.fromkeys(key for row in rows for key in row))
    lines = [heads, ["---"] * len(heads), *([row.get(key, "") for key in heads] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
