"""The speed targets, judged from the measurements at hand."""

import operator
from statistics import geometric_mean
from typing import NamedTuple

from benchmarking.works import HEADLINE, PEERS

_IN_YARDSTICKS = {
    "liver-5": 0.06,
    "liver-7": 0.2,
    "liver-9": 0.2,
    "prostate": 0.2,
    "liver-ideal": 0.06,
    "loose-m": 0.1,
    "liver-72": 1,
}


class Figure(NamedTuple):
    value: float
    capped: bool = False  # a peer did not finish, so the truth is better than this


def judged(runs):
    """For each target: what is compared, the target, the figure and the verdict."""
    for what, limit, unit, compute, *arguments in _targets():
        at_least = unit == "× faster"
        target = f"{'at least' if at_least else 'at most'} {limit:g}{unit}"
        try:
            figure = compute(runs, *arguments)
        except KeyError:
            yield what, target, "", "not measured"
        except TimeoutError:
            yield what, target, "beamtree did not finish", "missed"
        else:
            met = (operator.ge if at_least else operator.le)(figure.value, limit)
            beyond = ("more than " if at_least else "less than ") if figure.capped else ""
            verdict = "met" if met else "undecided" if figure.capped else "missed"
            yield what, target, f"{beyond}{float(f'{figure.value:.3g}'):g}{unit}", verdict


def _targets():
    for solver, mean, each, highs in ("default", 100, 60, 30), ("lp", 6, None, 3):
        what = f"geometric mean, {solver}, against the faster peer"
        yield what, mean, "× faster", _mean_speed_up, solver
        for work in HEADLINE:
            if each:
                what = f"{work}, {solver}, against the faster peer"
                yield what, each, "× faster", _speed_up, work, solver, PEERS
            what = f"{work}, {solver}, against HiGHS"
            yield what, highs, "× faster", _speed_up, work, solver, ["highs"]
    for work, limit in _IN_YARDSTICKS.items():
        yield work, limit, " Y", _yardsticks, work
    what = "liver-sbrt, against the faster peer"
    yield what, 500, "× faster", _speed_up, "liver-sbrt", "default", PEERS
    yield "phantom-10x, against phantom", 4, "× the time", _growth
    for work, limit in ("phantom-10x", 4), ("liver-5", 1), ("liver-7", 1), ("liver-9", 1):
        yield f"{work}, peak memory", limit, " GB", _gigabytes, work


def _seconds(runs, work, solver="default"):
    run = runs[work][solver]
    if run["status"] != "optimal":
        raise TimeoutError
    return run["seconds"]


def _fastest(runs, work, peers):
    run = min((runs[work][peer] for peer in peers), key=lambda run: run["seconds"])
    return Figure(run["seconds"], run["status"] != "optimal")


def _speed_up(runs, work, solver, peers):
    peer = _fastest(runs, work, peers)
    return Figure(peer.value / _seconds(runs, work, solver), peer.capped)


def _mean_speed_up(runs, solver):
    values, capped = zip(*(_speed_up(runs, work, solver, PEERS) for work in HEADLINE), strict=True)
    return Figure(geometric_mean(values), any(capped))


def _yardsticks(runs, work):
    yardstick = _fastest(runs, "liver-small", ["highs"])
    return Figure(_seconds(runs, work) / yardstick.value, yardstick.capped)


def _growth(runs):
    return Figure(_seconds(runs, "phantom-10x") / _seconds(runs, "phantom"))


def _gigabytes(runs, work):
    return Figure(runs[work]["default"]["bytes"] / 1e9)
