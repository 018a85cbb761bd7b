"""Plug-ins by name."""

from collections.abc import Callable
from typing import Any

from beamtree.strategy import Strategy
from bnb import branching, selection
from cases.errors import InputError, shown, unknown
from models.branching import dose_share
from models.heuristics import SwapSearch, rounding

Plugin = Callable[[Any], Any]

# By the field of Strategy that takes them. A class is instantiated for each run.
BUILT_IN: dict[str, dict[str, Callable[..., Any]]] = {
    "branching": {
        "dose-share": dose_share,
        "most-fractional": branching.most_fractional,
        "pseudo-cost": branching.pseudo_cost,
        "strong": branching.Strong,
        "reliability": branching.Reliability,
        "random": branching.at_random,
    },
    "selection": {
        "best-bound": selection.best_bound,
        "depth-first": selection.depth_first,
        "breadth-first": selection.breadth_first,
        "best-estimate": selection.best_estimate,
        "plunging": selection.plunging,
    },
    "propagators": {},
    "separators": {},
    "cuts": {},
    "heuristics": {"rounding": rounding, "swap": SwapSearch},
    "observers": {},
}


class Catalog:
    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy

    def find(self, kind: str, plugin: object) -> Plugin:
        if isinstance(plugin, str):
            if plugin not in BUILT_IN[kind]:
                raise unknown(f"name for {kind}", plugin, BUILT_IN[kind])
            plugin = BUILT_IN[kind][plugin]
        if isinstance(plugin, type):
            plugin = plugin()
        if not callable(plugin):
            raise InputError(f"{kind} takes a name or a function, not {shown(plugin)}")
        return plugin

    def all(self, kind: str) -> list[Plugin]:
        return [self.find(kind, plugin) for plugin in getattr(self._strategy, kind)]
