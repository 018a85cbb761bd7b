"""Short tables for a notebook's `_repr_html_`."""

from collections.abc import Iterable, Sequence
from html import escape

from beamtree.bnb.io.text import escaped

_MOST_ROWS = 30


def html_table(
    rows: Iterable[Sequence[object]], headers: Sequence[str] = (), caption: str = ""
) -> str:
    """Every cell is shown as text. Without `headers`, each row's first cell is its heading."""
    rows = list(rows)
    lines = [_row(headers, len(headers))] if headers else []
    lines += [_row(row, 0 if headers else 1) for row in rows[:_MOST_ROWS]]
    if len(rows) > _MOST_ROWS:
        lines.append(_row([f"and {len(rows) - _MOST_ROWS:,} more"], 0))
    title = f"<caption>{_text(caption)}</caption>" if caption else ""
    # The classes keep MathJax from reading a pair of dollar signs as a formula.
    return f'<table class="tex2jax_ignore mathjax_ignore">{title}{"".join(lines)}</table>'


def _row(cells: Sequence[object], headings: int) -> str:
    tags = ("th" if at < headings else "td" for at in range(len(cells)))
    inner = "".join(f"<{tag}>{_text(cell)}</{tag}>" for tag, cell in zip(tags, cells, strict=True))
    return f"<tr>{inner}</tr>"


def _text(value: object) -> str:
    return escape(escaped(str(value)))
