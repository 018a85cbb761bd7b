"""A search's statistics for the terminal."""

import math
from collections import Counter

from rich.table import Table
from rich.text import Text

from beamtree.bnb.events import Fate
from beamtree.bnb.io.text import escaped
from beamtree.bnb.statistics import Statistics
from beamtree.log.terminal import by_round, counted, duration, figure, percent, plain_table
from beamtree.result import Result

CUT_HEADERS = ("Family", "Added", "Cuts", "Ever binding", "Largest violation")

_FAMILIES = {"cut family": "up front", "separator": "in rounds"}
_MOST_ROWS = 8


def fate_table(statistics: Statistics) -> Table:
    """Nodes by depth and fate. A deep tree's levels are taken several at a time."""
    total = statistics.by_fate
    fates = [fate for fate in Fate if total[fate]]
    table = plain_table("Depth", "Done", *(fate.capitalize() for fate in fates))
    levels = max(statistics.by_depth) + 1
    step = math.ceil(levels / _MOST_ROWS)
    rows: dict[str, Counter[Fate]] = {}
    for first in range(0, levels, step):
        depths = range(first, min(first + step, levels))
        label = f"{first}-{depths[-1]}" if len(depths) > 1 else str(first)
        rows[label] = sum((statistics.by_depth.get(d, Counter()) for d in depths), Counter())
    for label, row in (rows | {"all": total}).items():
        done = row.total() - row[Fate.OPEN]
        counts = (f"{n:,}" * (n > 0) for n in (done, *(row[fate] for fate in fates)))
        table.add_row(label, *counts, style="bold" if label == "all" else None)
    return table


def plugin_table(statistics: Statistics) -> Table:
    table = plain_table(
        "Plug-in", "Kind", "Calls", "Seconds", "Cuts", "Fixings", "Prunings", "Plans"
    )
    table.columns[0].justify = table.columns[1].justify = "left"
    for name, each in statistics.plugins.items():
        if each.calls and name != "log":
            counts = each.cuts, each.fixings, each.prunings, each.plans
            cells = f"{each.calls:,}", f"{each.seconds:.2f}", *(f"{n:,}" * (n > 0) for n in counts)
            table.add_row(Text(escaped(name)), each.kind, *cells)
    return table


def cut_rows(statistics: Statistics) -> list[tuple[str, ...]]:
    """Under CUT_HEADERS, for each family of cuts, even one that gave none."""
    rows: list[tuple[str, ...]] = []
    for name, each in statistics.plugins.items():
        if each.kind in _FAMILIES and each.calls:
            violation = f"{each.violation:.4g}" if each.violation else ""
            # A stored result that has neither figure may not have recorded them.
            binding = f"{each.binding:,}" if each.binding or violation else ""
            rows.append((name, _FAMILIES[each.kind], f"{each.cuts:,}", binding, violation))
    return rows


def cut_table(rows: list[tuple[str, ...]]) -> Table:
    table = plain_table(*CUT_HEADERS)
    table.columns[0].justify = table.columns[1].justify = "left"
    for name, *cells in rows:
        table.add_row(Text(escaped(name)), *cells)
    return table


def facts(result: Result) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    for title, text in fact_texts(result).items():
        grid.add_row(title, Text(escaped(text)))
    return grid


def fact_texts(result: Result) -> dict[str, str]:
    statistics = result.statistics
    rows = {"Root": _root(statistics), "By round": by_round(statistics.root_bounds)}
    rows |= {"Work": _work(result), "Time": _time(statistics)}
    if statistics.objectives:
        first, best = statistics.objectives[0][0], statistics.objectives[-1][0]
        rows["Plans"] = (
            f"first at {duration(first)}, best at {duration(best)}; "
            f"primal-dual integral {statistics.primal_dual_integral:.3g}"
        )
    return {title: text for title, text in rows.items() if text}


def _root(statistics: Statistics) -> str:
    if statistics.root_bound_before_cuts is None:
        return ""
    text = f"bound {figure(statistics.root_bound_before_cuts)}"
    if statistics.root_gap is not None:
        text += f", gap {percent(statistics.root_gap)}"
    if statistics.root_bounds:  # only then are the two bounds alike
        text += f"; separated cuts took it to {figure(statistics.root_bound)}"
        if statistics.root_gap_closed is not None:
            text += f", closing {statistics.root_gap_closed:z.1%} of the gap"
    if any(each.cuts and each.kind == "cut family" for each in statistics.plugins.values()):
        text += "; beamtree root-gap measures the up-front cuts' part in it"
    return text


def _work(result: Result) -> str:
    statistics = result.statistics
    work = statistics.work.plus(statistics.candidate_work)
    parts = [counted(work.iterations, "ascent iteration")] if work.iterations else []
    parts += [counted(work.lps, "LP"), counted(work.pivots, "pivot")]
    parts.append(f"{counted(statistics.candidates, 'beam set')} tried")
    if result.set_up.seed_nodes:
        parts.append(f"after {counted(result.set_up.seed_nodes, 'node')} on the kept beams")
    if statistics.restarts:
        lost = counted(statistics.abandoned_nodes, "node")
        parts.append(f"{counted(statistics.restarts, 'restart')} that gave up {lost}")
    return ", ".join(parts)


def _time(statistics: Statistics) -> str:
    parts = statistics.seconds | {"plug-ins": sum(p.seconds for p in statistics.plugins.values())}
    return ", ".join(f"{part} {duration(seconds)}" for part, seconds in parts.items())
