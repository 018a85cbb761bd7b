"""A trace for the terminal: its totals, its tree, and one node in full."""

from collections import Counter
from collections.abc import Iterator

from rich.table import Table
from rich.text import Text
from rich.tree import Tree

from beamtree.bnb.arrays import FREE, OFF, ON
from beamtree.bnb.bounder import Solution
from beamtree.bnb.events import CutAdded, Fate, NewIncumbent, NodeDone
from beamtree.bnb.io.text import (
    counts_text,
    escaped,
    fixings_text,
    numbers_text,
    ranges_text,
    row_text,
)
from beamtree.bnb.limits import proves, relative_gap
from beamtree.bnb.rows import Row
from beamtree.bnb.trace.tree import Trace
from beamtree.log.terminal import by_round, percent
from beamtree.log.verdict import RunVerdict

_MOST_NODES = 63
_MOST_LEVELS = 12
_MOST_CUTS = 10
_MOST_LISTED = 40  # with more beams than this, a node's are given as ranges
_MOST_TERMS = 12  # on y; a row on x has hundreds, and a few of those tell as much
_MOST_MIXED_TERMS = 3
_STYLES = {
    Fate.BRANCHED: "blue",
    Fate.PRUNED: "dim",
    Fate.EXCLUDED: "magenta",
    Fate.INFEASIBLE: "red",
    Fate.PLAN: "bold green",
    Fate.OPEN: "yellow",
}


def totals(trace: Trace) -> Text:
    fates = ", ".join(f"{trace.by_fate[fate]:,} {fate}" for fate in Fate if trace.by_fate[fate])
    verdict = RunVerdict.of_trace(trace)
    lines = [f"Status: {verdict}", f"Nodes: {len(trace.nodes):,} ({fates})"]
    for source, family in trace.cut_families().items():
        binding = f", {family.binding:,} ever binding" if family.binding or family.violation else ""
        worst = f", violated by up to {family.violation:.4g}" if family.violation else ""
        lines.append(f"Cuts from {source}: {family.cuts:,}{binding}{worst}")
    if rounds := _rounds(trace.nodes[1]):
        lines.append(f"Root bound by round: {rounds}")
    if trace.bounds:
        lines.append(f"Bound: {trace.bounds[-1].bound:.7g}{verdict.scope}")
    if trace.incumbents:
        best = trace.incumbents[-1].solution
        lines.append(f"Best plan: {best.objective:.7g}, beams {_beams(best)}")
    return Text("\n".join(map(escaped, lines)))


def levels_that_fit(trace: Trace, top: int) -> int:
    """How many levels below `top` make a tree that a person can take in."""
    level, shown = [top], 1
    for depth in range(_MOST_LEVELS):
        level = [child for number in level for child, _ in trace.nodes[number].children]
        shown += len(level)
        if shown > _MOST_NODES:
            return max(depth, 1)
    return _MOST_LEVELS


def subtree(trace: Trace, top: int, levels: int) -> Tree:
    below = _descendants(trace)
    objectives = {each.node: each.solution.objective for each in trace.incumbents}
    tree = Tree("", hide_root=True, guide_style="dim")
    waiting = [(tree, top, levels)]
    while waiting:
        parent, number, left = waiting.pop()
        node = trace.nodes[number]
        label = _label(trace, node, objectives.get(number))
        branch = parent.add(label)
        if left:
            waiting += [(branch, child, left - 1) for child, _ in reversed(node.children)]
        elif node.children:
            label.append(f"  [{below[number]:,} more below]", "italic")
    return tree


def explanation(trace: Trace, number: int) -> Table:
    path = trace.path(number)
    node, work = path[-1], path[-1].work
    fixed = trace.states(number)
    text_of = ranges_text if len(fixed) > _MOST_LISTED else numbers_text
    on, off, free = (
        text_of(i for i, state in enumerate(fixed) if state == value) or "none"
        for value in (ON, OFF, FREE)
    )
    cuts = trace.cuts.get(number, [])
    more = len(cuts) - _MOST_CUTS
    rows = [
        ("Node", f"{number}, at depth {node.depth}"),
        ("Fate", _fate(node)),
        ("Path", " > ".join(_step(trace, step) for step in path)),
        ("Bound", bound_text(node)),
        ("Cutoff", dict(cutoff_texts(trace)).get(number, "")),
        ("At most", counts_text(trace.counts(number), trace.arc_finder(number))),
        ("Beams on", on),
        ("Beams off", off),
        ("Beams free", free),
        ("Fixed here", fixings_text(node.fixings)),
        ("y", _y(node)),
        *(("Cut", cut_text(trace, added)) for added in cuts[:_MOST_CUTS]),
        ("", f"and {more:,} more, which the report lists" * (more > 0)),
        ("Logged", ", ".join(f"{name} = {value}" for name, value in (node.values or {}).items())),
        *(("Incumbent", text) for text in _incumbents(trace, number)),
        ("Work", f"iterations {work.iterations:,}, LPs {work.lps:,}, pivots {work.pivots:,}"),
        ("Seconds", f"made {node.created:.3f}, begun {node.started:.3f}, left {node.time:.3f}"),
    ]
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for title, text in rows:
        if text:
            table.add_row(title, Text(escaped(text)))
    return table


