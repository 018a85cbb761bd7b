"""The console, its tables, and figures as a person reads them."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

_MOST_ROUNDS = 10


class Terminal(Console):
    """Prints users' text as it is. If the reader goes away, as `head` does, the run goes on.

    One that is `expendable` falls silent on any failure to write, since work is still to be saved.
    """

    def __init__(self, expendable: bool = False) -> None:
        super().__init__(markup=False, emoji=False, highlight=False)
        self._expendable = expendable

    def on_broken_pipe(self) -> None:
        self.quiet = True

    def __exit__(self, *exception: Any) -> None:
        """Every print ends here, where rich writes what it has gathered."""
        try:
            super().__exit__(*exception)
        except OSError:
            if not self._expendable:
                raise
            self.quiet = True


def plain_table(*headers: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(header, justify="right", overflow="fold")
    return table


def figure(value: float | None) -> str:
    """An objective or a bound, to seven digits."""
    return "none" if value is None else f"{value:#.7g}"


def percent(part: float | None) -> str:
    if part is None:
        return "none"
    return f"{100 * part:.{4 if 0 < part < 5e-4 else 2}f}%"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.{2 if seconds < 10 else 1}f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(beams: Iterable[int]) -> str:
    return " ".join(map(str, beams)) or "none"


def by_round(bounds: Sequence[float]) -> str:
    """A bound before cuts and after each round of them, without the middle of a long list."""
    texts = [figure(bound) for bound in bounds]
    if len(texts) > _MOST_ROUNDS + 1:
        texts[_MOST_ROUNDS - 1 :] = ["...", f"{texts[-1]} after {len(texts) - 1}"]
    return ", ".join(texts)
