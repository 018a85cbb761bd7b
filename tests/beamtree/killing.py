"""`python -m tests.beamtree.killing FOLDER COUNT` leaves so many runs that SIGKILL has ended.

Each is a fork of this process, which saves its start-up.
"""

import itertools
import os
import random
import signal
import sys
import threading
from pathlib import Path

from beamtree import solve
from tests.beamtree.tiny import one_worker, tiny

# Both boundings, both searches of the seed mode, and branches on rows.
RUNS = [
    ({}, {"bounding": "lp", "branching": "random"}),
    ({}, {"bounding": "ascent"}),
    ({"keep_top": 8, "elimination_mode": "seed"}, {"bounding": "lp", "branching": "sector"}),
]


def run(kind, observer, out=None):
    rules, choices = RUNS[kind]
    solve(
        tiny(**rules), one_worker(**choices, observers=[observer]), out=out, checkpoint_every=1e-3
    )


def killer(last_event, delay):
    """The delay moves the kill off the event, into a bound, a line of the trace or a checkpoint."""
    numbers = itertools.count()
    timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL))
    return lambda event: next(numbers) == last_event and timer.start()


def main(folder, count):
    events = [[] for _ in RUNS]
    for kind, seen in enumerate(events):
        run(kind, seen.append)
    for seed in range(count):
        rng, kind = random.Random(seed), seed % len(RUNS)
        if not (child := os.fork()):
            last = rng.randrange(len(events[kind])) if seed >= len(RUNS) else 0  # 0: in set-up
            run(kind, killer(last, rng.uniform(0, 0.005) if last else 0), folder / str(seed))
            signal.pause()
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
