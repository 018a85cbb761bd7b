"""Reads a trace file, whole or cut short."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import orjson

from beamtree.bnb.bounder import Work
from beamtree.bnb.events import CutAdded, Fate, NodeDone, Phase, Restarted
from beamtree.bnb.io.serialise import MALFORMED
from beamtree.bnb.trace.records import FILE_NAME, Header, Recorded, TraceError, from_record
from beamtree.bnb.trace.tree import Trace
from beamtree.bnb.tree import Child


def read_trace(path: str | os.PathLike[str]) -> Trace:
    """The trace in a file, or in a run's folder. The run may be killed, or still going."""
    source = Path(path)
    try:
        if source.is_dir():
            source /= FILE_NAME
        if not source.is_file():
            raise TraceError("it is not a regular file" if source.exists() else "no such file")
        with source.open("rb") as file:
            header = _header(file.readline())
            history = _history(file, header)
            return Trace(header, tuple(history), frozenset(history.binding))
    except OSError as error:
        raise TraceError(f"{source}: cannot be read: {error.strerror or error}") from error
    except TraceError as error:
        raise TraceError(f"{source}: {error}") from None


def _header(line: bytes) -> Header:
    try:
        return Header.from_json(orjson.loads(line))
    except TraceError:
        raise
    except MALFORMED:
        raise TraceError("it is not a trace: its first line is no trace header") from None


def _history(file: BinaryIO, header: Header) -> "_History":
    history = _History(header.binaries)
    for number, line in enumerate(file, start=2):
        if not line.endswith(b"\n"):
            break  # torn by a kill, or being written now
        try:
            history.add(from_record(orjson.loads(line)))
        except MALFORMED as error:
            raise TraceError(f"line {number} is damaged: {_cause(error)}") from None
    return history


def _cause(error: Exception) -> str:
    if isinstance(error, orjson.JSONDecodeError):
        return "it is not JSON"
    return f"it lacks {error}" if isinstance(error, KeyError) else f"{error!s:.200}"


class _History:
    """The events in order, checked to form a tree, with each node once and in its last state.

    Of the trees before a restart, it keeps the phases and the cuts, which are then of no node.
    """

    def __init__(self, binaries: int) -> None:
        self.binding: set[str] = set()
        self._binaries = binaries
        self._events: list[Recorded] = []
        self._begin_tree()

    def _begin_tree(self) -> None:
        self._latest: dict[int, NodeDone] = {}
        self._announced: dict[int, tuple[NodeDone | None, Child | None]] = {1: (None, None)}
        kept = (each for each in self._events if isinstance(each, Phase | CutAdded | Restarted))
        self._events = [replace(e, node=0) if isinstance(e, CutAdded) else e for e in kept]

    def add(self, event: Recorded) -> None:
        self._events.append(event)
        if isinstance(event, Restarted):
            self._begin_tree()
        if not isinstance(event, NodeDone):
            return
        self._check(event)
        self.binding.update(event.binding)
        self._latest[event.id] = event
        for number, child in event.children:
            if number in self._announced:
                raise ValueError(f"node {number} is made twice")
            self._announced[number] = event, child

    def __iter__(self) -> Iterator[Recorded]:
        for event in self._events:
            if not isinstance(event, NodeDone) or self._latest[event.id] is event:
                yield event
        end = self._events[-1].time if self._events else 0.0
        for number, (parent, child) in self._announced.items():
            if number not in self._latest:
                yield _never_done(number, parent, child, end)

    def _check(self, node: NodeDone) -> None:
        if node.id not in self._announced:
            raise ValueError(f"no earlier line makes node {node.id}")
        if (node.parent, node.depth) != _place_under(self._announced[node.id][0]):
            raise ValueError(f"node {node.id} is not where its parent put it")
        if node.id in self._latest and self._latest[node.id].fate is not Fate.OPEN:
            raise ValueError(f"node {node.id} is done twice")
        if bool(node.children) != (node.fate is Fate.BRANCHED):
            raise ValueError(f"node {node.id} is {node.fate}, with {len(node.children)} children")
        named: list[Sequence[int]] = [
            part.binaries for _, child in node.children for part in child.counts
        ]
        named += [each for _, child in node.children for each in (child.on, child.off) if each]
        if node.fixings:
            named.append([fixing.binary for fixing in node.fixings])
        if not all(each and min(each) >= 0 and max(each) < self._binaries for each in named):
            raise ValueError(f"node {node.id} names binaries outside 1 to {self._binaries}")
        if node.y is not None and len(node.y) != self._binaries:
            raise ValueError(f"y has {len(node.y)} values, not {self._binaries}")


def _place_under(parent: NodeDone | None) -> tuple[int, int]:
    return (parent.id, parent.depth + 1) if parent else (0, 0)


def _never_done(number: int, parent: NodeDone | None, child: Child | None, end: float) -> NodeDone:
    return NodeDone(
        number,
        *_place_under(parent),
        branch=child,
        created=parent.time if parent else 0.0,
        started=end,
        time=end,
        fate=Fate.OPEN,
        reason="",
        bound=parent.bound if parent else -math.inf,
        bound_before_cuts=None,
        exact=False,
        y=None,
        fixings=(),
        work=Work(),
        children=(),
    )
