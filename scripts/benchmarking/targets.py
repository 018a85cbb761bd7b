"""The rows of the benchmark. Each has targets, whose figures are functions of the runs."""

import math
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

from optima import NoDataError

from benchmarking.runs import BEAMTREE, HIGHS, RELEASE, SCIP, FailedError, NotMeasuredError
from benchmarking.works import ON_TWO_WORKERS, WORKS

_SOLVER_MODULES = {"numba", "highspy"}
_NOISE = 0.1  # "no slower" allows this part, by which two runs of one program differ


class Figure(NamedTuple):
    """The true value lies between these. They differ where a run was stopped at its limit."""

    low: float
    high: float

    @classmethod
    def exactly(cls, value):
        return cls(value, value)

    def __truediv__(self, other):
        return Figure(self.low / other.high, self.high / other.low)

    def __str__(self):
        low, high = (f"{float(f'{end:.3g}'):g}" for end in self)
        if low == high:
            return low
        if self.high == math.inf:
            return f"over {low}"
        return f"{low} to {high}" if self.low else f"under {high}"


class Target(NamedTuple):
    what: str
    figure: Callable  # of the runs: a Figure, or for a target with no limits a bool
    unit: str = ""
    least: float = -math.inf
    most: float = math.inf

    def judged(self, runs):
        """What is compared, the target, the figure and the verdict. Measures what it lacks."""
        wanted = f"at least {self.least:g}" if self.least > -math.inf else f"at most {self.most:g}"
        wanted = wanted + self.unit if self.unit else "yes"
        try:
            figure = self.figure(runs)
        except (NoDataError, NotMeasuredError) as error:
            return self.what, wanted, "", f"skipped: {error}"
        except FailedError as error:
            return self.what, wanted, "", f"failed: {error}"
        if figure == Figure(0, math.inf):
            return self.what, wanted, "", "undecided: runs on both sides were stopped"
        if isinstance(figure, bool):
            return self.what, wanted, "yes" if figure else "no", "met" if figure else "missed"
        verdict = "met" if self.least <= figure.low and figure.high <= self.most else "undecided"
        if figure.high < self.least or figure.low > self.most:
            verdict = "missed"
        return self.what, wanted, f"{figure}{self.unit}", verdict


def _proof(runs, work, solver=BEAMTREE, cap=None):
    run = runs(work, solver, cap)
    return Figure(run["seconds"], run["seconds"] if run["status"] == "optimal" else math.inf)


def _plan(runs, work, solver=BEAMTREE, objective=math.inf):
    """Seconds to the first plan that is this good."""
    run = runs(work, solver)
    times = [time for time, value in run["plans"] if value <= objective]
    return Figure.exactly(times[0]) if times else Figure(run["seconds"], math.inf)


def _in_r(what, seconds, work, most):
    def figure(runs):
        return seconds(runs, work) / _proof(runs, "prostate", RELEASE)

    return Target(f"{work}: {what}", figure, " R", most=most)


def _proof_in_r(work, most):
    return _in_r("the proof", _proof, work, most)


def _first_plan_in_r(work, most):
    return _in_r("a first plan", _plan, work, most)


def _memory(work, most):
    def figure(runs):
        return Figure.exactly(runs(work)["bytes"] / 1e9)

    return Target(f"{work}: peak memory", figure, " GB", most=most)


def _time_against(work, other, most, solver=BEAMTREE):
    def figure(runs):
        return _proof(runs, work) / _proof(runs, other, solver)

    name = "the release" if solver == RELEASE else other
    return Target(f"{work}: against {name}", figure, "× the time", most=most)


def _over_release(runs, work):
    own = _proof(runs, work)
    return _proof(runs, work, RELEASE) / own


def _over_peers(runs, work):
    """Only the faster peer counts, so the second is stopped at the first one's time."""
    own, first = _proof(runs, work), _proof(runs, work, SCIP)
    second = _proof(runs, work, HIGHS, cap=first.low)
    faster = min(first.high, second.high)
    return Figure(min(first.low, second.low, faster), faster) / own


def _faster(speed_up, works, whom, least):
    def figure(runs):
        lows, highs = zip(*(speed_up(runs, work) for work in works), strict=True)
        return Figure(geometric_mean(lows) if all(lows) else 0.0, geometric_mean(highs))

    name = works[0] if len(works) == 1 else f"geometric mean of {', '.join(works)}"
    return Target(f"{name}: against {whom}", figure, "× faster", least=least)


