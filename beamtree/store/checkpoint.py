"""checkpoint.npz, described in docs/formats.md."""

import json
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from beamtree.bnb.io.checkpoint import Arrays, restore, snapshot
from beamtree.bnb.io.serialise import Json, cut_from_json, row_to_json
from beamtree.bnb.rows import SourcedCuts
from beamtree.bnb.state import State
from beamtree.cases.archive import read_arrays
from beamtree.cases.errors import naming
from beamtree.cases.files import atomic_write, check_format, reading
from beamtree.result import SetUp
from beamtree.store.result_file import parsing, set_up_from_json
from beamtree.store.statistics import statistics_from_json, statistics_to_json

FORMAT = 2  # format 1 lacks the nodes' groups
CHECKPOINT_FILE = "checkpoint.npz"


@dataclass(frozen=True, kw_only=True)
class RunState:
    """How far a run has come, once its set-up is over."""

    seconds: float
    set_up: SetUp
    notes: tuple[str, ...]
    restrictions: frozenset[str]
    cuts: SourcedCuts  # up front
    state: State
    seed_state: State | None  # the search of the kept beams, until it is over
    trace_offset: int
    proof_offset: int = 0


def write_checkpoint(folder: Path, origin: Json, run_state: RunState | None) -> None:
    """`origin` says what to solve. With no state, a resumed run begins at the beginning."""
    data, arrays = _run_state_to_json(run_state) if run_state else (None, {})
    header = {"format": FORMAT, "origin": origin, "standing": data}
    text = json.dumps(header, default=lambda value: value.tolist())
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic_write(folder / CHECKPOINT_FILE) as file:
        np.savez(file, **members)


class Checkpoint:
    """A checkpoint that has been read. Its nodes are made only when asked for."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / CHECKPOINT_FILE
        with reading(self._path) as file, parsing("a checkpoint"):
            self._arrays = read_arrays(file)
            header = json.loads(self._arrays.pop("header").tobytes())
            check_format(header["format"], FORMAT)
            self.origin: Json = header["origin"]
            self._run_state: Json | None = header["standing"]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """An error in the block is the file's."""
        with naming(self._path), parsing("a checkpoint"):
            yield

    def run_state(self, gap: float) -> RunState | None:
        if (data := self._run_state) is None:
            return None
        with self.blamed():
            states = {name: self._state(name, each, gap) for name, each in data["states"].items()}
            if "seed" in states:
                states["seed"].join(states["whole"])
            return RunState(
                seconds=float(data["seconds"]),
                set_up=set_up_from_json(data["set_up"]),
                notes=tuple(data["notes"]),
                restrictions=frozenset(data["restrictions"]),
                cuts=[(source, cut_from_json(cut)) for source, cut in data["cuts"]],
                state=states["whole"],
                seed_state=states.get("seed"),
                trace_offset=operator.index(data["trace_offset"]),
                proof_offset=operator.index(data.get("proof_offset", 0)),
            )

    def _state(self, name: str, data: Json, gap: float) -> State:
        arrays = {key.removeprefix(f"{name}/"): array for key, array in self._arrays.items()}
        return restore(data, arrays, gap, statistics_from_json(data["statistics"]))


def _run_state_to_json(run_state: RunState) -> tuple[Json, Arrays]:
    states, arrays = {}, {}
    for name, state in ("whole", run_state.state), ("seed", run_state.seed_state):
        if state:
            data, own = snapshot(state)
            states[name] = data | {"statistics": statistics_to_json(state.statistics)}
            arrays.update({f"{name}/{key}": array for key, array in own.items()})
    return {
        "seconds": run_state.seconds,
        "set_up": asdict(run_state.set_up),
        "notes": run_state.notes,
        "restrictions": sorted(run_state.restrictions),
        "cuts": [(source, row_to_json(cut)) for source, cut in run_state.cuts],
        "states": states,
        "trace_offset": run_state.trace_offset,
        "proof_offset": run_state.proof_offset,
    }, arrays
