"""Plug-ins by name: the built-in ones, and those in the user's files."""

import ast
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, Self

from beamtree.bnb.plugins import branching, selection
from beamtree.bnb.rows import Cut
from beamtree.building.plugin_file import load_plugins
from beamtree.cases.errors import InputError, shown, unknown
from beamtree.cuts.arcs import Arcs
from beamtree.cuts.families import SEPARATORS, UP_FRONT
from beamtree.cuts.sector import Sector
from beamtree.models.plugins import SwapSearch, dose_share, rounding
from beamtree.strategy import PLUGIN_LISTS, Strategy

Plugin = Callable[[Any], Any]

# By the field of Strategy that takes them. A class is made once for each run.
BUILT_IN: dict[str, dict[str, Callable[..., Any]]] = {
    "branching": {
        "arcs": Arcs,
        "dose-share": dose_share,
        "most-fractional": branching.most_fractional,
        "pseudo-cost": branching.pseudo_cost,
        "strong": branching.Strong,
        "reliability": branching.Reliability,
        "sector": Sector,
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
    "separators": {**SEPARATORS},
    "cuts": {**UP_FRONT},
    "heuristics": {"rounding": rounding, "swap": SwapSearch},
    "observers": {},
}


@dataclass(frozen=True)
class Unstored:
    """In stored settings, the place of a plug-in that was given as an object, not by name."""

    name: str

    def __call__(self, _: object = None) -> NoReturn:
        raise InputError(
            f"the plug-in {shown(self.name)} was given as a Python object, which a file cannot "
            "hold: give it again, or put it in a plug-in file and give its name"
        )


class Catalog:
    """Loads the strategy's plug-in files, and makes its plug-ins: each once."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy
        self._own: dict[str, list[object]] = {}
        self._made: dict[str, list[Plugin]] = {}
        for path in dict.fromkeys(strategy.plugin_files):
            for name, plugin in load_plugins(path).items():
                for alias in {name, str(getattr(plugin, "name", "") or name)}:
                    self._own.setdefault(alias, []).append(plugin)

    def check(self) -> None:
        """Raise InputError now for any name that would fail later."""
        for kind in BUILT_IN:
            for plugin in self._given(kind):
                self._resolve(kind, plugin)

    def find(self, kind: str, plugin: object) -> Plugin:
        found = self._resolve(kind, plugin)
        if isinstance(found, _WithParameters):
            return found.made()
        if not isinstance(found, type):
            return found
        try:
            return self._resolve(kind, found())
        except Exception as error:
            raise InputError(
                f"the class {found.__name__} could not be made without arguments: {error!r}"
            ) from error

    def all(self, kind: str) -> list[Plugin]:
        """The strategy's plug-ins of one kind: the same objects each time."""
        if kind not in self._made:
            self._made[kind] = [self.find(kind, plugin) for plugin in self._given(kind)]
        return list(self._made[kind])

    @property
    def observers(self) -> list[Plugin]:
        return self.all("observers")

    def _given(self, kind: str) -> list[object]:
        given = getattr(self._strategy, kind)
        return list(given) if kind in PLUGIN_LISTS else [given]

    def _resolve(self, kind: str, given: object) -> Plugin:
        if isinstance(given, str) and "(" in given:
            return _WithParameters(given, self._resolve(kind, given.partition("(")[0].strip()))
        plugin = self._named(kind, given) if isinstance(given, str) else given
        if isinstance(plugin, Unstored):
            plugin()
        if kind == "cuts" and isinstance(plugin, Cut):
            return _OneCut(plugin, plugin.name or (given if isinstance(given, str) else "given"))
        if not callable(plugin):
            raise InputError(f"{kind} takes a name or a function, not {shown(plugin)}")
        return plugin

    def _named(self, kind: str, name: str) -> object:
        known: list[tuple[str, object]] = [*BUILT_IN[kind].items()]
        known += [(alias, plugin) for alias, plugins in self._own.items() for plugin in plugins]
        found = [plugin for alias, plugin in known if alias == name]
        found = found or [plugin for alias, plugin in known if _spelled(alias) == _spelled(name)]
        if len({id(plugin) for plugin in found}) > 1:
            raise InputError(f"several plug-ins are called {shown(name)}: rename one of yours")
        if found:
            return found[0]
        for other, names in BUILT_IN.items():
            if name in names:
                raise InputError(f"{shown(name)} belongs under {other}, not under {kind}")
        raise unknown(f"name for {kind}", name, dict(known))


class _WithParameters:
    """A plug-in that is named as in "sector(radius=2)". That whole text is its name."""

    def __init__(self, text: str, plugin: Callable[..., Any]) -> None:
        self.name, self._plugin = text.strip(), plugin
        try:
            call = ast.parse(f"plugin{self.name[self.name.index('(') :]}", mode="eval").body
            if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or call.args:
                raise ValueError
            self._keywords = {str(key.arg): ast.literal_eval(key.value) for key in call.keywords}
        except (SyntaxError, ValueError, TypeError, RecursionError):
            raise InputError(
                f"{shown(text)}: give parameters as NAME(KEY=VALUE, ...), with numbers, "
                "quoted words or lists for values"
            ) from None
        try:
            node = () if isinstance(plugin, type) else (None,)
            inspect.signature(plugin).bind(*node, **self._keywords)
        except TypeError as error:
            raise InputError(f"{shown(text)}: {error}") from None

    def made(self) -> Self:
        """A class gets the parameters once, and a function with each call."""
        if isinstance(self._plugin, type):
            try:
                self._plugin, self._keywords = self._plugin(**self._keywords), {}
            except Exception as error:
                raise InputError(f"{shown(self.name)} could not be made: {error!r}") from error
        return self

    def __call__(self, argument: object) -> Any:
        return self._plugin(argument, **self._keywords)

    def __getattr__(self, name: str) -> Any:
        """Its optional attributes, such as `valid`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._plugin, name)


@dataclass(frozen=True)
class _OneCut:
    cut: Cut
    name: str

    def __call__(self, _: object) -> list[Cut]:
        return [self.cut]


def _spelled(name: str) -> str:
    return name.replace("_", "-")
