"""Streams the events of a search to a trace file."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Self

import orjson

from beamtree.bnb.events import Event, Finished, NewIncumbent, Phase, Progress
from beamtree.bnb.io.serialise import Json
from beamtree.bnb.trace.records import Header, TraceError, to_record

_FLUSH_SECONDS = 0.25
_BUFFER_BYTES = 1 << 18
_OPTIONS = orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS


class TraceWriter:
    """An observer. Lines are only appended, so a killed run leaves a trace up to some event."""

    name = "trace"
    _flush_at: float
    _failure: OSError | None

    def __init__(self, path: str | os.PathLike[str], header: Header) -> None:
        """Start a trace, in place of any file at `path`."""
        line = _line(header.to_json())
        self._attach(Path(path).open("wb", _BUFFER_BYTES))  # noqa: SIM115
        self._file.write(line)
        self._file.flush()

    @classmethod
    def resume(cls, path: str | os.PathLike[str], offset: int) -> Self:
        """Go on from an offset that `sync` gave. All that was written after it is dropped."""
        try:
            file = Path(path).open("r+b", _BUFFER_BYTES)  # noqa: SIM115
        except OSError as error:
            raise TraceError(f"{path}: cannot be continued: {error.strerror}") from error
        file.seek(max(offset - 1, 0))
        if file.read(1) != b"\n":
            file.close()
            raise TraceError(f"{path}: cannot be continued: it has changed since the checkpoint")
        file.truncate(offset)
        writer = cls.__new__(cls)
        writer._attach(file)
        return writer

    def __call__(self, event: Event) -> None:
        try:
            if not isinstance(event, Progress):
                self._file.write(_line(to_record(event)))
            now = time.monotonic()
            if now >= self._flush_at or isinstance(event, (NewIncumbent, Phase, Finished)):
                self._file.flush()
                self._flush_at = now + _FLUSH_SECONDS
        except OSError as error:
            self._failure = error
            raise

    def sync(self) -> int:
        """Put every event so far on the disk, and give the offset at which to resume."""
        if self._failure:
            raise self._failure  # events are missing, so no offset matches the search's state
        self._file.flush()
        os.fsync(self._file.fileno())
        return self._file.tell()

    def close(self) -> None:
        reported = (OSError,) if self._failure else ()
        with suppress(*reported):
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _attach(self, file: BinaryIO) -> None:
        self._file = file
        self._flush_at = 0.0
        self._failure = None


def _line(record: Json) -> bytes:
    return orjson.dumps(record, option=_OPTIONS)
