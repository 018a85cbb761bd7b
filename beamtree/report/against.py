"""What a report says of the other run, which may have lost its case or never have finished."""

from beamtree.log.terminal import duration, figure, listed, percent
from beamtree.log.verdict import comparison_warnings, problem_differences
from beamtree.report.stored_run import Headline
from beamtree.studies.table import Table, fixed

THIS_RUN = "this run"


def differences(own: Headline, other: Headline) -> list[str]:
    """What makes them two problems. A run with no result has no settings to tell."""
    if own.settings and other.settings:
        return problem_differences(own.all_settings, other.all_settings)
    return ["sbrt"] * (own.verdict.is_sbrt != other.verdict.is_sbrt)


def warnings(own: Headline, other: Headline, name: str) -> list[str]:
    runs = ("This run", own.verdict), (name, other.verdict)
    found = list(comparison_warnings(runs, differences(own, other)))
    if not (own.settings and other.settings):
        found.append("A run without a result has no settings, so the problems may differ.")
    return found


def side_by_side(own: Headline, other: Headline, name: str) -> Table:
    """The verdicts, the figures with their change from the other run, and unequal settings."""
    are_whole = own.verdict.is_complete and other.verdict.is_complete
    nodes, seconds = _change(own.nodes, other.nodes), _change(own.seconds, other.seconds)
    rows = [
        ("Verdict", str(own.verdict), str(other.verdict), ""),
        ("Objective", *_figures(own.objective, other.objective)),
        ("Bound", _bound(own), _bound(other), ""),
        ("Gap", percent(own.gap), percent(other.gap), ""),
        ("Beams", listed(own.beams), listed(other.beams), ""),
        ("Nodes done", f"{own.nodes:,}", f"{other.nodes:,}", nodes * are_whole),
        ("Time", duration(own.seconds), duration(other.seconds), seconds * are_whole),
    ]
    second = own.verdict.unrestricted_bound, other.verdict.unrestricted_bound
    if second != (None, None):
        rows.insert(4, ("Bound for every plan", *_figures(*second)))
    if own.settings and other.settings:
        one, two = own.all_settings, other.all_settings
        unequal = (key for key in one | two if one.get(key) != two.get(key))
        rows += [(key, one.get(key, "none"), two.get(key, "none"), "") for key in unequal]
    return Table(("", THIS_RUN, name, "Change, %"), tuple(rows))


def _figures(own: float | None, other: float | None) -> tuple[str, str, str]:
    return figure(own), figure(other), _change(own, other)


def _bound(run: Headline) -> str:
    return "none" if run.bound is None else figure(run.bound) + run.verdict.scope


def _change(own: float | None, other: float | None) -> str:
    return fixed(None if own is None or not other else 100 * (own - other) / abs(other), 2)
