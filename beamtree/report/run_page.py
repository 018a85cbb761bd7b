"""The report of one run."""

import re

from matplotlib.figure import Figure

from beamtree import figures
from beamtree.bnb.events import Fate
from beamtree.bnb.io.serialise import Json
from beamtree.bnb.statistics import Statistics
from beamtree.cases.dose_figures import dose_figures
from beamtree.cases.dvh import Dvh
from beamtree.figures.search import Course, progress_of
from beamtree.log import plan_tables, search_tables
from beamtree.log.summary import start_text
from beamtree.log.terminal import counted, duration, figure, listed
from beamtree.report import against as comparison
from beamtree.report.against import THIS_RUN
from beamtree.report.page import render
from beamtree.report.stored_run import StoredRun
from beamtree.report.tree_data import tree_data
from beamtree.result import Result
from beamtree.studies.side_by_side import scores_under
from beamtree.studies.table import Table

_SCRIPTS = ("ring.js", "node_panel.js", "tree_view.js", "explorer.js")
_FOLDERS = re.compile(r"""(?<![^\s'"(])(?:[A-Za-z]:\\|/(?! ))(?:[^/\\'":,;]+[/\\])+""")


def run_page(run: StoredRun, other: StoredRun | None = None, other_name: str = "") -> str:
    result, statistics, against = run.result, run.statistics, other.result if other else None
    head, courses = run.headline, [Course(THIS_RUN, statistics, run.headline.verdict.scope)]
    tables = {"plugins": _plugin_table(statistics), "search": _search_table(run, other, other_name)}
    tables["cuts"] = _cut_table(statistics)
    differences = comparison.differences(head, other.headline) if other else []
    if other:
        tables["against"] = comparison.side_by_side(head, other.headline, other_name)
        tables["other_cuts"] = _cut_table(other.statistics)
        if not {"case", "prescription"} & {*differences}:  # else its objective is another thing
            courses.append(Course(other_name, other.statistics, other.headline.verdict.scope))
    drawn = {
        "progress": progress_of(courses),
        "nodes": figures.nodes_by_depth(statistics),
        "time": figures.time_by_part(statistics),
    }
    if result:
        drawn |= _plan_figures(result, against, other_name)
        tables |= {"doses": _dose_table(result, against), "plans": _plans_table(result)}
        tables |= _protocol_tables(result, against, other_name)
        tables |= {"costs": _cost_table(result, against, other_name)}
    return render(
        "run.html",
        _SCRIPTS if run.trace else (),
        run=run,
        head=head,
        left_open=statistics.by_fate[Fate.OPEN],
        remarks=_remarks(run),
        departures=result.departures if result else (),
        departs=plan_tables.DEPARTS,
        other=other,
        warnings=comparison.warnings(head, other.headline, other_name) if other else [],
        differences=differences,
        has_other_course=len(courses) > 1,
        against=against,
        against_name=other_name,
        figures=drawn,
        tables=tables,
        settings=head.setting_texts,
        tree=_tree(run),
        other_tree=_tree(other) if other else None,
        nodes_text=_nodes_text,
    )


def _tree(run: StoredRun) -> Json | None:
    return (
        tree_data(run.trace, run.result.problem.case if run.result else None) if run.trace else None
    )


def _remarks(run: StoredRun) -> list[str]:
    """A file is named without its folders: a report is made to be passed on."""
    remarks: list[str | None] = [*run.headline.verdict.caveats]
    if result := run.result:
        cause = (result.error or "").partition("\n")[0]  # a traceback follows
        remarks += [_FOLDERS.sub("", text) for text in (cause, *result.notes)]
        remarks += [result.explanation, result.debug_solution, start_text(result)]
        remarks.append(plan_tables.scorecard_text(result.scorecard))
        remarks += [plan_tables.idle_text(result.plan), plan_tables.at_max_text(result.plan)]
    return [*dict.fromkeys(line for remark in remarks if remark for line in remark.splitlines())]


def _nodes_text(run: StoredRun) -> str:
    """How the nodes done add up, since the tree lacks some of them and also shows open ones."""
    done, statistics = run.headline.nodes, run.statistics
    parts = {
        "in the tree": statistics.nodes,
        "before a restart": statistics.abandoned_nodes,
        "in the first search, on the kept beams": done - statistics.all_nodes,
    }
    text = f"{counted(done, 'node')} done"
    if done != statistics.nodes:
        text += f" ({'; '.join(f'{count:,} {where}' for where, count in parts.items() if count)})"
    left = statistics.by_fate[Fate.OPEN]
    return text + f", and {left:,} left open" * (left > 0)


def _cut_table(statistics: Statistics) -> Table:
    return Table(search_tables.CUT_HEADERS, tuple(search_tables.cut_rows(statistics)))


def _search_table(run: StoredRun, other: StoredRun | None, name: str) -> Table:
    own = _search_facts(run)
    if other is None:
        return Table(("", THIS_RUN), tuple(own.items()))
    others = _search_facts(other)
    rows = ((key, own.get(key, ""), others.get(key, "")) for key in own | others)
    return Table(("", THIS_RUN, name), tuple(rows))


def _search_facts(run: StoredRun) -> dict[str, str]:
    found = {"Search": f"{_nodes_text(run)}, in {duration(run.headline.seconds)}"}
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
    own = {term for term, _, _ in rows}
    rows += [(term, "", "") for term in others if term not in own]
    both = [(*row, figure(others[row[0]]) if row[0] in others else "") for row in rows]
    both.append(("Objective", figure(result.objective), "", figure(against.objective)))
    return Table(("Term", "Cost", "Part", f"Cost in {name}"), tuple(both))


def _protocol_tables(result: Result, against: Result | None, name: str) -> dict[str, Table]:
    """The other run's plan is scored by this run's lines, where its case allows."""
    if result.plan is None:
        return dict.fromkeys(("scorecard", "scenarios"), Table.of([]))
    rows = plan_tables.scorecard_rows(result.scorecard)
    for row, other in zip(rows, scores_under(result, against), strict=False):
        row |= {f"Value in {name}": other.text(other.value)}
        row |= {f"Met in {name}": "yes" if other.met else "NO"}
    ranges = plan_tables.scenario_rows(result.problem, result.plan)
    return {"scorecard": Table.of(rows), "scenarios": Table.of(ranges)}


def _plan_figures(result: Result, against: Result | None, name: str) -> dict[str, Figure]:
    return {
        "beams": figures.beams(result),
        "dvh": figures.dvh(result, against, (THIS_RUN, name)),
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
