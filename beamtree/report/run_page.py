"""The report of one run."""

from matplotlib.figure import Figure

from beamtree import figures
from beamtree.bnb.io.serialise import Json
from beamtree.bnb.statistics import Statistics
from beamtree.cases.dose_figures import dose_figures
from beamtree.cases.dvh import Dvh
from beamtree.cases.fingerprint import case_fingerprint
from beamtree.log import plan_tables, search_tables
from beamtree.log.terminal import duration, figure, listed
from beamtree.report.page import render
from beamtree.report.stored_run import Headline, StoredRun
from beamtree.report.tree_data import tree_data
from beamtree.result import Result
from beamtree.studies.table import Table

_SCRIPTS = ("node_panel.js", "tree_view.js", "explorer.js")


def run_page(run: StoredRun, other: StoredRun | None = None, other_name: str = "") -> str:
    result, statistics, against = run.result, run.statistics, other.result if other else None
    labels = "this run", other_name
    drawn = {
        "progress": figures.progress(statistics, other.statistics if other else None, labels),
        "nodes": figures.nodes_by_depth(statistics),
        "time": figures.time_by_part(statistics),
    }
    tables = {"plugins": _plugin_table(statistics), "search": _search_table(run, other, other_name)}
    tables["cuts"] = Table(search_tables.CUT_HEADERS, tuple(search_tables.cut_rows(statistics)))
    if result:
        drawn |= _plan_figures(result, against, other_name)
        tables |= {"doses": _dose_table(result, against), "plans": _plans_table(result)}
        tables |= {"costs": _cost_table(result, against, other_name)}
    return render(
        "run.html",
        _SCRIPTS if run.trace else (),
        run=run,
        head=run.headline,
        remarks=_remarks(run, against),
        departures=result.departures if result else (),
        departs=plan_tables.DEPARTS,
        against=against,
        against_name=other_name,
        figures=drawn,
        tables=tables,
        settings=_settings(run.headline),
        tree=_tree(run),
        other_tree=_tree(other) if other else None,
    )


def _tree(run: StoredRun) -> Json | None:
    return (
        tree_data(run.trace, run.result.problem.case if run.result else None) if run.trace else None
    )


def _remarks(run: StoredRun, against: Result | None) -> list[str]:
    remarks: list[str | None] = []
    if run.headline.restrictions:
        remarks.append("The bound holds under those heuristics only: a better plan may exist.")
    if result := run.result:
        cause = (result.error or "").partition("\n")[0]  # a traceback follows, full of paths
        remarks += [cause, result.explanation, result.debug_solution, *result.notes]
        remarks.append(plan_tables.idle_text(result.plan))
        if len({case_fingerprint(each.problem.case) for each in (result, against or result)}) > 1:
            remarks.append("The dotted run is on another case. Structures are matched by name.")
    return [line for remark in remarks if remark for line in remark.splitlines()]


def _search_table(run: StoredRun, other: StoredRun | None, name: str) -> Table:
    own = _search_facts(run)
    if other is None:
        return Table(("", "this run"), tuple(own.items()))
    others = _search_facts(other)
    rows = ((key, own.get(key, ""), others.get(key, "")) for key in own | others)
    return Table(("", "this run", name), tuple(rows))


def _search_facts(run: StoredRun) -> dict[str, str]:
    head = run.headline
    found = {"Nodes": f"{head.nodes:,} in {duration(head.seconds)}"}
    if result := run.result:
        most = result.problem.prescription.max_intensity
        found["Bounding"] = result.set_up.bounding or "none"
        found["M"] = "none" if most is None else plan_tables.span(most)
        found |= search_tables.fact_texts(result)
        found.pop("Time", None)  # it has a figure
    return found


def _cost_table(result: Result, against: Result | None, name: str) -> Table:
    if result.plan is None:
        return Table.of([])
    rows = plan_tables.cost_rows(plan_tables.costs_of(result.problem, result.plan))
    if against is None or against.plan is None:
        return Table(("Term", "Cost", "Part"), tuple(rows))
    others = plan_tables.costs_of(against.problem, against.plan)
    both = ((*row, figure(others[row[0]]) if row[0] in others else "") for row in rows)
    return Table(("Term", "Cost", "Part", f"Cost in {name}"), tuple(both))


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
    return Table.of(rows).without_empty()


def _doses(result: Result | None) -> dict[str, dict[str, float]]:
    if result is None or result.plan is None:
        return {}
    case, dose = result.problem.case, result.plan.dose
    return {
        name: {"min": Dvh.of(case.structures[name], dose).min, **doses}
        for name, doses in dose_figures(case, result.problem.prescription, dose).items()
    }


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
            | {key.capitalize(): f"{n:,}" if (n := getattr(each, key)) else "" for key in counts}
            for name, each in statistics.plugins.items()
            if each.calls and each.kind != "observer"
        ]
    ).without_empty()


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
