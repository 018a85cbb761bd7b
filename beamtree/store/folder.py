"""The folder that a run writes to."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from beamtree.problem import Problem
from beamtree.result import Result
from beamtree.store.result_file import PLAN_FILE, RESULT_FILE, write_result
from beamtree.store.settings import STORED_CASE
from bnb.events import Event
from bnb.trace.header import FILE_NAME as TRACE_FILE
from bnb.trace.header import Header
from bnb.trace.writer import TraceWriter
from cases.case_file import write_case
from cases.errors import InputError
from cases.files import PathLike

_RUN_FILES = (RESULT_FILE, PLAN_FILE, TRACE_FILE, STORED_CASE)
_LOCK_FILE = ".lock"


class RunFolder:
    """An observer. It touches nothing until `open`, so bad input costs no earlier result."""

    name = "trace"

    def __init__(self, path: PathLike, force: bool) -> None:
        self.path = Path(path)
        self.trace: TraceWriter | None = None
        self._force = force
        self._early: list[Event] = []
        self._held = ExitStack()
        with self._writing():
            self._check_free()

    def __call__(self, event: Event) -> None:
        if self.trace:
            self.trace(event)
        else:
            self._early.append(event)

    @property
    def is_occupied(self) -> bool:
        return any((self.path / name).exists() for name in _RUN_FILES)

    def open(self, problem: Problem, header: Header) -> None:
        """Take the folder, clear out any earlier run, and start the trace."""
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
            self._held.enter_context(FileLock(self.path / _LOCK_FILE, timeout=0))
            self._check_free()
            for name in _RUN_FILES:
                if (self.path / name).resolve() != problem.case_path:
                    (self.path / name).unlink(missing_ok=True)
            if problem.case_path is None:
                write_case(problem.case, self.path / STORED_CASE)
            self.trace = self._held.enter_context(TraceWriter(self.path / TRACE_FILE, header))
            for event in self._early:
                self.trace(event)

    def save(self, result: Result) -> None:
        """Write the result, if this run has taken the folder."""
        if self.trace:
            write_result(result, self.path)

    def close(self) -> None:
        with self._writing():
            self._held.close()

    def _check_free(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: it is a file, and results need a folder")
        if self.is_occupied and not self._force:
            raise InputError(f"{self.path} holds an earlier run; give --force to replace it")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except Timeout:
            raise InputError(f"{self.path}: another run is using this folder") from None
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from error