def _two_workers(work, least):
    def figure(runs):
        return _proof(runs, work) / _proof(runs, f"{work}, two workers")

    return Target(f"{work}: two workers against one", figure, "× faster", least=least)


def _good_plan_against_release(runs, work):
    good = 1.001 * WORKS[work].instance.optimum
    return _plan(runs, work, BEAMTREE, good) / _plan(runs, work, RELEASE, good)


def _nodes_against_release(runs, work):
    return Figure.exactly(runs(work)["nodes"] / max(runs(work, RELEASE)["nodes"], 1))


def _says_no_exchange_improves(runs, work):
    run = runs(work)
    if run["objective"] is None:
        return False
    claim = f"No exchange of one beam improves the plan {run['objective']:.7g}"
    return any(note.startswith(claim) for note in run["notes"])


def _is_refused_early(runs, text, named):
    if BEAMTREE not in runs.solvers:
        raise NotMeasuredError("it is tried afresh each time")
    message, imported = runs.refusal(text)
    return named in message and "beamtree" in imported and not imported & _SOLVER_MODULES


_ONE_THREAD = ("prostate", "liver-72", "loose-m", "phantom-90", "tg119-full-limits")
_AGAINST_PEERS = ("liver-small", "liver-medium", "tg119")
_EARLIER = (*_AGAINST_PEERS, "liver-5", "liver-7", "liver-9", "liver-ideal", "liver-sbrt")


def _no_slower(*works):
    return [_time_against(work, work, 1 + _NOISE, RELEASE) for work in works]


# In the order of measuring: the quick rows first.
ROWS = {
    "command": [
        _time_against("liver-small, command", "liver-small, command", 0.65, RELEASE),
        Target(
            "a missing file is reported before the solver loads",
            partial(_is_refused_early, text=None, named="plan.toml"),
        ),
        Target(
            "a bad key is reported before the solver loads",
            partial(_is_refused_early, text='case = "a.npz"\nmax_beems = 5', named="max_beems"),
        ),
    ],
    "separators": [
        _time_against(f"loose-m, {family}", "loose-m", 3)
        for family in ("beam-dose", "target-cover")
    ],
    "tg119-squared": [_proof_in_r("tg119-squared", 0.25)],
    "prostate-squared-4": [_proof_in_r("prostate-squared-4", 2.5)],
    "phantom-squared-3": [_time_against("phantom-squared-10x-3", "phantom-squared-3", 4)],
    **{work: [_faster(_over_release, [work], "the release", 1.5)] for work in _ONE_THREAD},
    "one-thread": [_faster(_over_release, _ONE_THREAD, "the release", 2)],
    "two-workers": [
        _two_workers(work, 1.7 if work == "prostate" else 1) for work in ON_TWO_WORKERS
    ],
    "tg119-full": [
        _proof_in_r("tg119-full", 8),
        _first_plan_in_r("tg119-full", 1),
        _memory("tg119-full", 2),
    ],
    "tg119-full-overdose": [
        _proof_in_r("tg119-full-overdose", 20),
        _first_plan_in_r("tg119-full-overdose", 2),
        _memory("tg119-full-overdose", 2),
    ],
    "phantom-894": [
        Target(
            "phantom-894: in 60 s, against the release",
            partial(_nodes_against_release, work="phantom-894"),
            "× the nodes",
            least=4,
        ),
        _memory("phantom-894", 1),
        Target(
            "phantom-894: the log says that no exchange of one beam improves the last plan",
            partial(_says_no_exchange_improves, work="phantom-894"),
        ),
    ],
    "no-slower": _no_slower(*_EARLIER),
    "phantom-180": [
        _time_against("phantom-180", "phantom-180", 0.5, RELEASE),
        Target(
            "phantom-180: a plan within 0.1%, against the release",
            partial(_good_plan_against_release, work="phantom-180"),
            "× the time",
            most=0.25,
        ),
    ],
    "prostate-squared-7": [_proof_in_r("prostate-squared-7", 50)],
    "peers": [_faster(_over_peers, _AGAINST_PEERS, "the faster of HiGHS MIP and SCIP", 250)],
}
DEFAULT_ROWS = tuple(ROWS)
ROWS |= {
    "no-slower-large": _no_slower("liver-small, lp", "phantom-large", "phantom-large-10x"),
    "phantom-squared-5": [_time_against("phantom-squared-10x-5", "phantom-squared-5", 4)],
}
