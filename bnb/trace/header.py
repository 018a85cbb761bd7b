"""The first line of a trace, which says what the file is."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from bnb.rows import Row
from bnb.serialise import Json, row_from_json, row_to_json

FILE_NAME = "trace.jsonl"
FORMAT = 1
FIRST = 1  # the file's number for index 0


class TraceError(ValueError):
    """A trace that cannot be read or continued, or a question about something that it lacks."""


@dataclass(frozen=True)
class Header:
    binaries: int
    rows: Sequence[Row] = ()  # on y: those that the space was built with
    metadata: Mapping[str, Any] = field(default_factory=dict)  # any JSON

    def __post_init__(self) -> None:
        if operator.index(self.binaries) < 0:
            raise ValueError(f"there cannot be {self.binaries} binaries")
        for row in self.rows:
            row.check_indices(self.binaries, 0)

    def to_json(self) -> Json:
        return {
            "type": "trace",
            "format": FORMAT,
            "binaries": self.binaries,
            "rows": [row_to_json(row, FIRST) for row in self.rows],
            "metadata": dict(self.metadata),
        }

    @classmethod
    def from_json(cls, data: Json) -> Self:
        if data["type"] != "trace":
            raise ValueError("no header")
        if data["format"] > FORMAT:
            raise TraceError(
                f"it has format {data['format']}, newer than this beamtree reads ({FORMAT}); "
                "upgrade beamtree"
            )
        rows = tuple(row_from_json(row, FIRST) for row in data["rows"])
        return cls(data["binaries"], rows, dict(data["metadata"]))
