"""A table of text, and its forms for the terminal, spreadsheets, Markdown and LaTeX."""

import csv
import io
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from rich import box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod
from rich.table import Column
from rich.table import Table as RichTable
from rich.text import Text

from beamtree.bnb.io.text import escaped, spreadsheet_cell
from beamtree.cases.errors import InputError
from beamtree.cases.files import atomic_write
from beamtree.notebook import html_table

_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")
_FIGURE = re.compile(r"[≥-]?\d[\d,./]*(e[+-]\d+)?%?( \(-?[\d.]+\))?|inf")
_MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_MATH = {chr(ord("α") + at): name for at, name in enumerate(_GREEK.split()) if name != "-"}
_MATH |= {c.upper(): _MATH[c].removeprefix("var").capitalize() for c in "γδθλξπσφψω"}
_MATH |= {"≥": "geq", "≤": "leq", "≈": "approx", "∞": "infty", "→": "rightarrow"}
_LAST_OF_PDFLATEX = "ž"  # it knows the Latin letters up to here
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
        **{sign: f"$\\{name}$" for sign, name in _MATH.items()},
    }
)
_WIDEST = 10_000
_GUTTER = 2
_TEXT_WIDTH = 17  # longer text may fold


@dataclass(frozen=True)
class Table:
    """Cells are plain text. Each form escapes them in its own way."""

    headers: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    note: str = ""  # shown with it on a screen

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, str]]) -> Self:
        """From rows that give their cells by header."""
        headers = tuple(dict.fromkeys(header for row in rows for header in row))
        return cls(headers, tuple(tuple(row.get(each, "") for each in headers) for row in rows))

    def only(self, *headers: str) -> Self:
        """Those of these columns that there are, in this order."""
        kept = [self.headers.index(each) for each in headers if each in self.headers]
        head, *rows = (tuple(row[at] for at in kept) for row in (self.headers, *self.rows))
        return replace(self, headers=head, rows=tuple(rows))

    def without(self, *headers: str) -> Self:
        return self.only(*(each for each in self.headers if each not in headers))

    def without_empty(self) -> Self:
        return self.only(*(each for at, each in enumerate(self.headers) if any(self._column(at))))

    def compact(self, keep: Sequence[str] = ()) -> Self:
        """For a screen: with no empty column, and what is the same in all rows said once."""
        table = self.without_empty()
        same = {
            header: table.rows[0][at]
            for at, header in enumerate(table.headers)
            if len(table.rows) > 1 and len(set(table._column(at))) == 1 and header not in keep
        }
        words = "; ".join(f"{header} {cell}" for header, cell in same.items())
        return replace(table.without(*same), note=words and f"In every row: {words}.")

    def show(self, console: Console) -> None:
        """Within the console's width. No figure is cut or folded: columns that do not fit go on
        below, and the rows are then numbered."""
        widths = [self._least_width(at) for at in range(len(self.headers))]
        count = len(str(len(self.rows)))
        numbered = _breadth(widths) > console.width
        room = console.width - (count + _GUTTER) * numbered
        blocks = _packed(widths, room)
        while room > 0 and len(narrower := _packed(widths, room := room - 1)) == len(blocks):
            blocks = narrower  # so that they are about equally wide
        for block in blocks:
            self._show_block(console, {at: widths[at] for at in block}, count * numbered)
        if self.note:
            console.print(Text(escaped(self.note) + "\n"))

    def _show_block(self, console: Console, widths: dict[int, int], number_width: int) -> None:
        spare = console.width - _breadth([*widths.values(), *[number_width] * (number_width > 0)])
        numeric = self.numeric()
        columns = [Column("#", width=number_width, justify="right")] if number_width else []
        for at, least in widths.items():
            whole = max(map(cell_len, map(escaped, self._column(at) or [""])))
            more = max(0, min(whole - least, spare))
            spare -= more
            header = Text(escaped(self.headers[at]))
            side: JustifyMethod = "right" if numeric[at] else "left"
            columns.append(Column(header, width=least + more, justify=side, overflow="fold"))
        table = RichTable(*columns, box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
        for number, row in enumerate(self.rows, 1):
            cells = [Text(escaped(row[at])) for at in widths]
            table.add_row(*[str(number)] * (number_width > 0), *cells)
        table.width = console.measure(table, options=console.options.update_width(_WIDEST)).maximum
        console.print(table, "", crop=False)

    def _least_width(self, at: int) -> int:
        """Headers fold between words, and so does long text."""
        cells = [escaped(cell) for cell in self._column(at)]
        words = [word for text in (escaped(self.headers[at]), *cells) for word in text.split()]
        folded = min(max(map(cell_len, cells), default=0), _TEXT_WIDTH)
        return max(1, folded, *(min(cell_len(word), 2 * _TEXT_WIDTH) for word in words))

    def _column(self, at: int) -> list[str]:
        return [row[at] for row in self.rows]

    def _repr_html_(self) -> str:
        return html_table(self.rows, self.headers, self.note)

    def text(self) -> str:
        console = Console(file=io.StringIO(), width=80, color_system=None, force_jupyter=False)
        with console.capture() as captured:
            self.show(console)
        return "\n".join(line.rstrip() for line in captured.get().splitlines()).strip("\n")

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

        rule = "".join("|--:" if right else "|---" for right in self.numeric())
        return f"{line(self.headers)}{rule}|\n{''.join(map(line, self.rows))}"

    def latex(self) -> str:
        """A tabular that needs no package, unless a name is in a script that it warns of."""

        def line(cells: Iterable[str]) -> str:
            return " & ".join(escaped(cell).translate(_LATEX) for cell in cells) + r" \\"

        layout = "".join("r" if right else "l" for right in self.numeric())
        lines = [rf"\begin{{tabular}}{{{layout}}}", line(self.headers), *map(line, self.rows)]
        lines.insert(2, r"\hline")
        if max("".join(lines)) > _LAST_OF_PDFLATEX:
            lines.insert(0, "% Some names need LuaLaTeX or XeLaTeX, and a font with their script.")
        return "\n".join([*lines, r"\end{tabular}", ""])

    def save(self, folder: Path, name: str, in_latex: "Table | None" = None) -> None:
        """As NAME.csv, NAME.md and NAME.tex. Excel needs the byte-order mark to see UTF-8."""
        latex = (in_latex or self.without_empty()).latex()
        forms = {"csv": f"\ufeff{self.csv()}", "md": self.markdown(), "tex": latex}
        for suffix, text in forms.items():
            path = folder / f"{name}.{suffix}"
            try:
                with atomic_write(path) as file:
                    file.write(text.encode())
            except InputError as error:
                if not (isinstance(error.__cause__, PermissionError) and path.exists()):
                    raise
                # On Windows a file cannot be replaced while Excel shows it.
                logging.getLogger("beamtree").warning(
                    "%s is out of date: close it in other programs, and run the study again.", path
                )

    def numeric(self) -> list[bool]:
        """Which columns hold only figures."""
        return [
            all(_FIGURE.fullmatch(cell) for cell in self._column(at) if cell)
            for at in range(len(self.headers))
        ]


def fixed(value: float | None, places: int) -> str:
    """Empty for none, and never -0.0."""
    return "" if value is None else f"{value:z.{places}f}"


def _breadth(widths: Sequence[int]) -> int:
    return sum(widths) + _GUTTER * len(widths) - 1


def _packed(widths: Sequence[int], room: int) -> list[list[int]]:
    """The columns in order, in blocks that fit."""
    blocks: list[list[int]] = []
    for at in range(len(widths)):
        if blocks and _breadth([widths[each] for each in (*blocks[-1], at)]) <= room:
            blocks[-1].append(at)
        else:
            blocks.append([at])
    return blocks
