"""A trace in the formats of other programs."""

import csv
import io
from collections.abc import Callable, Iterator

from bnb.events import Fate
from bnb.text import branch_text, escaped, spreadsheet_cell
from bnb.trace.bak import bak_lines
from bnb.trace.graphml import graphml_lines
from bnb.trace.header import TraceError
from bnb.trace.tree import Trace
from bnb.trace.vbc import vbc_lines

_FILLS = {
    Fate.BRANCHED: "#cfe2f3",
    Fate.PRUNED: "#d9d9d9",
    Fate.EXCLUDED: "#ead1f2",
    Fate.INFEASIBLE: "#f4cccc",
    Fate.PLAN: "#b6e2a8",
    Fate.OPEN: "#fff2cc",
}
_DOT_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})


def export_trace(trace: Trace, format: str) -> str:
    """The text of a file in one of FORMATS, to be saved as UTF-8."""
    if format not in FORMATS:
        raise TraceError(f"unknown format {format!r}; the choices are {', '.join(FORMATS)}")
    return "".join(f"{line}\n" for line in FORMATS[format](trace))


def _dot_lines(trace: Trace) -> Iterator[str]:
    yield "digraph search {"
    yield '  node [shape=box, style="rounded,filled", fontname=Helvetica, fontsize=10];'
    yield "  edge [fontname=Helvetica, fontsize=9];"
    for number, node in trace.nodes.items():
        label = _dot_label(f"{number}: {node.fate}", f"{node.bound:.7g}", node.reason)
        yield f'  {number} [label={label}, fillcolor="{_FILLS[node.fate]}"];'
        if node.depth:
            yield f"  {node.parent} -> {number} [label={_dot_label(branch_text(node.branch))}];"
    yield "}"


def _dot_label(*lines: str) -> str:
    return '"' + "\\n".join(escaped(line).translate(_DOT_ESCAPES) for line in lines if line) + '"'


def _csv_lines(trace: Trace) -> Iterator[str]:
    columns, text = trace.columns(), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(spreadsheet_cell, row) for row in zip(*columns.values(), strict=True))
    yield from text.getvalue().splitlines()


FORMATS: dict[str, Callable[[Trace], Iterator[str]]] = {
    "dot": _dot_lines,
    "graphml": graphml_lines,
    "csv": _csv_lines,
    "vbc": vbc_lines,
    "bak": bak_lines,
}
