"""What a study's tables hold, and the part of that which a screen shows."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from beamtree.bnb.limits import Status
from beamtree.log.terminal import figure
from beamtree.studies.comparison import ComparedRun, Summary, labels, varied
from beamtree.studies.records import RunRecord
from beamtree.studies.table import Table, fixed

_OWN_COLUMNS = ("case", "sbrt", "max_beams", "eliminate", "neighbor")
# On a screen, in this order.
_SHOWN_OF_RUNS = (
    *("case", "λ", "M", "Nmax", "require", "forbid", "seed", "method"),
    *("status", "objective", "gap %", "final gap %", "nodes", "node ratio", "CPU s", "CPU ratio"),
    *("start worse by %", "best plan at s", "primal integral"),
    *("cuts added", "gap closed %", "LPs", "kept", "departures", "broken"),
    *("bound for every plan", "goals met"),
    *("beams used", "run"),
)
_SHOWN_OF_METHODS = (
    *("solved", "worst final gap %", "worst gap %", "mean nodes", "node ratio", "seed spread"),
    *("mean CPU s", "CPU ratio", "best plan at s", "primal integral", "mean cuts", "gap closed %"),
)
# Where outcomes have no CPU time.
_BY_THE_CLOCK = {"CPU s": "time s", "mean CPU s": "mean time s"}
# On a screen, "gap" is only ever between a plan and a bound.
_PLAINER = {
    "gap %": "worse by %",
    "worst gap %": "worse by %, max",
    "worst final gap %": "final gap %, max",
}


def run_table(rows: Sequence[ComparedRun]) -> Table:
    """The paper's columns, one more for each other setting that varies, and the search's."""
    entries = [row.entry for row in rows]
    others = [key for key in varied(entries) if key not in _OWN_COLUMNS]
    table = Table.of([_settings(row, others) | _figures(row) for row in rows])
    return table if any(entry.settings["sbrt"] for entry in entries) else table.without("λ")


def summary_table(summaries: Sequence[Summary]) -> Table:
    return Table.of([_summary_cells(summary, summaries) for summary in summaries])


def shown_runs(rows: Sequence[ComparedRun]) -> Table:
    table = run_table(rows)
    cells = [dict(zip(table.headers, own, strict=True)) for own in table.rows]
    for own, label in zip(cells, labels(rows), strict=True):
        own |= {"M": own.get("max_intensity", ""), "method": label}
    return _shown(Table.of(cells), _SHOWN_OF_RUNS).compact(keep=("status", "run"))


def shown_methods(summaries: Sequence[Summary]) -> Table:
    cells = [
        _summary_cells(each, summaries)
        | {"method": _marked(each), "solved": f"{each.solved}/{each.runs}"}
        for each in summaries
    ]
    return _shown(Table.of(cells), ["method", *_SHOWN_OF_METHODS]).compact(keep=("method",))


def numeric_columns(rows: Sequence[ComparedRun]) -> dict[str, list[Any]]:
    """A setting is a number where it is one in all runs that have it. What is unknown is None."""
    keys = dict.fromkeys(key for row in rows for key in row.entry.settings)
    settings = {key: _numbers([row.entry.settings.get(key) for row in rows]) for key in keys}
    settings["case"] = [row.entry.settings["case"] for row in rows]
    figures = [_numeric_figures(row) for row in rows]
    return settings | {key: [each[key] for each in figures] for key in (*figures, {})[0]}


def status_text(outcome: RunRecord | None) -> str:
    if outcome is None:
        return "not run"
    words = "failed" if outcome.status is Status.ERROR else outcome.status.replace("_", " ")
    return f"{words} (restricted)" if outcome.restricted else words


def beams_text(outcome: RunRecord) -> str:
    """Such as `3 7(2) 12`, where beam 7 has two apertures."""
    counts = outcome.apertures or [1] * len(outcome.beams)
    return " ".join(
        f"{beam}({count})" if count > 1 else str(beam)
        for beam, count in zip(outcome.beams, counts, strict=False)
    )


def _marked(summary: Summary) -> str:
    return f"{summary.label} (baseline)" if summary.is_baseline else summary.label


def _shown(table: Table, headers: Sequence[str]) -> Table:
    filled = table.without_empty().headers
    chosen = [each if each in filled else _BY_THE_CLOCK.get(each, each) for each in headers]
    table = table.only(*chosen)
    return Table(tuple(_PLAINER.get(each, each) for each in table.headers), table.rows)


def _settings(row: ComparedRun, others: Sequence[str]) -> dict[str, str]:
    settings = row.entry.settings
    size, _, limit = settings["neighbor"].partition(",")
    return {
        "case": settings["case"],
        "λ": settings["sbrt"],
        "Nmax": settings["max_beams"],
        "ε": settings["eliminate"],
        "S": size,
        "T": limit,
        **{key: settings.get(key, "") for key in others},
    }


def _figures(row: ComparedRun) -> dict[str, str]:
    outcome = row.entry.outcome or RunRecord(Status.ERROR)
    status = status_text(row.entry.outcome) + (", CONTRADICTED" if row.contradicted_by else "")
    searched = not row.entry.is_ideal

    def compared(value: float | None, places: int) -> str:
        return "" if row.is_baseline else fixed(value, places)

    return {
        "kept": fixed(outcome.kept, 0),
        "beams": str(len(outcome.beams) or ""),
        "objective": _objective(outcome.objective),
        "gap %": compared(row.gap, 2),
        "time s": fixed(outcome.seconds, 3),
        "less time %": compared(row.time_reduction, 1),
        "nodes": fixed(outcome.nodes, 0) if searched else "",
        "root bound": _objective(outcome.root_bound),
        "status": f"{status}, baseline" if row.is_baseline and searched else status,
        "run": row.entry.key,
        "beams used": beams_text(outcome),
        "final gap %": fixed(outcome.final_gap, 2),
        "node ratio": compared(row.ratio("nodes"), 2),
        "CPU s": fixed(outcome.cpu_seconds, 2),
        "CPU ratio": compared(row.ratio("cpu_seconds"), 2),
        "LPs": fixed(outcome.lps, 0) if searched else "",
        "cuts added": fixed(outcome.cuts_added, 0),
        "gap closed %": fixed(row.gap_closed, 1),
        "departures": str(outcome.departures or ""),
        "broken": str(outcome.broken or ""),
        "start worse by %": fixed(row.start_gap, 2),
        "best plan at s": fixed(outcome.seconds_to_best, 2),
        "primal integral": fixed(row.primal_integral, 3),
        "bound for every plan": _objective(outcome.relaxation_bound),
        "goals met": f"{outcome.goals_met}/{outcome.goals}" if outcome.goals else "",
    }


def _numeric_figures(row: ComparedRun) -> dict[str, Any]:
    outcome = row.entry.outcome
    own = asdict(outcome) if outcome else dict.fromkeys(asdict(RunRecord(Status.ERROR)))
    own["final_gap"] = own.pop("gap")  # "gap" is a setting
    del own["incumbents"]  # no single figure
    return own | {
        "status": outcome and outcome.status.value,
        "run": row.entry.key,
        "baseline": row.baseline.key,
        "solved": row.solved,
        "contradicted_by": row.contradicted_by and row.contradicted_by.key,
        "worse_by_percent": row.gap,
        "gap_closed_percent": row.gap_closed,
        "start_worse_by_percent": row.start_gap,
        "seconds_to_best": outcome and outcome.seconds_to_best,
        "primal_integral": row.primal_integral,
        "node_ratio": row.ratio("nodes"),
        "cpu_ratio": row.ratio("cpu_seconds"),
    }


def _numbers(texts: list[str | None]) -> list[Any]:
    for kind in int, float:
        try:
            return [kind(text) if text else None for text in texts]
        except ValueError:
            continue
    return [text or None for text in texts]


def _objective(value: float | None) -> str:
    return "" if value is None else figure(value)


def _unsolved(summary: Summary) -> int:
    return summary.runs - summary.solved


def _summary_cells(summary: Summary, everyone: Sequence[Summary]) -> dict[str, str]:
    alike = [each for each in everyone if each.kind == summary.kind]
    stopped_less = [each for each in alike if _unsolved(each) < _unsolved(summary)]

    def cost(name: str, places: int, mark: str = "") -> str:
        """Left out where stopping early would make it look as good as a method that went on."""
        own, rivals = getattr(summary, name), [getattr(each, name) for each in stopped_less]
        text = fixed(own, places)
        if not text or any(float(text) <= float(fixed(r, places) or -math.inf) for r in rivals):
            return ""
        return mark + text if summary.limited else text

    return {
        "method": summary.method,
        "runs": str(summary.runs),
        "solved": str(summary.solved),
        "at a limit": str(summary.limited),
        "mean time s": cost("seconds", 3, "≥"),
        "mean nodes": cost("nodes", 0, "≥"),
        "time / baseline": cost("time_ratio", 2),
        "worst gap %": cost("worst_gap", 2),
        "worst final gap %": fixed(summary.worst_final_gap, 2),
        "node ratio": cost("node_ratio", 2),
        "seed spread": fixed(summary.node_spread, 2),
        "mean CPU s": cost("cpu_seconds", 2, "≥"),
        "CPU ratio": cost("cpu_ratio", 2),
        "mean cuts": fixed(summary.cuts, 0),
        "gap closed %": fixed(summary.gap_closed, 1),
        "best plan at s": cost("seconds_to_best", 2),
        "primal integral": fixed(summary.primal_integral, 3),
        "baseline": "yes" if summary.is_baseline else "",
    }
