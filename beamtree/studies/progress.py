"""What a study prints."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from beamtree.bnb.io.text import escaped
from beamtree.log.terminal import Terminal, counted, duration
from beamtree.studies.columns import shown_methods, shown_runs, status_text
from beamtree.studies.comparison import NODES_SHIFT, SECONDS_SHIFT, SHORTEST_SECONDS, varied
from beamtree.studies.records import Entry
from beamtree.studies.study import Study

_DEPARTURES = (
    "Some cases are not the whole of their source's problem: the table counts the terms that "
    "were replaced or left out, and those that a plan breaks. A run's report names them."
)


@contextmanager
def progress(
    entries: Sequence[Entry], due: int, total: int, log: bool
) -> Iterator[Callable[[Entry], None]]:
    """A function to call as each run ends. It prints a line, and on a terminal moves a bar."""
    terminal = Terminal(expendable=True)
    terminal.quiet = not log
    terminal.print(f"{counted(total, 'run')}: {total - due:,} done before, {due:,} to do.")
    keys = dict.fromkeys(["case", "max_beams", *varied(entries)])
    bar = Progress(
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=terminal,
        transient=True,
        refresh_per_second=1,  # drawing takes time from the run
        disable=not (log and terminal.is_terminal),
    )
    task = bar.add_task("", total=total, completed=total - due)

    def advance(entry: Entry) -> None:
        bar.advance(task)
        words = ", ".join(f"{key} {text}" for key in keys if (text := entry.settings.get(key)))
        seconds = entry.outcome and entry.outcome.seconds
        end = status_text(entry.outcome) + (f" in {duration(seconds)}" if seconds else "")
        done = bar.tasks[0].completed
        terminal.print(escaped(f"[{done}/{total}] {words}: {end}"), soft_wrap=True)

    with bar:
        yield advance


def print_study(study: Study) -> None:
    terminal = Terminal()
    terminal.line()
    shown_runs(study.runs).show(terminal)
    shown_methods(study.summaries).show(terminal)
    terminal.print(how_to_read(study))
    print_ending(study)


def how_to_read(study: Study) -> str:
    text = f"Means are geometric, shifted by {SECONDS_SHIFT:g} s and {NODES_SHIFT:g} nodes. "
    text += 'Ratios and "worse by" compare with the baseline.'
    if not all(row.solved for row in study.runs):
        text += " A figure that an unsolved run would flatter is left out."
    times = [row.cost("cpu_seconds") for row in study.runs if row.is_baseline]
    if short := sum(time is not None and time < SHORTEST_SECONDS for time in times):
        text += (
            f" The baseline took under {SHORTEST_SECONDS:g} s on {counted(short, 'problem')}, "
            "which is too short to rank methods by time: go by the nodes there."
        )
    return text


def warnings_of(study: Study) -> list[str]:
    departs = any(row.entry.outcome and row.entry.outcome.departures for row in study.runs)
    return study.contradictions + [_DEPARTURES] * departs


def print_ending(study: Study) -> None:
    lines = [f"Run {key} failed: {error}" for key, error in study.errors.items()]
    lines += warnings_of(study)
    if study.unfinished:
        lines.append(f"Unfinished: {counted(study.unfinished, 'run')}. Run it again to go on.")
    lines.append(f"The tables are in {study.folder}, as CSV, Markdown and LaTeX.")
    for line in "\n".join(lines).split("\n"):
        Terminal().print(escaped(line), soft_wrap=True)