def _descendants(trace: Trace) -> Counter[int]:
    below: Counter[int] = Counter()
    for node in reversed(trace.nodes.values()):  # children come after their parent
        below[node.parent] += below[node.id] + 1
    return below


def _label(trace: Trace, node: NodeDone, objective: float | None) -> Text:
    fate = escaped(_fate(node)), _STYLES[node.fate]
    label = Text.assemble((_step(trace, node), "bold"), "  ", fate)
    if node.fate is not Fate.INFEASIBLE:
        label.append(f"  bound {node.bound:.7g}")
    for name, count in (("fixed", len(node.fixings)), ("cuts", len(trace.cuts.get(node.id, ())))):
        if count:
            label.append(f"  {name} {count}", "dim")
    if objective is not None:
        label.append(f"  incumbent {objective:.7g}", "green")
    return label


def _step(trace: Trace, node: NodeDone) -> str:
    return f"#{node.id} {trace.branch_text(node) or 'root'}"


def _fate(node: NodeDone) -> str:
    return f"{node.fate} by {node.reason}" if node.reason else node.fate


def cutoff_texts(trace: Trace) -> Iterator[tuple[int, str]]:
    """Each pruned node's number, and what its bound was held against."""
    metadata, best = trace.header.metadata, None
    for event in trace.events:
        if isinstance(event, NewIncumbent):
            best = event.solution.objective
        elif isinstance(event, NodeDone) and event.fate is Fate.PRUNED and best is not None:
            yield event.id, _cutoff(event.bound, best, metadata.get("gap"), metadata.get("top"))


def _cutoff(bound: float, best: float, gap: object, top: object) -> str:
    """An older trace lacks the gap, and a resumed run may have widened it."""
    plan = f"the best plan so far, {best:.9g}"
    if isinstance(top, int) and top > 1:
        return f"set by the last of the {top} plans kept, so it may be above {plan}"
    if isinstance(gap, int | float) and proves(bound, cutoff := best - gap * abs(best)):
        return f"{cutoff:.9g}: {plan}, less the allowed gap of {100 * gap:g}%"
    below = relative_gap(best, bound)
    return f"{plan}, less the allowed gap" + f"; the bound is {percent(below)} below" * (below > 0)


def bound_text(node: NodeDone) -> str:
    first = node.bound_before_cuts
    if first is None:
        return f"{node.bound:.9g}, with no relaxation of its own"
    kind = "the exact relaxation" if node.exact else "valid, but not the exact relaxation"
    if rounds := _rounds(node):
        return f"{node.bound:.9g}, {kind}; by round {rounds}"
    return f"{node.bound:.9g}, {kind}" + (f"; {first:.9g} at first" if first < node.bound else "")


def _rounds(node: NodeDone) -> str:
    first, later = node.bound_before_cuts, node.bounds_after_cuts
    return by_round([first, *later]) if later and first is not None else ""


def _beams(solution: Solution) -> str:
    return numbers_text(solution.binaries) or "none"


def _y(node: NodeDone) -> str:
    if node.y is None:
        return ""
    return " ".join(f"y{i + 1}={value:.4g}" for i, value in enumerate(node.y) if value) or "all 0"


def short_row(row: Row) -> str:
    return row_text(row, _MOST_MIXED_TERMS if row.x else _MOST_TERMS)


def cut_text(trace: Trace, added: CutAdded) -> str:
    cut = added.cut
    facts = ["valid" if cut.valid else "heuristic", "local" if cut.local else "global"]
    facts.append(f"from {added.source}" + (f" in round {added.round}" if added.round else ""))
    if added.violation is not None:
        how = "violated by" if added.violation > 0 else "with a slack of"
        facts.append(f"{how} {abs(added.violation):.4g}")
    if added.violation is not None or trace.binding:  # else the trace may not have recorded it
        facts.append("binding" if trace.is_binding(added) else "never binding")
    name = f"{cut.name}: " if cut.name and cut.name != added.source else ""
    return f"{name}{short_row(cut)} ({', '.join(facts)})"


def _incumbents(trace: Trace, number: int) -> list[str]:
    return [
        f"{each.solution.objective:.9g}, beams {_beams(each.solution)} ({each.source})"
        for each in trace.incumbents
        if each.node == number
    ]
