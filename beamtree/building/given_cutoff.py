"""Shows a separator a cutoff that the user gave, in place of the search's own."""

from collections.abc import Callable, Iterable
from typing import Any, cast

from beamtree.bnb.plugins.api import name_of
from beamtree.bnb.rows import Cut
from beamtree.models.view import BeamView


class WithCutoff:
    """The separator, whose `node.cutoff` is `cutoff` whatever plans the search finds."""

    def __init__(
        self, separator: Callable[[BeamView], Iterable[Cut] | None], cutoff: float
    ) -> None:
        self._separator, self.cutoff = separator, cutoff
        self.name = name_of(separator)
        self.has_read = False  # then its cuts need hold only for the plans that cost less

    def __call__(self, node: BeamView) -> Iterable[Cut] | None:
        return self._separator(cast(BeamView, _View(node, self)))

    def __getattr__(self, name: str) -> Any:
        """Its optional attributes, such as `needs_exact_lp`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._separator, name)


class _View:
    def __init__(self, node: BeamView, owner: WithCutoff) -> None:
        self._shown, self._owner = node, owner

    @property
    def cutoff(self) -> float:
        self._owner.has_read = True
        return self._owner.cutoff

    def __getattr__(self, name: str) -> Any:
        return getattr(self._shown, name)
