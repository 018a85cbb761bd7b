"""The folder that a run writes to."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from beamtree.bnb.events import Event
from beamtree.bnb.io.serialise import Json
from beamtree.bnb.limits import Status
from beamtree.bnb.plugins.calls import PluginError
from beamtree.bnb.trace.records import FILE_NAME as TRACE_FILE
from beamtree.bnb.trace.records import Header, TraceError
from beamtree.bnb.trace.writer import TraceWriter
from beamtree.cases.case_file import write_case
from beamtree.cases.errors import InputError
from beamtree.cases.files import PathLike
from beamtree.checker.proof_file import PROOF_FILE
from beamtree.checker.verification import RELAXATION_FOLDER
from beamtree.result import Result
from beamtree.store.checkpoint import CHECKPOINT_FILE, RunState, write_checkpoint
from beamtree.store.lock import locked
from beamtree.store.origin import RunSpec
from beamtree.store.proof_writer import ProofWriter
from beamtree.store.result_file import PLAN_FILE, RESULT_FILE, write_result
from beamtree.store.settings import STORED_CASE

FINAL = (Status.OPTIMAL, Status.INFEASIBLE, Status.NO_PLAN_FOUND)
REPORT_FILE = "report.html"

# In the order of their removal, so that none is ever left without those that it needs.
_RUN_FILES = (CHECKPOINT_FILE, RESULT_FILE, PLAN_FILE, PROOF_FILE, TRACE_FILE, STORED_CASE)
_DERIVED_FILES = (REPORT_FILE, *(f"{RELAXATION_FOLDER}/{name}" for name in _RUN_FILES))


class RunFolder:
    """An observer. It touches nothing until it is taken, so bad input costs no earlier result."""

    name = "trace"

    def __init__(self, path: PathLike, force: bool) -> None:
        self.path = Path(path)
        self.trace: TraceWriter | None = None
        self.proof: ProofWriter | None = None
        self._force = force
        self._origin: Json | None = None
        self._early: list[Event] = []
        self._is_locked = False
        self._held = ExitStack()
        with self._writing():
            self._check_free()

    def __call__(self, event: Event) -> None:
        if not self.trace:
            self._early.append(event)
            return
        try:
            self.trace(event)
        except OSError as error:  # a full disk is no plug-in's fault, and needs no traceback
            raise PluginError(f"{self.path}: cannot be written: {error.strerror}") from error

    @property
    def is_anothers(self) -> bool:
        """Whether it holds an earlier run, which this one has not replaced or resumed."""
        return self._origin is None and any((self.path / name).exists() for name in _RUN_FILES)

    def lock(self) -> None:
        if not self._is_locked:
            with self._writing():
                self._held.enter_context(locked(self.path, "run"))
            self._is_locked = True

    def take(self, origin: RunSpec) -> None:
        """Clear out any earlier run, and write a checkpoint from which this one starts afresh."""
        if self._origin is not None:
            return
        self.lock()
        with self._writing():
            self._check_free()
            self._clear(origin, (*_DERIVED_FILES, *_RUN_FILES) if self.is_anothers else ())
            if origin.problem.case_path is None:
                # Compressing a large case takes seconds, which no limit or signal could cut short.
                write_case(origin.problem.case, self.path / STORED_CASE, compress=False)
        self._origin = origin.to_json(self.path)
        write_checkpoint(self.path, self._origin, None)

    @contextmanager
    def taken_early(self, origin: RunSpec) -> Iterator[None]:
        """Take an empty folder for the set-up, and empty it again if the input proves bad."""
        is_empty = self._origin is None and not self.is_anothers
        if is_empty:
            self.take(origin)
        try:
            yield
        except InputError:
            if is_empty:
                self._clear(origin)
            raise

    def open(self, origin: RunSpec, header: Header) -> None:
        """Take the folder, and start the trace."""
        self.take(origin)
        with self._writing():
            self.trace = self._held.enter_context(TraceWriter(self.path / TRACE_FILE, header))
            for event in self._early:
                self.trace(event)

    def reopen(self, origin: RunSpec, standing: RunState | None) -> None:
        """Go on from the checkpoint in a locked folder. Its result is then out of date."""
        self._origin = origin.to_json(self.path)
        if standing:
            with self._writing():
                trace = TraceWriter.resume(self.path / TRACE_FILE, standing.trace_offset)
            self.trace = self._held.enter_context(trace)
            if origin.proof:
                self._open_proof(standing.proof_offset)
        self._clear(origin, (REPORT_FILE, RESULT_FILE, PLAN_FILE))

    @contextmanager
    def proving(self) -> Iterator[ProofWriter]:
        """The proof, which is begun if need be. A failure to write in the block is bad input."""
        with self._writing():
            yield self.proof or self._open_proof(0)

    def sync(self) -> int:
        """Put the trace on the disk, and give its length."""
        assert self.trace
        with self._writing():
            return self.trace.sync()

    def checkpoint(self, standing: RunState) -> None:
        assert self._origin
        if self.proof:
            with self._writing():
                standing = replace(standing, proof_offset=self.proof.sync())
        write_checkpoint(self.path, self._origin, standing)

    def save(self, result: Result) -> None:
        """Write the result, if this run has taken the folder. A final one needs no checkpoint."""
        if self.trace:
            write_result(result, self.path)
            if result.status in FINAL:
                with self._writing():
                    (self.path / CHECKPOINT_FILE).unlink(missing_ok=True)

    def close(self) -> None:
        with self._writing():
            self._held.close()

    def _open_proof(self, offset: int) -> ProofWriter:
        with self._writing():
            self.proof = ProofWriter(self.path / PROOF_FILE, offset)
        return self._held.enter_context(closing(self.proof))

    def _clear(self, origin: RunSpec, names: tuple[str, ...] = _RUN_FILES) -> None:
        """Remove these files, and the half-written ones that a kill leaves."""
        with self._writing():
            for path in [*(self.path / name for name in names), *self.path.glob(".*.partial")]:
                if path.resolve() != origin.problem.case_path:
                    path.unlink(missing_ok=True)

    def _check_free(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: it is a file, and results need a folder")
        if self.is_anothers and not self._force:
            can_go_on = (self.path / CHECKPOINT_FILE).exists()
            hint = ", or go on with `beamtree resume`" if can_go_on else ""
            raise InputError(
                f"{self.path} holds an earlier run; give --force (in Python, force=True) "
                f"to replace it{hint}"
            )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except TraceError as error:
            raise InputError(str(error)) from None
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from error
