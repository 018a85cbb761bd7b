"""A search's state as JSON-able data and arrays, and back. Its statistics are kept apart."""

import operator

import numpy as np

from bnb.bounder import Solution
from bnb.incumbents import Incumbents
from bnb.node_table import Arrays, nodes_from_table, nodes_to_table
from bnb.pseudo_costs import PseudoCosts
from bnb.serialise import Json, cut_from_json, number_to_json, row_to_json
from bnb.state import State
from bnb.statistics import Statistics


def snapshot(state: State) -> tuple[Json, Arrays]:
    """Take it between steps. A busy node is saved as open, with all that is known of it."""
    costs, incumbents = state.pseudo_costs, state.incumbents
    tables, arrays = nodes_to_table([*state.open, *state.busy.values()], costs.sums.shape[1])
    data = {
        "tables": tables,
        "ceiling": number_to_json(incumbents.ceiling),
        "keep": incumbents.keep,
        "solutions": [
            {"objective": each.objective, "selected": each.selected, "used": each.used}
            for each in incumbents.solutions
        ],
        "cuts": [(row_to_json(cut), age) for cut, age in state.cuts.aged],
        "generator": state.rng.bit_generator.state,
        "last_id": state.last_id,
        "discarded_bound": number_to_json(state.discarded_bound),
        "discarded_weight": state.discarded_weight,
        "restrictions": sorted(state.restrictions),
    }
    x = np.array([each.x for each in incumbents.solutions])
    return data, {**arrays, "x": x, "pseudo_costs": np.array([costs.sums, costs.counts])}


def restore(data: Json, arrays: Arrays, gap: float, statistics: Statistics) -> State:
    """`gap` must be no tighter than it was. Bad data raises one of serialise.MALFORMED."""
    sums, counts = arrays["pseudo_costs"]
    state = State(
        _incumbents(data, arrays, gap),
        PseudoCosts(sums, counts),
        np.random.default_rng(),
        statistics=statistics,
        last_id=operator.index(data["last_id"]),
        discarded_bound=float(data["discarded_bound"]),
        discarded_weight=float(data["discarded_weight"]),
        restrictions=set(data["restrictions"]),
    )
    state.rng.bit_generator.state = data["generator"]
    state.cuts.update((cut_from_json(cut), operator.index(age)) for cut, age in data["cuts"])
    for node in nodes_from_table(data["tables"], arrays, sums.shape[1]):
        state.open.add(node)
    return state


def _incumbents(data: Json, arrays: Arrays, gap: float) -> Incumbents:
    incumbents = Incumbents(float(data["ceiling"]), gap, operator.index(data["keep"]))
    for each, x in zip(data["solutions"], arrays["x"], strict=True):
        x.flags.writeable = False
        selected, used = tuple(each["selected"]), tuple(each["used"])
        incumbents.add(Solution(float(each["objective"]), selected, used, x))
    return incumbents
