"""A study, as far as its folder has it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from beamtree.bnb.limits import Status
from beamtree.cases.errors import unknown
from beamtree.cases.files import PathLike
from beamtree.log.terminal import counted, figure
from beamtree.notebook import html_table
from beamtree.studies import columns
from beamtree.studies.comparison import (
    SHIFTS,
    ComparedRun,
    Measure,
    Profile,
    Summary,
    compared,
    profiles,
    summaries,
)
from beamtree.studies.records import STUDY_FILE, Entry, read_index, run_folder
from beamtree.studies.table import Table


@dataclass(frozen=True, eq=False)
class Study:
    """The runs of a study, and their summaries by method.

    Both tables have `headers` and `rows` of plain text, which a page must escape.
    """

    name: str
    folder: Path
    runs: tuple[ComparedRun, ...]  # in the order of `table.rows`

    @property
    def table(self) -> Table:
        return columns.run_table(self.runs)

    @property
    def summaries(self) -> list[Summary]:
        return summaries(self.runs)

    @property
    def summary_table(self) -> Table:
        return columns.summary_table(self.summaries)

    @property
    def profiles(self) -> list[Profile]:
        return profiles(self.runs)

    def profiles_of(self, measure: Measure) -> list[Profile]:
        """By "nodes", "cpu_seconds", or "seconds" as `profiles` is."""
        if measure not in SHIFTS:
            raise unknown("measure", measure, SHIFTS)
        return profiles(self.runs, measure)

    def columns(self) -> dict[str, list[Any]]:
        """Each run's settings and figures, with numbers as numbers, for `pandas.DataFrame`."""
        return columns.numeric_columns(self.runs)

    @property
    def contradictions(self) -> list[str]:
        """For each run whose proof another run's plan refutes: that, and how to find the cause."""
        return [self._contradiction(r.entry, w) for r in self.runs if (w := r.contradicted_by)]

    @property
    def folders(self) -> list[Path]:
        """Each run's folder, for `load_result`."""
        return [run_folder(self.folder, row.entry.key) for row in self.runs]

    @property
    def unfinished(self) -> int:
        """How many runs were interrupted or never begun."""
        outcomes = (row.entry.outcome for row in self.runs)
        return sum(each is None or each.status is Status.INTERRUPTED for each in outcomes)

    @property
    def errors(self) -> dict[str, str]:
        """Why runs failed, by the table's column `run`."""
        outcomes = {row.entry.key: row.entry.outcome for row in self.runs}
        return {key: each.error for key, each in outcomes.items() if each and each.error}

    def __repr__(self) -> str:
        solved = sum(row.solved for row in self.runs)
        return f"<Study {self.name!r}: {counted(len(self.runs), 'run')}, {solved:,} solved>"

    def _repr_html_(self) -> str:
        methods = columns.shown_methods(self.summaries)
        caption = " ".join([f"{repr(self)[1:-1]}.", methods.note, *self.contradictions[:1]])
        return html_table(methods.rows, methods.headers, caption)

    def _contradiction(self, wrong: Entry, witness: Entry) -> str:
        own = [f"{k} {v}" for k, v in wrong.settings.items() if v and v != witness.settings.get(k)]
        objective = figure(witness.outcome.objective if witness.outcome else None)
        return (
            f"Run {wrong.key} ({'; '.join(own) or 'the baseline'}) proved that no plan costs "
            f"{objective}, but run {witness.key} has one. A cut or a rule that it took as valid is "
            f"wrong. To have it named, give the settings of {wrong.key} to beamtree solve, with "
            f"--debug-solution {run_folder(self.folder, witness.key)}"
        )


def is_study(folder: PathLike) -> bool:
    return (Path(folder) / STUDY_FILE).is_file()


def load_study(folder: PathLike) -> Study:
    """The study in a folder, finished or not. It reads no case and runs no plug-in."""
    name, entries = read_index(Path(folder))
    return Study(name, Path(folder), tuple(compared(entries)))
