"""A search's state as JSON-able data and arrays, and back. Its statistics are kept apart."""

import json
import operator
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from beamtree.bnb.bounder import Solution
from beamtree.bnb.cut_pool import LocalCut
from beamtree.bnb.groups import Groups
from beamtree.bnb.io.serialise import (
    Json,
    child_from_json,
    child_to_json,
    cut_from_json,
    fixings_from_json,
    fixings_to_json,
    number_to_json,
    row_from_json,
    row_to_json,
)
from beamtree.bnb.state import Incumbents, PseudoCosts, State
from beamtree.bnb.statistics import Statistics
from beamtree.bnb.tree import Child, Node

Arrays: TypeAlias = Mapping[str, NDArray[Any]]
T = TypeVar("T", bound=Hashable)

_WHOLE = ("id", "parent", "depth")
_REAL = ("distance", "bound", "estimate", "weight", "created")
# Many nodes share these, so each is stored once, in a table, and a node has its place there.
_SHARED = ("branch", "rows", "fixings", "data", "bound_source")
_CHUNK = 1 << 14  # nodes unpacked at a time, which keeps the peak of memory low


def nodes_to_table(nodes: Sequence[Node], size: int) -> tuple[Json, Arrays]:
    arrays: dict[str, NDArray[Any]] = {}
    for names, kind in (_WHOLE, np.int64), (_REAL, np.float64):
        for name in names:
            arrays[name] = np.fromiter(map(attrgetter(name), nodes), kind, len(nodes))
    fixed = bytearray()
    for node in nodes:
        fixed += node.fixed.tobytes()
    arrays["fixed"] = np.frombuffer(fixed, np.int8).reshape(len(nodes), size)
    branches, arrays["branch"] = _distinct(node.branch for node in nodes)
    row_lists, arrays["rows"] = _distinct(node.rows for node in nodes)
    fixings, arrays["fixings"] = _distinct(node.fixings for node in nodes)
    data, arrays["data"] = _distinct(_text(node.data) for node in nodes)
    sources, arrays["bound_source"] = _distinct(node.bound_source for node in nodes)
    arrays |= _groups_to_arrays(nodes, size)
    rows = dict.fromkeys(row for each in row_lists for row in each)
    places = {row: place for place, row in enumerate(rows)}
    tables = {
        "branch": [child and child_to_json(child) for child in branches],
        "row": [row_to_json(row) for row in rows],
        "rows": [[places[row] for row in each] for each in row_lists],
        "fixings": [fixings_to_json(each) for each in fixings],
        "data": data,
        "bound_source": sources,
    }
    return tables, arrays


def _groups_to_arrays(nodes: Sequence[Node], size: int) -> Arrays:
    """Each node's place in the two tables, or -1. A table's row of counts is filled up with 0."""
    shared = {id(node.groups): node.groups for node in nodes if node.groups}
    places = {key: place for place, key in enumerate(shared)}
    counts = np.zeros((len(shared), max((len(g.counts) for g in shared.values()), default=0)), "i4")
    labels = np.zeros((len(shared), size), np.min_scalar_type(counts.shape[1]))
    for place, groups in enumerate(shared.values()):
        labels[place], counts[place, : len(groups.counts)] = groups
    own = np.fromiter((places.get(id(node.groups), -1) for node in nodes), np.int32, len(nodes))
    return {"groups": own, "group_labels": labels, "group_counts": counts}


def _groups_from_arrays(arrays: Arrays, size: int) -> list[Groups | None]:
    """For each node. Format 1 has none."""
    if "groups" not in arrays:
        return [None] * len(arrays["id"])
    shared: list[Groups | None] = []
    for label, counts in zip(arrays["group_labels"], arrays["group_counts"], strict=True):
        groups = Groups(label.astype(np.int32), np.trim_zeros(counts, "b").astype(np.int32))
        is_known = (groups.label >= 0) & (groups.label < len(groups.counts))
        if (
            is_known.shape != (size,)
            or not is_known.all()
            or counts.min() < 0
            or counts.max() > size
        ):
            raise ValueError("its nodes' groups do not fit the problem")
        shared.append(groups)
    shared.append(None)
    return [shared[place] for place in arrays["groups"].tolist()]


