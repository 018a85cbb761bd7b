"""A study, as far as its folder has it."""

from dataclasses import dataclass
from pathlib import Path

from beamtree.studies.columns import run_table, summary_table
from beamtree.studies.comparison import Profile, Row, Summary, compared, profiles, summaries
from beamtree.studies.records import STUDY_FILE, read_index, run_folder
from beamtree.studies.table import Table
from bnb.limits import Status
from cases.files import PathLike


@dataclass(frozen=True, eq=False)
class Study:
    """Both tables have `headers` and `rows` of plain text, which a page must escape."""

    name: str
    folder: Path
    runs: tuple[Row, ...]  # in the order of `table.rows`

    @property
    def table(self) -> Table:
        return run_table(self.runs)

    @property
    def summaries(self) -> list[Summary]:
        return summaries(self.runs)

    @property
    def summary_table(self) -> Table:
        return summary_table(self.summaries)

    @property
    def profiles(self) -> list[Profile]:
        return profiles(self.runs)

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


def is_study(folder: PathLike) -> bool:
    return (Path(folder) / STUDY_FILE).is_file()


def load_study(folder: PathLike) -> Study:
    """The study in a folder, finished or not. It reads no case and runs no plug-in."""
    name, entries = read_index(Path(folder))
    return Study(name, Path(folder), tuple(compared(entries)))
