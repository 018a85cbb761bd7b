"""Keeps a search within a limit on memory."""

import math
import time
from collections.abc import Callable
from typing import Any

import psutil

from beamtree.bnb.plugins.calls import Guard
from beamtree.bnb.plugins.selection import depth_first
from beamtree.bnb.resources import allowed_bytes
from beamtree.bnb.search import Search
from beamtree.bnb.tree import by_bound

_DEFAULT_SHARE = 0.75  # of what the process may have
# Shares of the limit. Dropping starts early, as freed memory is reused but seldom given back.
_DROP_AT, _DROP_AGAIN_AFTER, _DIVE_AT = 1 / 3, 0.02, 0.9
_RESERVE = 200  # bytes for each open node, which a snapshot or a new heap takes for a moment
_LOOK_SECONDS = 0.25


def resident_bytes() -> int:
    return psutil.Process().memory_info().rss


class MemoryKeeper:
    """A chore between steps. It drops warm starts, and then dives, which loses no optimum."""

    def __init__(
        self,
        search: Search[Any],
        limit: int | None,
        note: Callable[[str], None],
        usage: Callable[[], int] = resident_bytes,
    ) -> None:
        self._search, self._note, self._usage = search, note, usage
        self._limit = limit or _DEFAULT_SHARE * allowed_bytes()
        self._drop_at = _DROP_AT * self._limit
        self._most_open = math.inf
        self._usual = self._diving = search.selection
        self._look_at = 0.0

    def __call__(self) -> None:
        if (now := time.monotonic()) >= self._look_at:
            self._look_at = now + _LOOK_SECONDS
            self.look()
        is_full = len(self._search.state.open) >= self._most_open
        self._search.selection = self._diving if is_full else self._usual

    def look(self) -> None:
        state = self._search.state
        used = self._usage() + _RESERVE * len(state.open)
        if used >= self._drop_at:
            self._drop_at = used + _DROP_AGAIN_AFTER * self._limit
            warm = sorted((node for node in state.open if node.warm is not None), key=by_bound)
            for node in warm[len(warm) // 4 :]:
                node.warm, node.cuts = None, ()
        if used >= _DIVE_AT * self._limit and math.isinf(self._most_open):
            self._most_open = len(state.open)
            self._diving = Guard(depth_first, "node selector", state.statistics)
            self._note(f"Memory is short, so the search dives from {len(state.open):,} open nodes.")
