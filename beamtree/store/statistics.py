"""Statistics as JSON-able data, and back."""

from collections import Counter
from dataclasses import asdict

from beamtree.bnb.bounder import Work
from beamtree.bnb.events import Fate
from beamtree.bnb.io.serialise import Json
from beamtree.bnb.statistics import PluginStatistics, Statistics

_PLAIN = ("nodes", "candidates", "seconds", "root_bound", "root_bound_before_cuts", "elapsed")
_OPTIONAL = ("product_flops", "root_bounds", "restarts", "abandoned_nodes")  # in format 1
_WORK = ("work", "candidate_work")
_SERIES = ("objectives", "bounds")
# For readers of the file. They follow from the rest.
_DERIVED = (
    "root_gap",
    "root_gap_closed",
    "time_to_first_plan",
    "time_to_best_plan",
    "primal_dual_integral",
)


def statistics_to_json(statistics: Statistics) -> Json:
    return {
        **{key: getattr(statistics, key) for key in (*_PLAIN, *_OPTIONAL, *_DERIVED)},
        **{key: getattr(statistics, key)._asdict() for key in _WORK},
        "by_fate": dict(statistics.by_fate),
        "by_depth": {str(depth): dict(row) for depth, row in sorted(statistics.by_depth.items())},
        "plugins": {name: asdict(each) for name, each in statistics.plugins.items()},
        **{key: getattr(statistics, key) for key in _SERIES},
    }


def statistics_from_json(data: Json) -> Statistics:
    values = {key: data[key] for key in _PLAIN}
    values |= {key: data[key] for key in _OPTIONAL if key in data}
    values |= {key: Work(**data[key]) for key in _WORK}
    values |= {key: [(time, value) for time, value in data[key]] for key in _SERIES}
    return Statistics(
        by_depth={
            int(depth): Counter({Fate(fate): count for fate, count in row.items()})
            for depth, row in data["by_depth"].items()
        },
        plugins={name: PluginStatistics(**each) for name, each in data["plugins"].items()},
        **values,
    )
