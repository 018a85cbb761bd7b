"""A stopped or killed run, from its folder to its result."""

from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from beamtree.bnb.limits import Limits
from beamtree.building.catalog import Catalog
from beamtree.cases.errors import InputError
from beamtree.cases.files import PathLike
from beamtree.cluster.connection import Client, connected
from beamtree.log.summary import print_summary
from beamtree.result import Result
from beamtree.running.solve import carry_out
from beamtree.store.checkpoint import CHECKPOINT_FILE, Checkpoint, RunState
from beamtree.store.folder import FINAL, RunFolder
from beamtree.store.origin import RunSpec, read_moved_case
from beamtree.store.result_file import RESULT_FILE, json_text, load_result
from beamtree.store.settings import strategy_to_json
from beamtree.strategy import Strategy

_FREE_TO_CHANGE = ("observers", "workers", "plugin_files")


def resume(
    folder: PathLike,
    *,
    seconds: float | None = None,
    nodes: int | None = None,
    gap: float | None = None,
    memory: int | None = None,
    workers: int | None = None,
    checkpoint_every: float | None = None,
    strategy: Strategy | None = None,
    client: Client | str | None = None,
    log: bool = False,
    case: PathLike | None = None,
) -> Result:
    """Go on from the checkpoint in a run's folder. A finished run just gives its result.

    `seconds` and `nodes` limit this call alone. The other settings stay as they were unless given,
    and the gap can only widen. Give the run's `strategy` again if it held Python objects.
    `case` is the case file, or a plan file that names it, if it has moved.
    """
    path, moved = Path(folder), None if case is None else Path(case)
    if not any((path / name).exists() for name in (CHECKPOINT_FILE, RESULT_FILE)):
        raise InputError(f"{path}: it holds no checkpoint; a run writes one with --out")
    with closing(RunFolder(path, force=True)) as taken:
        if (path / CHECKPOINT_FILE).exists():
            taken.lock()
        if not (path / CHECKPOINT_FILE).exists():
            return _finished(path, moved, log)
        asked = {"seconds": seconds, "nodes": nodes, "gap": gap, "memory": memory}
        spec, earlier = _read(path, moved, asked)
        spec = replace(spec, strategy=_strategy(spec.strategy, strategy, workers, path))
        if checkpoint_every is not None:
            spec = replace(spec, checkpoint_every=checkpoint_every)
        catalog = Catalog(spec.strategy)
        catalog.check()
        with nullcontext() if client is None else connected(client) as cluster:
            taken.reopen(spec, earlier)
            return carry_out(spec, catalog, taken, cluster, log, earlier=earlier)


def _finished(path: Path, moved: Path | None, log: bool) -> Result:
    result = load_result(path, read_moved_case(moved)[0] if moved else None)
    if result.status not in FINAL:
        raise InputError(f"{path}: the run is unfinished, but its {CHECKPOINT_FILE} is gone")
    if log:
        print_summary(result)
    return result


def _read(path: Path, moved: Path | None, asked: dict[str, Any]) -> tuple[RunSpec, RunState | None]:
    checkpoint = Checkpoint(path)
    with checkpoint.blamed():
        spec = RunSpec.from_json(checkpoint.origin, path, moved)
    kept: dict[str, Any] = {"gap": spec.limits.gap, "memory": spec.limits.memory}
    try:
        limits = Limits(**kept | {key: value for key, value in asked.items() if value is not None})
    except ValueError as error:
        raise InputError(str(error)) from None
    if limits.gap < spec.limits.gap:
        raise InputError(
            f"{path}: the run has pruned at a gap of {spec.limits.gap:g}, "
            f"so it cannot prove {limits.gap:g}"
        )
    return replace(spec, limits=limits), checkpoint.run_state(limits.gap)


def _strategy(
    stored: Strategy, given: Strategy | None, workers: int | None, path: Path
) -> Strategy:
    if given:
        old, new = strategy_to_json(stored, path), strategy_to_json(given, path)
        for key in old:
            if key not in _FREE_TO_CHANGE and json_text(old[key]) != json_text(new[key]):
                raise InputError(f"{path}: the strategy differs from the run's in {key}")
    strategy = replace(given, plugin_files=stored.plugin_files) if given else stored
    return strategy if workers is None else replace(strategy, workers=workers)
