"""How to search."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

from beamtree.bnb.plugins.api import (
    BranchingRule,
    Heuristic,
    NodeSelector,
    Observer,
    Propagator,
    Separator,
)
from beamtree.bnb.rows import Cut
from beamtree.cases.checks import settle, whole
from beamtree.cases.errors import InputError, unknown
from beamtree.cases.files import PathLike

if TYPE_CHECKING:  # they bring the solver, which bad input should not wait for
    from beamtree.models.view import BeamView, ProblemView

CutFamily: TypeAlias = Callable[["ProblemView"], Iterable[Cut]]

CHECKPOINT_SECONDS = 60.0

BOUNDINGS = ("auto", "ascent", "lp")
SUBTREES = ("auto", "always", "never")
PLUGIN_LISTS = ("propagators", "separators", "cuts", "heuristics", "observers")


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """How to search: the bounding, the plug-ins and the accelerators.

    A plug-in is given as itself, or by the name of a built-in or of one in `plugin_files`.
    """

    bounding: Literal["auto", "ascent", "lp"] = "auto"
    branching: str | BranchingRule["BeamView"] = "arcs"
    selection: str | NodeSelector = "best-bound"
    propagators: Sequence[str | Propagator["BeamView"]] = ()
    separators: Sequence[str | Separator["BeamView"]] = ()
    cuts: Sequence[str | Cut | CutFamily] = ()  # added up front
    heuristics: Sequence[str | Heuristic["BeamView"]] = ("rounding", "swap")
    observers: Sequence[str | Observer] = ()
    plugin_files: Sequence[PathLike] = ()
    fixing: bool = True  # by reduced cost
    tighten: bool = True  # each column's own bound, in place of M
    lazy_rows: bool = True
    warm_starts: bool = True
    pool: bool = True  # screen nodes with earlier duals
    root_rounds: int = 10  # of separation
    node_rounds: int = 1
    start: Sequence[int] = ()  # the beams of a first plan, numbered from 1
    top: int = 1  # how many of the best beam sets to prove
    seed: int = 0
    subtrees: Literal["auto", "always", "never"] = "auto"  # bound them on their own beams
    workers: int | None = None  # None: all the cores that the process may use

    def __post_init__(self) -> None:
        if self.bounding not in BOUNDINGS:
            raise unknown("bounding", str(self.bounding), BOUNDINGS)
        if self.subtrees not in SUBTREES:
            raise unknown("value for subtrees", str(self.subtrees), SUBTREES)
        for name in (*PLUGIN_LISTS, "plugin_files", "start"):
            items = getattr(self, name)
            if isinstance(items, str) or not isinstance(items, Iterable):
                raise InputError(f"{name} must be a list, such as [{items!r}]")
            settle(self, **{name: tuple(items)})
        for name, lowest in (("root_rounds", 0), ("node_rounds", 0), ("top", 1), ("seed", 0)):
            settle(self, **{name: whole(getattr(self, name), name, lowest=lowest)})
        if self.workers is not None:
            settle(self, workers=whole(self.workers, "workers"))
