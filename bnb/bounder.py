"""What the search asks of a relaxation."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

from beamtree.bnb.arrays import Fixings, Floats, Ints
from beamtree.bnb.groups import Groups, one_group
from beamtree.bnb.rows import TOLERANCE, Row, UnitOf, plain_unit


@dataclass(frozen=True, eq=False)
class Solution:
    """A feasible point, checked by the bounder. Its binaries are indexed from 0."""

    objective: float
    selected: tuple[int, ...]  # the binaries at 1
    used: tuple[int, ...]  # those of them that make a difference
    x: Floats
    idle: tuple[int, ...] = ()  # those that make none, but that a rule needs; the search finds them

    @property
    def binaries(self) -> tuple[int, ...]:
        """Those that it cannot do without. Solutions with the same ones count as one."""
        return tuple(sorted((*self.used, *self.idle))) if self.idle else self.used

    @property
    def beams(self) -> tuple[int, ...]:
        """The same, numbered from 1, as in results and logs."""
        return tuple(binary + 1 for binary in self.binaries)


class Work(NamedTuple):
    """The effort that went into a bound."""

    iterations: int = 0
    lps: int = 0
    pivots: int = 0

    def plus(self, other: "Work") -> "Work":
        return tuple.__new__(Work, map(operator.add, self, other))  # twice as quick as Work(...)


@dataclass(slots=True, eq=False)
class Task:
    """A part of the search space to bound."""

    fixed: Fixings
    rows: tuple[Row, ...]  # beyond those the bounder was built with
    bound: float  # already known
    warm: object = None
    # Whether the search's rules let just these binaries be on. Ask it, from the thread that calls
    # `collect`, before spending an exact solve on all the open binaries of a task with free ones.
    allows: Callable[[Sequence[int]], bool] | None = None
    exact: bool = False  # the relaxation's optimum is wanted, whatever it costs
    global_rows: int = 0  # how many of the first `rows` hold in the whole tree
    groups: Groups | None = None  # with their counts, if a branch has split the space's one
    subtree: object = None  # its parent's `Relaxation.subtree`


@dataclass(slots=True, eq=False)
class Relaxation:
    """A valid bound on a task, with the point that gave it.

    There may be no point if the bound reaches the cutoff. A task with no free binary must reach
    the cutoff or bring its best solution.
    """

    bound: float
    y: Floats | None = None
    x: Floats | None = None
    duals: tuple[Ints, Floats] | None = None  # the bounder's rows, and their multipliers
    exact: bool = False  # the point is the LP's optimum
    solution: Solution | None = None  # the best of the whole task
    bound_if: Floats | None = None  # [value, i]: a bound on the part where y_i has that value
    warm: object = None
    work: Work = Work()  # noqa: RUF009
    row_duals: Floats | None = None  # one multiplier for each of the task's rows
    proof: object = None  # the bounder's own evidence for `bound` and `bound_if`
    # Unless this is None, the bounder asks for the children at once, whatever the selector would
    # say, since it can bound a subtree more cheaply as a whole.
    subtree: object = None

    @property
    def source(self) -> str:
        """The plug-in whose word is its `proof`, if it is one's."""
        return getattr(self.proof, "source", "")


class Bounder(Protocol):
    """Bounds tasks, possibly many at once and out of order."""

    @property
    def room(self) -> int:
        """How many more tasks it would take now. It must accept more if they come."""

    def submit(self, task: Task) -> None: ...

    def collect(self, cutoff: float) -> list[tuple[Task, Relaxation]]:
        """Work a little, and hand back the tasks that are decided. May raise Stopped."""

    def probe(self, tasks: Sequence[Task], cutoff: float) -> list[Relaxation]:
        """Bound these now, leaving no trace in any later answer."""


@dataclass(frozen=True, eq=False)
class Space:
    """The space to search."""

    fixed: Fixings  # at the root
    continuous: int  # the number of x
    rows: tuple[Row, ...]  # the rows on y that the bounder was built with
    lowest: float  # no solution costs less
    ceiling: float  # every solution costs less, so a bound that reaches it proves infeasibility
    mixed_rows: tuple[Row, ...] = ()  # the cuts with terms in x that it was built with
    reasons: Mapping[int, str] = field(default_factory=dict)  # why a binary is fixed at the root
    ceiling_restriction: str = ""  # if dearer solutions may exist, what to call leaving them out
    unit_of: UnitOf = plain_unit  # in which a row's violation is measured

    @property
    def size(self) -> int:
        return len(self.fixed)

    @cached_property
    def count_rows(self) -> tuple[Row, ...]:
        """Those of its rows that only limit how many binaries are on."""
        ones = [1.0] * self.size
        return tuple(row for row in self.rows if row.lower <= 0 and list(row.y.values()) == ones)

    @cached_property
    def groups(self) -> Groups:
        """All binaries as one group, with the most that may be on."""
        limits = (min(row.upper + TOLERANCE, self.size) // 1 for row in self.count_rows)
        return one_group(self.size, int(min(limits, default=self.size)))
