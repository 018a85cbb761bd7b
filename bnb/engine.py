"""The parts of a search that outlast any one tree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic

from bnb.bounder import Bounder, Relaxation, Space
from bnb.limits import Clock
from bnb.node import Node
from bnb.plugins import Observer, Plugins, View
from bnb.search import Search
from bnb.state import State
from bnb.view import Context


@dataclass(frozen=True)
class Engine(Generic[View]):
    space: Space
    bounder: Bounder
    plugins: Plugins[View]
    make_view: Callable[[Context, Node, Relaxation | None], View]

    def search(self, state: State, clock: Clock, observers: Sequence[Observer]) -> Search[View]:
        plugins = replace(self.plugins, observers=observers)
        return Search(self.space, self.bounder, plugins, self.make_view, state, clock)
