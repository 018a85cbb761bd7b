"""The lines of a trace: its header, and events as records and back."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from operator import index
from typing import Any, Self, TypeAlias

import numpy as np
import orjson

from beamtree.bnb.bounder import Solution, Work
from beamtree.bnb.events import (
    BoundMoved,
    CutAdded,
    Fate,
    Finished,
    NewIncumbent,
    NodeDone,
    Phase,
    Restarted,
)
from beamtree.bnb.io.serialise import (
    Json,
    child_from_json,
    child_to_json,
    cut_from_json,
    fixings_from_json,
    fixings_to_json,
    number_to_json,
    row_from_json,
    row_to_json,
)
from beamtree.bnb.limits import Status
from beamtree.bnb.rows import Row
from beamtree.bnb.tree import Child

FILE_NAME = "trace.jsonl"
FORMAT = 2
FIRST = 1  # the file's number for index 0


class TraceError(ValueError):
    """A trace that cannot be read or continued, or a question about something that it lacks."""


@dataclass(frozen=True)
class Header:
    binaries: int
    rows: Sequence[Row] = ()  # on y: those that the space was built with
    metadata: Mapping[str, Any] = field(default_factory=dict)  # any JSON
    angles: Sequence[float] | None = None  # in degrees, if the binaries lie on one ring

    def __post_init__(self) -> None:
        if operator.index(self.binaries) < 0:
            raise ValueError(f"there cannot be {self.binaries} binaries")
        for row in self.rows:
            row.check_indices(self.binaries, 0)
        if self.angles is not None:
            angles = tuple(map(float, self.angles))
            if len(angles) != self.binaries or not all(map(math.isfinite, angles)):
                raise ValueError("each binary needs one finite angle")
            object.__setattr__(self, "angles", angles)

    def to_json(self) -> Json:
        return {
            "type": "trace",
            "format": FORMAT,
            "binaries": self.binaries,
            "rows": [row_to_json(row, FIRST) for row in self.rows],
            "metadata": dict(self.metadata),
            **({} if self.angles is None else {"angles": self.angles}),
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
        return cls(data["binaries"], rows, dict(data["metadata"]), data.get("angles"))


Recorded: TypeAlias = Phase | NodeDone | CutAdded | NewIncumbent | BoundMoved | Finished | Restarted

# Times and y keep six decimals. Bounds, objectives and coefficients keep every digit.
_SCALE = 1e6
_CACHED_CHILDREN = 1 << 14


def to_record(event: Recorded) -> Json:
    """The record may hold NumPy arrays, and fragments that only orjson can write."""
    time = _short(event.time)
    match event:
        case NodeDone():
            return _node_record(event, time)
        case BoundMoved():
            return {"type": "bound", "time": time, "bound": number_to_json(event.bound)}
        case CutAdded():
            origin = {"source": event.source, "node": event.node}
            effect = {"id": event.id, "round": event.round, "violation": event.violation}
            cut = row_to_json(event.cut, FIRST)
            return {"type": "cut", "time": time, **origin, **effect, "cut": cut}
        case Restarted():
            return {"type": "restart", "time": time, "source": event.source}
        case NewIncumbent():
            origin = {"source": event.source, "node": event.node}
            return {"type": "incumbent", "time": time, **origin, **_solution_fields(event.solution)}
        case Phase():
            return {"type": "phase", "time": time, "text": event.text, "is_note": event.is_note}
        case Finished():
            standing = {"objective": event.objective, "bound": event.bound, "gap": event.gap}
            ending: Json = {"status": event.status, "error": event.error}
            ending["restrictions"] = event.restrictions
            return {"type": "finished", "time": time, **ending, **standing}


def from_record(data: Json) -> Recorded:
    """Raises one of serialise.MALFORMED for a record of the wrong shape."""
    time = _seconds(data["time"])
    match data["type"]:
        case "node":
            return _node(data, time)
        case "bound":
            return BoundMoved(time, float(data["bound"]))
        case "cut":
            cut = cut_from_json(data["cut"], FIRST)
            effect = index(data.get("round", 0)), _optional(data.get("violation"))
            origin = str(data["source"]), index(data["node"])
            return CutAdded(time, cut, *origin, *effect, str(data.get("id", "")))
        case "restart":
            return Restarted(time, str(data["source"]))
        case "incumbent":
            return NewIncumbent(time, _solution(data), str(data["source"]), index(data["node"]))
        case "phase":
            return Phase(time, str(data["text"]), bool(data["is_note"]))
        case "finished":
            objective, bound, gap = (_optional(data[key]) for key in ("objective", "bound", "gap"))
            status, names = Status(data["status"]), tuple(map(str, data.get("restrictions", ())))
            return Finished(time, status, objective, bound, gap, data["error"], names)
    raise ValueError(f"unknown type {data['type']!r:.40}")


def _node_record(node: NodeDone, time: float) -> Json:
    before = node.bound_before_cuts
    record = {
        "type": "node",
        "time": time,
        "id": node.id,
        "parent": node.parent,
        "depth": node.depth,
        "branch": None if node.branch is None else _child_record(node.branch),
        "created": _short(node.created),
        "started": _short(node.started),
        "fate": node.fate,
        "reason": node.reason,
        "bound": number_to_json(node.bound),
        "bound_before_cuts": None if before is None else number_to_json(before),
        "exact": node.exact,
        "y": None if node.y is None else np.rint(node.y * _SCALE) / _SCALE,
        "fixings": fixings_to_json(node.fixings, FIRST),
        "work": tuple(node.work),
        "children": [(number, _child_record(child)) for number, child in node.children],
    }
    if node.bounds_after_cuts:
        record["bounds_after_cuts"] = list(map(number_to_json, node.bounds_after_cuts))
    if node.binding:
        record["binding"] = node.binding
    if node.bound_source:
        record["bound_source"] = node.bound_source
    if node.values:
        record["values"] = node.values
    return record


def _node(data: Json, time: float) -> NodeDone:
    return NodeDone(
        id=index(data["id"]),
        parent=index(data["parent"]),
        depth=index(data["depth"]),
        branch=None if data["branch"] is None else _child(data["branch"]),
        created=_seconds(data["created"]),
        started=_seconds(data["started"]),
        time=time,
        fate=Fate(data["fate"]),
        reason=str(data["reason"]),
        bound=float(data["bound"]),
        bound_before_cuts=_optional(data["bound_before_cuts"]),
        exact=bool(data["exact"]),
        y=None if data["y"] is None else np.fromiter(data["y"], float),
        fixings=fixings_from_json(data["fixings"], FIRST),
        work=Work(*map(index, data["work"])),
        children=tuple((index(number), _child(child)) for number, child in data["children"]),
        bounds_after_cuts=tuple(map(float, data.get("bounds_after_cuts", ()))),
        binding=tuple(map(str, data.get("binding", ()))),
        values=_values(data["values"]) if "values" in data else None,
        bound_source=str(data.get("bound_source", "")),
    )


def _child_record(child: Child) -> Json | orjson.Fragment:
    """Many nodes share a child with counts, whose lists are long, so its text is kept."""
    return _fragment(child) if child.counts and not child.rows else child_to_json(child, FIRST)


@lru_cache(maxsize=_CACHED_CHILDREN)
def _fragment(child: Child) -> orjson.Fragment:
    # Copied, since orjson leaves its output in a buffer that is much larger.
    return orjson.Fragment(orjson.dumps(child_to_json(child, FIRST)).decode())


def _child(data: Json) -> Child:
    """Equal children are read as one object, as they were in the search."""
    return _shared_child(orjson.dumps(data).decode())


@lru_cache(maxsize=_CACHED_CHILDREN)
def _shared_child(text: str) -> Child:
    return child_from_json(orjson.loads(text), FIRST)


def _values(data: Json) -> Json:
    if not all(isinstance(value, int | float | str | None) for value in data.values()):
        raise ValueError("a logged value is no number or word")
    return data


def _solution_fields(solution: Solution) -> Json:
    return {
        "objective": solution.objective,
        "selected": [binary + FIRST for binary in solution.selected],
        "used": [binary + FIRST for binary in solution.used],
        "idle": [binary + FIRST for binary in solution.idle],
        "x": solution.x.tolist(),
    }


def _solution(data: Json) -> Solution:
    selected, used = (tuple(index(n) - FIRST for n in data[key]) for key in ("selected", "used"))
    idle = tuple(index(n) - FIRST for n in data.get("idle", ()))
    return Solution(float(data["objective"]), selected, used, np.fromiter(data["x"], float), idle)


def _short(seconds: float) -> float:
    return round(seconds * _SCALE) / _SCALE  # several times faster than round(seconds, 6)


def _seconds(value: float) -> float:
    if not 0 <= value < 1e12:
        raise ValueError(f"{value} is not a time")
    return float(value)


def _optional(value: float | str | None) -> float | None:
    return None if value is None else float(value)
