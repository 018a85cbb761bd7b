"""The log of a run: a line for each stage and each new plan, above a live view of the search."""

import threading
import time
from typing import Self

from rich.align import Align
from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from beamtree.bnb.events import Event, Finished, NewIncumbent, Phase, Progress
from beamtree.bnb.io.text import escaped
from beamtree.bnb.limits import Status
from beamtree.log.terminal import Terminal, counted, duration, figure, listed, percent, plain_table
from beamtree.problem import Problem

# Without a terminal, progress lines come this often at first, and later at a tenth of the time.
_PLAIN_SECONDS = 2.0
_SILENCE = 1.5  # such intervals without a line, and the log says that the run goes on
_VIEW_LINES = 5


class Log:
    """An observer and a context manager. It prints plain lines where there is no terminal."""

    name = "log"

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._console = console = Terminal(expendable=True)
        self._phase = Phase(0.0, "Loading the solver")
        self._progress: Progress | None = None
        self._origin = time.perf_counter()
        self._next_line = _PLAIN_SECONDS
        self._last_line = 0.0
        self._ended = threading.Event()
        self._heartbeat = threading.Thread(target=self._break_silences, daemon=True)
        self._is_live = console.is_terminal and not console.is_dumb_terminal
        self._spinner = Spinner("line" if console.options.ascii_only else "dots")
        self._live = Live(console=console, get_renderable=self._view, transient=True)

    def __enter__(self) -> Self:
        self._console.print(_heading(self._problem), style="bold", soft_wrap=True)
        if self._is_live:
            self._live.start(refresh=True)
        else:
            self._heartbeat.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_live:
            self._live.stop()
        else:
            self._ended.set()
            self._heartbeat.join()

    def __call__(self, event: Event) -> None:
        match event:
            case Progress():
                self._progress = event
                if not self._is_live and event.time >= self._next_line:
                    self._next_line = event.time + _interval(event.time)
                    pairs = (f"{name} {value}" for name, value in self._figures(event).items())
                    self._line(event.time, f"{', '.join(pairs)}, about {event.done:.0%} done")
            case Phase(is_note=True):
                self._line(event.time, event.text, "yellow")
            case Phase():
                self._enter(event)
                self._line(event.time, event.text, "dim")
            case NewIncumbent(solution=plan):
                text = f"Plan {figure(plan.objective)}, beams {listed(plan.beams)} ({event.source})"
                self._line(event.time, text, "green")
            case Finished(status=Status.INFEASIBLE):
                self._enter(Phase(event.time, "Finding out why there is no plan"))

    def _enter(self, phase: Phase) -> None:
        self._phase, self._progress = phase, None
        self._origin = time.perf_counter() - phase.time

    def _break_silences(self) -> None:
        """In a thread of its own, since one step of a large case can take minutes."""
        while not self._ended.wait(_PLAIN_SECONDS / 4):
            phase, now = self._phase, time.perf_counter() - self._origin
            if phase.time and now - self._last_line >= _SILENCE * _interval(now):
                self._line(now, f"Still {phase.text[:1].lower()}{phase.text[1:]}", "dim")

    def _line(self, seconds: float, text: str, style: str = "") -> None:
        self._last_line = seconds
        line = Text.assemble((f"{duration(seconds):>8}  ", "dim"), (escaped(text), style))
        self._console.print(line, soft_wrap=True)

    def _figures(self, progress: Progress) -> dict[str, str]:
        searching = max(progress.time - self._phase.time, 1e-3)
        return {
            "nodes": f"{progress.nodes:,}",
            "open": f"{progress.open:,}",
            "depth": str(progress.depth),
            "best plan": figure(progress.objective),
            "bound": figure(progress.bound),
            "gap": percent(progress.gap),
            "nodes/s": f"{progress.nodes / searching:,.0f}",
        }

    def _view(self) -> RenderableType:
        """Called by the display's own thread, so that the time runs on through a long step."""
        phase, progress = self._phase, self._progress
        now = duration(time.perf_counter() - self._origin) if phase.time else ""
        status = Table.grid(padding=(0, 2))
        if progress is None:
            status.add_row(f"{now:>8}", self._spinner, phase.text)
            view = Group(status)
        else:
            bar = ProgressBar(1.0, progress.done, width=36)
            status.add_row(f"{now:>8}", bar, f"about {progress.done:.0%} done")
            figures = self._figures(progress)
            table = plain_table(*(name.capitalize() for name in figures))
            for column in table.columns:
                column.min_width = 8
            table.add_row(*figures.values())
            view = Group(status, "", table)
        # rich erases the wrong lines if the height changes while another thread prints.
        return Align(view, vertical="top", pad=False, height=_VIEW_LINES)


def _interval(seconds: float) -> float:
    return max(_PLAIN_SECONDS, seconds / 10)


def _heading(problem: Problem) -> str:
    case = problem.case
    voxels, columns = case.dose.shape
    choice = f"at most {problem.max_beams} of " if problem.max_beams else ""
    scenarios = f", {len(case.doses):,} scenarios" if case.scenarios else ""
    return (
        f"{escaped(case.name)}: {choice}{counted(case.beam_count, 'beam')}, "
        f"{counted(voxels, 'voxel')}, {counted(columns, 'column')}{scenarios}"
    )
