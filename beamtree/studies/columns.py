"""What a study's tables show."""

from collections.abc import Sequence

from beamtree.log.terminal import figure
from beamtree.studies.comparison import Row, Summary, varied
from beamtree.studies.records import Outcome
from beamtree.studies.table import Table
from bnb.limits import Status

_OWN_COLUMNS = ("case", "sbrt", "max_beams", "eliminate", "neighbor")


def run_table(rows: Sequence[Row]) -> Table:
    """The paper's columns, one more for each other setting that varies, and the search's."""
    entries = [row.entry for row in rows]
    others = [key for key in varied(entries) if key not in _OWN_COLUMNS]
    table = Table.of([_settings(row, others) | _figures(row) for row in rows])
    return table if any(entry.settings["sbrt"] for entry in entries) else table.without("λ")


def summary_table(summaries: Sequence[Summary]) -> Table:
    return Table.of([_summary_cells(summary) for summary in summaries])


def fixed(value: float | None, places: int) -> str:
    """Empty for none, and never -0.0."""
    return "" if value is None else f"{value:z.{places}f}"


def status_text(outcome: Outcome | None) -> str:
    if outcome is None:
        return "not run"
    words = "failed" if outcome.status is Status.ERROR else outcome.status.replace("_", " ")
    return f"{words} (restricted)" if outcome.restricted else words


def beams_text(outcome: Outcome) -> str:
    """Such as `3 7(2) 12`, where beam 7 has two apertures."""
    counts = outcome.apertures or [1] * len(outcome.beams)
    return " ".join(
        f"{beam}({count})" if count > 1 else str(beam)
        for beam, count in zip(outcome.beams, counts, strict=False)
    )


def _settings(row: Row, others: Sequence[str]) -> dict[str, str]:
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


def _figures(row: Row) -> dict[str, str]:
    outcome = row.entry.outcome or Outcome(Status.ERROR)
    status = status_text(row.entry.outcome)
    searched = not row.entry.is_ideal
    return {
        "kept": fixed(outcome.kept, 0),
        "beams": str(len(outcome.beams) or ""),
        "objective": _objective(outcome.objective),
        "gap %": "" if row.is_baseline else fixed(row.gap, 2),
        "time s": fixed(outcome.seconds, 3),
        "less time %": "" if row.is_baseline else fixed(row.time_reduction, 1),
        "nodes": fixed(outcome.nodes, 0) if searched else "",
        "root bound": _objective(outcome.root_bound),
        "status": f"{status}, baseline" if row.is_baseline and searched else status,
        "run": row.entry.key,
        "beams used": beams_text(outcome),
    }


def _objective(value: float | None) -> str:
    return "" if value is None else figure(value)


def _summary_cells(summary: Summary) -> dict[str, str]:
    at_least = "≥" if summary.limited else ""
    return {
        "method": summary.method,
        "runs": str(summary.runs),
        "solved": str(summary.solved),
        "at a limit": str(summary.limited),
        "mean time s": at_least + fixed(summary.seconds, 3),
        "mean nodes": at_least + fixed(summary.nodes, 0),
        "time / baseline": fixed(summary.time_ratio, 2),
        "worst gap %": fixed(summary.worst_gap, 2),
    }
