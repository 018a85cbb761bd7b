"""A table of text, and its forms for the terminal, spreadsheets, Markdown and LaTeX."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from rich import box
from rich.console import Console
from rich.table import Column
from rich.table import Table as RichTable
from rich.text import Text

from bnb.io.text import escaped, spreadsheet_cell
from cases.files import atomic_write

_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")
_MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {
        **{each: f"\\{each}" for each in "&%$#_{}"},
        **{each: f"{{{each}}}" for each in "[]*"},  # after \\ they would be its arguments
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "ε": r"$\varepsilon$",
        "λ": r"$\lambda$",
        "≥": r"$\geq$",
    }
)
_WIDEST = 10_000


@dataclass(frozen=True)
class Table:
    """Cells are plain text. Each form escapes them in its own way."""

    headers: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, str]]) -> Self:
        """From rows that give their cells by header."""
        headers = tuple(dict.fromkeys(header for row in rows for header in row))
        return cls(headers, tuple(tuple(row.get(each, "") for each in headers) for row in rows))

    def without(self, *headers: str) -> Self:
        kept = [at for at, header in enumerate(self.headers) if header not in headers]
        head, *rows = (tuple(row[at] for at in kept) for row in (self.headers, *self.rows))
        return type(self)(head, tuple(rows))

    def show(self, console: Console) -> None:
        """At its full width, since a figure that is cut short or folded would mislead."""
        columns = [
            Column(Text(escaped(header)), justify="right" if right else "left", no_wrap=True)
            for header, right in zip(self.headers, self._numeric(), strict=True)
        ]
        table = RichTable(*columns, box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
        for row in self.rows:
            table.add_row(*(Text(escaped(cell)) for cell in row))
        table.width = console.measure(table, options=console.options.update_width(_WIDEST)).maximum
        console.print(table, "", crop=False)

    def csv(self) -> str:
        text = io.StringIO()
        csv.writer(text).writerows(
            [cell if _NUMBER.fullmatch(cell) else spreadsheet_cell(cell) for cell in row]
            for row in (self.headers, *self.rows)
        )
        return text.getvalue()

    def markdown(self) -> str:
        def line(cells: Iterable[str]) -> str:
            texts = (_MARKDOWN_SPECIAL.sub(r"\\\g<0>", escaped(cell)) for cell in cells)
            return f"| {' | '.join(texts)} |\n"

        rule = "".join("|--:" if right else "|---" for right in self._numeric())
        return f"{line(self.headers)}{rule}|\n{''.join(map(line, self.rows))}"

    def latex(self) -> str:
        """A tabular that needs no package."""

        def line(cells: Iterable[str]) -> str:
            return " & ".join(escaped(cell).translate(_LATEX) for cell in cells) + r" \\"

        layout = "".join("r" if right else "l" for right in self._numeric())
        lines = [rf"\begin{{tabular}}{{{layout}}}", line(self.headers), *map(line, self.rows)]
        lines.insert(2, r"\hline")
        return "\n".join([*lines, r"\end{tabular}", ""])

    def save(self, folder: Path, name: str) -> None:
        """As NAME.csv, NAME.md and NAME.tex. Excel needs the byte-order mark to see UTF-8."""
        forms = {"csv": f"\ufeff{self.csv()}", "md": self.markdown(), "tex": self.latex()}
        for suffix, text in forms.items():
            with atomic_write(folder / f"{name}.{suffix}") as file:
                file.write(text.encode())

    def _numeric(self) -> list[bool]:
        return [
            all(_NUMBER.fullmatch(row[at].lstrip("≥")) for row in self.rows if row[at])
            for at in range(len(self.headers))
        ]
