"""What to solve."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal

from beamtree.cases.case import Case
from beamtree.cases.checks import settle
from beamtree.cases.errors import InputError, naming
from beamtree.cases.files import PathLike
from beamtree.cases.instances.library import INSTANCES, TIERS, find_instance
from beamtree.cases.phantom import liver_phantom, liver_prescription
from beamtree.cases.plan_file import read_plan
from beamtree.cases.plan_settings import NeighborSet, PlanSettings
from beamtree.cases.prescription import Prescription
from beamtree.cases.text import as_name
from beamtree.notebook import html_table

RULE_KEYS = tuple(key.name for key in fields(PlanSettings))


@dataclass(frozen=True, eq=False)
class _Files:
    """It keeps what the files held, so that `replace` cannot credit them with anything else."""

    case: Case
    prescription: Prescription
    case_path: Path | None
    plan_path: Path | None


@dataclass(frozen=True, eq=False)
class Problem:
    """A case, a prescription and the rules on beams. The keywords are a plan file's keys.

    Beams are numbered from 1, as on the command line, or given by angle, as in "150°-210°".
    """

    case: Case
    prescription: Prescription
    max_beams: int | None = None
    _: KW_ONLY
    neighbor: tuple[int, int] | None = None
    neighbor_degrees: tuple[float, int] | None = None
    neighbor_sets: Sequence[NeighborSet] = ()
    neighbor_mode: Literal["rows", "prune", "lazy"] = "rows"
    close_cycle: bool = False
    eliminate: float | Literal["unused"] | None = None
    keep_top: int | None = None
    elimination_mode: Literal["restrict", "seed"] = "restrict"
    sbrt: float | Literal["auto"] | None = None
    require: Sequence[int] = ()
    forbid: Sequence[int] = ()
    no_opposed: float | bool | None = None
    _files: _Files | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.prescription.check(self.case)
        settings = PlanSettings(
            **{key.name: getattr(self, key.name) for key in fields(PlanSettings)}
        )
        settle(self, **vars(settings.on(self.case)))
        if both := set(self.require) & set(self.forbid):
            raise InputError(f"beam {min(both)} is both required and forbidden")
        if self.max_beams is not None and len(self.require) > self.max_beams:
            raise InputError(
                f"{len(self.require)} beams are required, but max_beams is {self.max_beams}"
            )

    def __repr__(self) -> str:
        rules = "".join(f", {key}={value!r}" for key, value in self._rules_given().items())
        return f"Problem({self._size()}{rules})"

    def _repr_html_(self) -> str:
        rows = [("case", self._size()), ("structures", ", ".join(self.prescription.structures))]
        if (most := self.prescription.max_intensity) is not None:
            rows.append(("max_intensity", f"{most:g}" if isinstance(most, float) else "by beam"))
        rows += [(key, str(value)) for key, value in self._rules_given().items()]
        return html_table(rows, caption="Problem")

    def _size(self) -> str:
        (voxels, columns), beams = self.case.dose.shape, self.case.beam_count
        return f"{self.case.name!r}: {beams:,} beams, {voxels:,} voxels, {columns:,} columns"

    def _rules_given(self) -> dict[str, object]:
        defaults = {key.name: key.default for key in fields(self)}
        rules = {key: value for key, value in rules_of(self).items() if value != defaults[key]}
        if self.neighbor_sets:
            rules["neighbor_sets"] = f"{len(self.neighbor_sets):,} sets"
        return rules

    @property
    def case_path(self) -> Path | None:
        """The file that holds this very case, if a plan file named one."""
        files = self._files
        return files.case_path if files and files.case is self.case else None

    @property
    def plan_path(self) -> Path | None:
        """The plan file that gave this very case and prescription, if one did."""
        files = self._files
        if files and files.case is self.case and files.prescription is self.prescription:
            return files.plan_path
        return None


def with_files(problem: Problem, case_path: Path | None, plan_path: Path | None = None) -> Problem:
    """The same problem, known to be held by these files and no others."""
    return replace(problem, _files=_Files(problem.case, problem.prescription, case_path, plan_path))


def rules_of(problem: Problem) -> dict[str, Any]:
    """All but the case and the prescription."""
    return {key: getattr(problem, key) for key in RULE_KEYS}


def beams_allowed(problem: Problem) -> int:
    """Nmax, which a search needs."""
    if problem.max_beams is None:
        raise InputError(
            "the number of beams is missing: give --max-beams, or max_beams in the plan file"
        )
    return min(problem.max_beams, problem.case.beam_count)


def load_problem(path: PathLike, max_beams: int | None = None, **settings: Any) -> Problem:
    """Read a plan file and its case. Arguments, as for Problem, override the file's settings."""
    plan = read_plan(path)
    given = {key: value for key, value in asdict(plan.settings).items() if value is not None}
    if max_beams is not None:
        given["max_beams"] = max_beams
    with naming(path):
        problem = Problem(plan.case, plan.prescription, **{**given, **settings})
    return with_files(problem, plan.case_path and plan.case_path.resolve(), Path(path).resolve())


def instance(name: str, max_beams: int | None = None, **settings: Any) -> Problem:
    """An instance of the library; as NAME@SEED, its recipe on another anatomy.

    Arguments, as for Problem, change it into another problem than the one that is recorded.
    """
    found = find_instance(name)
    most = found.recipe.max_beams if max_beams is None else max_beams
    return Problem(found.case(), found.recipe.prescription(), most, **settings)


def instances(tier: str | None = None) -> list[dict[str, Any]]:
    """What `beamtree instances --json` says of each instance, or of those of one tier."""
    tiers = TIERS if tier is None else [as_name(tier, "tier", TIERS)]
    return [each.to_data() for each in INSTANCES.values() if each.tier in tiers]


def phantom_problem(
    max_beams: int = 5,
    *,
    seed: int = 0,
    voxels: int = 1300,
    beamlet_size: float = 15.0,
    gantry: Sequence[float] | None = None,
    couch: Sequence[float] | None = None,
    **settings: Any,
) -> Problem:
    """The built-in liver phantom with the paper's prescription. `settings` are Problem's."""
    case = liver_phantom(seed, voxels, beamlet_size, gantry, couch)
    return Problem(case, liver_prescription(), max_beams, **settings)
