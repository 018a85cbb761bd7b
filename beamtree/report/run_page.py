"""The report of one run."""

from matplotlib.figure import Figure

from beamtree import figures
from beamtree.log import plan_tables
from beamtree.log.terminal import figure, listed
from beamtree.report.page import render
from beamtree.report.stored_run import Headline, StoredRun
from beamtree.report.tree_data import tree_data
from beamtree.result import Result
from beamtree.studies.table import Table
from bnb.statistics import Statistics
from cases.dose_figures import dose_figures
from cases.dvh import Dvh
from cases.fingerprint import case_fingerprint

_SCRIPTS = ("node_panel.js", "tree_view.js", "explorer.js")


def run_page(run: StoredRun, against: Result | None = None, against_name: str = "") -> str:
    result, statistics = run.result, run.statistics
    case = result.problem.case if result else None
    drawn = {
        "progress": figures.progress(statistics),
        "nodes": figures.nodes_by_depth(statistics),
        "time": figures.time_by_part(statistics),
    }
    tables = {"plugins": _plugin_table(statistics)}
    if result:
        drawn |= _plan_figures(result, against, against_name)
        tables |= {"doses": _dose_table(result, against), "plans": _plans_table(result)}
    return render(
        "run.html",
        _SCRIPTS if run.trace else (),
        run=run,
        head=run.headline,
        remarks=_remarks(run, against),
        against=against,
        against_name=against_name,
        figures=drawn,
        tables=tables,
        settings=_settings(run.headline),
        tree=run.trace and tree_data(run.trace, case),
    )


def _remarks(run: StoredRun, against: Result | None) -> list[str]:
    remarks: list[str | None] = []
    if run.headline.restrictions:
        remarks.append("The bound holds under those heuristics only: a better plan may exist.")
    if result := run.result:
        cause = (result.error or "").partition("\n")[0]  # a traceback follows, full of paths
        remarks += [cause, result.explanation, result.debug_solution, *result.notes]
        if len({case_fingerprint(each.problem.case) for each in (result, against or result)}) > 1:
            remarks.append("The dotted run is on another case. Structures are matched by name.")
    return [line for remark in remarks if remark for line in remark.splitlines()]


def _plan_figures(result: Result, against: Result | None, name: str) -> dict[str, Figure]:
    return {
        "beams": figures.beams(result),
        "dvh": figures.dvh(result, against, ("this run", name)),
        "fluence": figures.fluence(result),
        "dose": figures.dose_slice(result),
    }


def _dose_table(result: Result, against: Result | None) -> Table:
    if result.plan is None:
        return Table.of([])
    rows, others = [], _doses(against)
    for name, doses in _doses(result).items():
        cells = {f"{key}, Gy": f"{dose:.2f}" for key, dose in doses.items()}
        for key, dose in others.get(name, {}).items():
            cells[f"{key}, Gy"] += f" ({dose:.2f})"
        goal = result.problem.prescription.structures[name]
        dvh = Dvh.of(result.problem.case.structures[name], result.plan.dose)
        limits = "; ".join(plan_tables.limit_texts(goal, dvh))
        weight = f"{goal.weight:g}" if goal.weight else ""
        rows.append({"Structure": name, **cells, "Weight": weight, "Limits, Gy": limits})
    return Table.of(rows)


def _doses(result: Result | None) -> dict[str, dict[str, float]]:
    if result is None or result.plan is None:
        return {}
    return dose_figures(result.problem.case, result.problem.prescription, result.plan.dose)


def _plans_table(result: Result) -> Table:
    return Table.of(
        [
            {"Rank": str(rank), "Objective": figure(plan.objective), "Beams": listed(plan.beams)}
            for rank, plan in enumerate(result.plans, 1)
        ]
    )


def _plugin_table(statistics: Statistics) -> Table:
    counts = "calls", "cuts", "fixings", "prunings", "plans"
    return Table.of(
        [
            {"Plug-in": name, "Kind": each.kind}
            | {key.capitalize(): f"{getattr(each, key):,}" for key in counts}
            for name, each in statistics.plugins.items()
            if each.calls and each.kind != "observer"
        ]
    )


def _settings(headline: Headline) -> dict[str, dict[str, str]]:
    """Those that are set, less the paths: a report is made to be passed on."""
    return {
        group: {
            key: text for key in values if key != "plugin_files" and (text := _words(values[key]))
        }
        for group, values in (headline.settings | {"versions": headline.versions}).items()
        if values
    }


def _words(value: object) -> str:
    if isinstance(value, dict):
        return f"({', '.join(f'{key} {_words(item)}' for key, item in value.items())})"
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value is None else str(value)
