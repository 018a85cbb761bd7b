"""The study file, described in docs/studies.md."""

import re
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from beamtree.cases.errors import InputError, naming, shown
from beamtree.cases.files import PathLike, check_format
from beamtree.cases.instances.library import INSTANCES, TIERS, select_instances
from beamtree.cases.limits import MAX_BEAMS, check_size
from beamtree.cases.text import (
    as_integer,
    as_number,
    as_path,
    as_table,
    encoding_is_guessed,
    read_toml,
)
from beamtree.problem import Problem, instance, load_problem, phantom_problem
from beamtree.studies import grid
from beamtree.studies.jobs import Request, StudyRun, checked_jobs

FORMAT = 1

_PHANTOM, _INSTANCE = "phantom", "instance"
_PHANTOM_KEYS = ("seed", "voxels", "beamlet_size", "beams")


def read_study(path: PathLike) -> tuple[str, list[StudyRun]]:
    """The study's name and its runs, all checked. This runs the plug-in files that it names."""
    table, home = read_toml(path), Path(path).parent
    guessed = encoding_is_guessed(path)
    with naming(path):
        check_format(as_integer(table.pop("format", FORMAT), "format"), FORMAT)
        if "structures" in table:
            raise InputError('this is a plan file; a study file names it, as in case = "plan.toml"')
        as_table(table, "a study", ("format", "name", "grid", _INSTANCE, *grid.KEYS))
        if guessed:
            _refuse_garbled_names(table)
        name = _name(table.pop("name", Path(path).stem))
        return name, checked_jobs(_requests(table, home), home)


def _requests(table: dict[str, Any], home: Path) -> Iterator[Request]:
    blocks = table.pop("grid", None) or {}
    cases = _Cases(home)
    choices: list[dict[str, Any]] = []
    for block in blocks if isinstance(blocks, list) else [blocks]:
        keys = table | as_table(block, "a grid", (*grid.KEYS, _INSTANCE))
        choices += grid.combinations(_with_instances(keys, home))
        check_size("runs", len(choices), grid.MAX_RUNS)
    for choice in choices:
        if "case" not in choice:
            raise InputError('no case is named: add a line such as case = "liver.toml"')
        name, problem = cases.get(choice["case"])
        with naming(f"case {name}"):
            request = grid.request_for(name, problem, choice, home)
        yield request


def _with_instances(keys: dict[str, Any], home: Path) -> dict[str, Any]:
    """With each instance as a case of its own, whether `instance` or `case` names it."""
    cases = _listed(keys.get("case", []))
    cases += [{_INSTANCE: name} for name in _listed(keys.get(_INSTANCE, []))]
    found = []
    for typed in cases:
        case = {_INSTANCE: typed} if _names_instances(typed, home) else typed
        if isinstance(case, dict) and _INSTANCE in case:
            found += [case | {_INSTANCE: each.name} for each in select_instances(case[_INSTANCE])]
        else:
            found.append(case)
    others = {key: value for key, value in keys.items() if key != _INSTANCE}
    return others | {"case": found} if found else others


def _listed(typed: object) -> list[Any]:
    return list(typed) if isinstance(typed, list) else [typed]


def _names_instances(typed: object, home: Path) -> bool:
    """A file of that name goes first. A misspelt name counts, so that the right one is offered."""
    if not isinstance(typed, str) or not re.fullmatch(r"[\w@-]{1,60}", typed.strip()):
        return False
    is_like = get_close_matches(typed.strip().casefold().partition("@")[0], [*TIERS, *INSTANCES])
    return bool(is_like) and not (home / typed.strip()).is_file()


class _Cases:
    """Reads each case once."""

    def __init__(self, home: Path) -> None:
        self._home = home
        self._known: dict[str, tuple[object, Problem]] = {}

    def get(self, typed: object) -> tuple[str, Problem]:
        if isinstance(typed, str):
            typed = {} if typed.strip().casefold() == _PHANTOM else {"plan": typed}
        table = as_table(typed, "a case", ("name", "plan", _INSTANCE, *_PHANTOM_KEYS))
        if _INSTANCE in table:
            as_table(table, "an instance", ("name", _INSTANCE))
            own = table[_INSTANCE]
            return self._once(_name(table.get("name", own)), own, lambda: instance(own))
        shape = {key: _phantom_value(key, table[key]) for key in _PHANTOM_KEYS if key in table}
        plan = as_path(table["plan"], "case", self._home) if "plan" in table else None
        if plan and shape:
            raise InputError(f"{', '.join(shape)} would shape the phantom, but a plan is named")
        words = [plan.stem] if plan else [_PHANTOM, *(f"{k}={v:g}" for k, v in shape.items())]
        name = _name(table.get("name", " ".join(words)))
        if plan:
            return self._once(name, plan.resolve(), lambda: load_problem(plan))
        return self._once(name, shape, lambda: _phantom(**shape))

    def _once(self, name: str, source: object, make: Callable[[], Problem]) -> tuple[str, Problem]:
        if name not in self._known:
            self._known[name] = source, make()
        if self._known[name][0] != source:
            raise InputError(
                f'two cases are called {shown(name)}: give one as {{ name = "...", plan = "..." }}'
            )
        return name, self._known[name][1]


def _name(typed: object) -> str:
    if not isinstance(typed, str) or not typed.strip():
        raise InputError(f"a name must be text in quotes, not {shown(typed)}")
    return typed.strip()


def _refuse_garbled_names(value: object) -> None:
    """A misread path or keyword matches nothing and is refused, but a name would pass unseen."""
    if isinstance(value, dict):
        if isinstance(name := value.get("name"), str) and not name.isascii():
            raise InputError(
                f"the name {shown(name)} may be misread, since the file's encoding is unknown; "
                "save the file as UTF-8"
            )
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            _refuse_garbled_names(item)


def _phantom_value(key: str, typed: object) -> float:
    if key == "beamlet_size":
        return as_number(typed, key, {"mm": 1.0})
    return as_integer(typed, key, lowest=0 if key == "seed" else 1)


def _phantom(beams: Any = None, **shape: Any) -> Problem:
    if beams is not None:
        check_size("beams", beams, MAX_BEAMS)
        shape["gantry"] = np.linspace(0, 360, beams, endpoint=False)
    return phantom_problem(**shape)