def nodes_from_table(tables: Json, arrays: Arrays, size: int) -> Iterator[Node]:
    """Raises one of serialise.MALFORMED for data of the wrong shape."""
    branches = [None if data is None else child_from_json(data) for data in tables["branch"]]
    rows = [row_from_json(data) for data in tables["row"]]
    row_lists = [tuple(rows[place] for place in places) for places in tables["rows"]]
    fixings = [fixings_from_json(data) for data in tables["fixings"]]
    texts, fixed = tables["data"], arrays["fixed"]
    if fixed.dtype != np.int8 or fixed.shape != (len(arrays["id"]), size):
        raise ValueError("its nodes do not fit the problem")
    all_groups = _groups_from_arrays(arrays, size)
    sources = [str(source) for source in tables.get("bound_source", [""])]  # format 1 has none
    arrays = {"bound_source": np.zeros(len(fixed), int), **arrays}
    for first in range(0, len(fixed), _CHUNK):
        part = slice(first, first + _CHUNK)
        columns = [arrays[name][part].tolist() for name in (*_WHOLE, *_REAL, *_SHARED)]
        for own, groups, *values in zip(fixed[part], all_groups[part], *columns, strict=True):
            number, parent, depth, distance, bound, estimate, weight, created, *places = values
            branch, row_list, fixing, data, source = places
            yield Node(
                number,
                own.copy(),
                parent=parent,
                depth=depth,
                branch=branches[branch],
                distance=distance,
                rows=row_lists[row_list],
                fixings=fixings[fixing],
                bound=bound,
                estimate=estimate,
                weight=weight,
                created=created,
                data=None if texts[data] == "null" else json.loads(texts[data]),
                groups=groups,
                bound_source=sources[source],
            )


def storable(data: dict[str, Any] | None) -> dict[str, Any] | None:
    """Those entries of a node's data that JSON gives back unchanged."""
    return data and {key: value for key, value in data.items() if _survives({key: value})}


def _survives(entry: dict[str, Any]) -> bool:
    try:
        return bool(json.loads(json.dumps(entry)) == entry)
    except (TypeError, ValueError, RecursionError):
        return False


def _text(data: dict[str, Any] | None) -> str:
    return json.dumps(storable(data)) if data else "null"


def _distinct(values: Iterable[T]) -> tuple[list[T], NDArray[np.int32]]:
    """Each value once, and for every value its place among those."""
    places: dict[T, int] = {}
    found = np.fromiter((places.setdefault(value, len(places)) for value in values), np.int32)
    return list(places), found


def snapshot(state: State) -> tuple[Json, Arrays]:
    """Take it between steps. A busy node is saved as open, with all that is known of it."""
    costs, incumbents = state.pseudo_costs, state.incumbents
    tables, arrays = nodes_to_table([*state.open, *state.busy.values()], costs.sums.shape[1])
    data = {
        "tables": tables,
        "ceiling": number_to_json(incumbents.ceiling),
        "keep": incumbents.keep,
        "solutions": [
            {key: getattr(each, key) for key in ("objective", "selected", "used", "idle")}
            for each in incumbents.solutions
        ],
        "cuts": [(row_to_json(cut), age) for cut, age in state.cuts.aged],
        "local_cuts": [_local_to_json(each) for each in state.cuts.local.values()],
        "never_binding": state.cuts.never_binding,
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
    for local in map(_local_from_json, data.get("local_cuts", ())):  # these two are optional
        state.cuts.add_local(local)
    state.cuts.never_binding = {
        signature: source
        for signature, source in data.get("never_binding", {}).items()
        if source in statistics.plugins
    }
    for node in nodes_from_table(data["tables"], arrays, sums.shape[1]):
        state.open.add(node)
    return state


def _incumbents(data: Json, arrays: Arrays, gap: float) -> Incumbents:
    incumbents = Incumbents(float(data["ceiling"]), gap, operator.index(data["keep"]))
    for each, x in zip(data["solutions"], arrays["x"], strict=True):
        x.flags.writeable = False
        selected, used, idle = each["selected"], each["used"], each.get("idle", ())
        incumbents.add(Solution(float(each["objective"]), (*selected,), (*used,), x, (*idle,)))
    return incumbents


def _local_to_json(local: LocalCut) -> Json:
    node = Child(sorted(local.on), sorted(local.off), local.rows)
    return {"cut": row_to_json(local.cut), "within": child_to_json(node)}


def _local_from_json(data: Json) -> LocalCut:
    node = child_from_json(data["within"])
    on, off = frozenset(node.on), frozenset(node.off)
    return LocalCut(cut_from_json(data["cut"]), on, off, tuple(node.rows))
