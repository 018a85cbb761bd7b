"""The cuts that hold in the whole tree."""

from collections.abc import Iterable
from dataclasses import dataclass

from bnb.arrays import Floats
from bnb.rows import TOLERANCE, Cut

# Counted in bounded nodes since a cut was last tight.
_RETIRE_AT = 20
_FORGET_AT = 500
_TIGHT = 1e-3


@dataclass(slots=True)
class _Entry:
    cut: Cut
    age: int = 0


class CutPool:
    """A cut that stays slack retires from the relaxation, and returns when it is violated.

    A valid cut that stays slack for long is forgotten. A heuristic one is part of the problem,
    and never is.
    """

    def __init__(self) -> None:
        self._entries: dict[object, _Entry] = {}

    @property
    def cuts(self) -> tuple[Cut, ...]:
        return tuple(entry.cut for entry in self._entries.values())

    @property
    def active(self) -> tuple[Cut, ...]:
        return tuple(entry.cut for entry in self._entries.values() if entry.age < _RETIRE_AT)

    @property
    def aged(self) -> list[tuple[Cut, int]]:
        """Each cut with its age, as `update` takes them."""
        return [(entry.cut, entry.age) for entry in self._entries.values()]

    def update(self, aged: Iterable[tuple[Cut, int]], forget: Iterable[Cut] = ()) -> None:
        """Forget some cuts, and then take these, at these ages."""
        for cut in forget:
            self._entries.pop(cut.signature(), None)
        self._entries.update((cut.signature(), _Entry(cut, age)) for cut, age in aged)

    def add(self, cut: Cut) -> bool:
        """Take a cut, unless it is a duplicate."""
        entry = _Entry(cut)
        return self._entries.setdefault(cut.signature(), entry) is entry

    def review(self, y: Floats, x: Floats) -> list[Cut]:
        """Age the cuts at a point, and give those that it violates."""
        violated = []
        for signature, entry in list(self._entries.items()):
            strain = entry.cut.strain(y, x)
            entry.age = 0 if strain > -_TIGHT else entry.age + 1
            if strain > TOLERANCE:
                violated.append(entry.cut)
            elif entry.age >= _FORGET_AT and entry.cut.valid:
                del self._entries[signature]
        return violated
