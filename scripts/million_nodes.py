"""Measure the memory and the checkpoints of a huge tree, without the hours that it takes to grow.

    python scripts/million_nodes.py liver.toml --max-beams 7

The model and the bounder are real, and so are the first nodes. The rest come from the search's own
`spawn`, each pair with a new copy of a real warm start, but with invented bounds. Linux only.
"""

import argparse
import copy
import gc
import random
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import beamtree
from beamtree.bnb.arrays import FREE
from beamtree.bnb.limits import Clock
from beamtree.bnb.memory import MemoryKeeper
from beamtree.bnb.trace.records import FILE_NAME, Header
from beamtree.bnb.trace.writer import TraceWriter
from beamtree.bnb.tree import Branch
from beamtree.building.preparation import assemble
from beamtree.models.workers import Workers
from beamtree.result import SetUp
from beamtree.store.checkpoint import CHECKPOINT_FILE, Checkpoint, RunState, write_checkpoint


def grow(search, keeper, count):
    state, rng = search.state, random.Random(0)
    warm = [node.warm for node in state.open if node.warm is not None]
    y = np.full(search.space.size, 0.4)
    usual = search.selection
    while len(state.open) < count and search.selection is usual:  # a dive would never get there
        parent = search.selection.plugin(state.open)
        state.open.remove(parent)
        if free := np.flatnonzero(parent.fixed == FREE).tolist():
            parent.bound += rng.uniform(0.5, 1)
            parent.warm = copy.deepcopy(rng.choice(warm))
            branch = Branch.on(rng.choice(free))
            state.open.add(
                *state.spawn(search.space, parent, y, branch, search.clock.elapsed, True)
            )
        keeper()


def save(folder, state):
    nothing = {"notes": (), "restrictions": frozenset(), "cuts": [], "seed_state": None}
    standing = RunState(seconds=0.0, set_up=SetUp(), state=state, trace_offset=0, **nothing)
    write_checkpoint(folder, {}, standing)


def measured(step, work):
    started = time.perf_counter()
    work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"| {step} | {time.perf_counter() - started:.1f} | {peak:.2f} |", flush=True)


def search_and_stop(args, folder):
    prepared = assemble(beamtree.load_problem(args.plan, args.max_beams), beamtree.Strategy())
    space = prepared.space
    state = prepared.root_state(space, 1e-4)
    with TraceWriter(folder / FILE_NAME, Header(space.size)) as trace:
        engine = prepared.engine(space, Workers(Clock(), state.statistics))
        search = engine.search(state, Clock(), [trace])
        keeper = MemoryKeeper(search, args.bytes, print)
        measured("40 real nodes", lambda: search.run(40))
        measured("growing", lambda: grow(search, keeper, args.nodes))
        measured(f"a checkpoint of {len(state.open):,} open nodes", lambda: save(folder, state))
        measured("finishing, with the trace", lambda: search.finish(beamtree.Status.TIME_LIMIT))
        measured("the last checkpoint", lambda: save(folder, state))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plan", type=Path)
    parser.add_argument("--max-beams", type=int)
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--bytes", type=int, default=2 * 10**9, help="the memory limit")
    args = parser.parse_args()
    print("| step | seconds | peak so far, GB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        search_and_stop(args, folder)
        gc.collect()
        measured("reading it back", lambda: Checkpoint(folder).run_state(1e-4))
        print(f"\nThe checkpoint has {(folder / CHECKPOINT_FILE).stat().st_size / 1e6:.0f} MB.")


if __name__ == "__main__":
    main()
