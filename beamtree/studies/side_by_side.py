"""Two results in one table."""

from beamtree.cases.dose_figures import dose_figures
from beamtree.cases.errors import InputError
from beamtree.cases.fingerprint import case_fingerprint, prescription_fingerprint
from beamtree.cases.scorecard import Score, scorecard
from beamtree.log.plan_tables import costs_of
from beamtree.log.terminal import figure, listed, percent
from beamtree.log.verdict import RunVerdict, comparison_warnings, problem_differences
from beamtree.result import Result
from beamtree.studies.columns import beams_text
from beamtree.studies.jobs import Request, setting_texts
from beamtree.studies.records import RunRecord
from beamtree.studies.table import Table, fixed

# A row's text, and the number behind it, if it has one.
Cells = dict[str, tuple[str, float | None]]


def side_by_side(first: Result, second: Result, names: tuple[str, str]) -> Table:
    """The settings that differ, then the figures of the searches and of the plans."""
    one, two = _settings(first), _settings(second)
    differing = [key for key in one | two if one.get(key, "") != two.get(key, "")]
    rows: list[tuple[str, ...]] = [
        (key, one.get(key) or "none", two.get(key) or "none", "") for key in differing
    ]
    left, right = _figures(first), _figures(second)
    for key in left | right:
        (text, old), (other, new) = left.get(key, ("", None)), right.get(key, ("", None))
        change = None if not old or new is None else 100 * (new - old) / abs(old)
        rows.append((key, text, other, fixed(change, 2)))
    rows += _scorecard_rows(first, second)
    if first.plan and second.plan and "case" not in differing:
        own = (
            listed(sorted({*a.beams} - {*b.beams})) for a, b in [(first, second), (second, first)]
        )
        rows.append(("beams in this plan alone", *own, ""))
    runs = list(zip(names, map(RunVerdict.of, (first, second)), strict=True))
    note = " ".join(comparison_warnings(runs, problem_differences(one, two)))
    return Table(("", *names, "change %"), tuple(rows), note)


def scores_under(judge: Result, other: Result | None) -> tuple[Score, ...]:
    """The other run's plan under the judge's lines. Empty if its case cannot answer them all."""
    if other is None or other.plan is None:
        return ()
    case, prescription = other.problem.case, judge.problem.prescription
    parts = [case.structures.get(name) for name in prescription.structures]
    if not all(part and len(part.voxels) for part in parts):
        return ()
    try:
        return scorecard(case, prescription, other.plan.intensity)
    except InputError:
        return ()


def _scorecard_rows(first: Result, second: Result) -> list[tuple[str, ...]]:
    """Both plans under the lines of both prescriptions."""
    texts: dict[str, list[str]] = {}
    for judge in first, second:
        for at, result in enumerate((first, second)):
            for each in scores_under(judge, result):
                worst = "" if each.worst_value is None else f", worst {each.text(each.worst_value)}"
                cells = texts.setdefault(f"{each.structure}: {each.criterion}", ["", ""])
                state = "met" if each.met else "NOT met"
                cells[at] = cells[at] or f"{each.text(each.value)}{worst}, {state}"
    return [(line, *cells, "") for line, cells in texts.items()]


def _settings(result: Result) -> dict[str, str]:
    problem = result.problem
    texts = setting_texts(Request("", problem, result.strategy, result.limits))
    return texts | {
        "case": f"{problem.case.name} ({case_fingerprint(problem.case)[:8]})",
        "prescription": prescription_fingerprint(problem.prescription)[:8],
        "workers": str(result.set_up.workers or ""),
    }


def _figures(result: Result) -> Cells:
    outcome, statistics = RunRecord.of(result), result.statistics
    cells: Cells = {"status": (str(RunVerdict.of(result)), None)}
    bounds = {
        "objective": result.objective,
        "bound": result.bound,
        "root bound": outcome.root_bound,
    }
    cells |= {name: (figure(value), value) for name, value in bounds.items()}
    cells["gap"] = percent(result.gap), None
    if (second := result.relaxation_bound) is not None:
        cells["bound for every plan"] = figure(second), second
    cells["nodes"] = str(result.nodes), result.nodes
    counts = {"LPs": outcome.lps, "cuts added": outcome.cuts_added}
    if outcome.departures:
        counts |= {"departures from the source": outcome.departures, "broken": outcome.broken}
    cells |= {name: (str(count), count) for name, count in counts.items() if count is not None}
    times = {"time s": result.seconds, "time to the best plan s": statistics.time_to_best_plan}
    cells |= {name: (fixed(value, 3), value) for name, value in times.items()}
    cells["beams used"] = beams_text(outcome) or "none", None
    if result.plan:
        costs = costs_of(result.problem, result.plan)
        cells |= {f"cost of {term}": (figure(cost), cost) for term, cost in costs.items()}
        doses = dose_figures(result.problem.case, result.problem.prescription, result.plan.dose)
        for structure, figures in doses.items():
            cells |= {f"{structure}: {k} Gy": (fixed(v, 2), v) for k, v in figures.items()}
    return cells
