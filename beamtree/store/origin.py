"""What a run was asked to solve, with enough to tell whether its files have changed since."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from beamtree.bnb.io.serialise import Json
from beamtree.bnb.limits import Limits
from beamtree.cases.case import Case
from beamtree.cases.case_file import read_case, write_case
from beamtree.cases.errors import InputError, shown
from beamtree.cases.files import PathLike
from beamtree.cases.fingerprint import case_fingerprint, file_fingerprints, prescription_fingerprint
from beamtree.cases.plan_file import read_plan
from beamtree.problem import Problem, with_files
from beamtree.store.settings import (
    STORED_CASE,
    beside,
    existing,
    place,
    settings_from_json,
    settings_to_json,
)
from beamtree.strategy import CHECKPOINT_SECONDS, Strategy


@dataclass(frozen=True)
class RunSpec:
    problem: Problem
    strategy: Strategy
    limits: Limits
    checkpoint_every: float = CHECKPOINT_SECONDS
    proof: bool = False

    def __post_init__(self) -> None:
        for name, kind in ("problem", Problem), ("strategy", Strategy), ("limits", Limits):
            if not isinstance(given := getattr(self, name), kind):
                hint = "; give those as limits=" if isinstance(given, Limits) else ""
                raise InputError(f"{name} must be a {kind.__name__}, not {shown(given)}{hint}")
        if not self.checkpoint_every > 0:
            raise InputError(
                f"the time between checkpoints must be above 0, not {self.checkpoint_every}"
            )

    def to_json(self, folder: Path) -> Json:
        return {
            **settings_to_json(self.problem, self.strategy, self.limits, folder),
            "checkpoint_every": self.checkpoint_every,
            "proof": self.proof,
            "plan_file": self.problem.plan_path and place(self.problem.plan_path, folder),
            "plugin_fingerprints": file_fingerprints(self.strategy.plugin_files),
        }

    @classmethod
    def from_json(cls, data: Json, folder: Path, moved: Path | None = None) -> Self:
        """`moved` is the case file, or a plan file that names it, if it is not where it was.

        Raises InputError if the case, the prescription or a plug-in file is not the run's.
        """
        case, moved = read_moved_case(moved) if moved else (None, None)
        problem, strategy, limits = settings_from_json(data, folder, case)
        problem = with_files(problem, moved.resolve()) if moved else problem
        if case and not moved and not (folder / STORED_CASE).is_file():
            write_case(case, folder / STORED_CASE, compress=False)  # it is in several files
        files = zip(strategy.plugin_files, data["plugin_fingerprints"], strict=True)
        strategy = replace(strategy, plugin_files=[_plugin_file(*each, folder) for each in files])
        # A plan file that is gone cannot mislead anyone, and its prescription is stored.
        found = existing(data["plan_file"], folder) if data["plan_file"] else []
        if found:
            _check_plan_file(found[0], data)
            problem = with_files(problem, problem.case_path, found[0])
        return cls(problem, strategy, limits, data["checkpoint_every"], bool(data.get("proof")))


def read_moved_case(path: Path) -> tuple[Case, Path | None]:
    """The case in a case file, or the one that a plan file names, with the file that holds it."""
    if path.suffix.lower() == ".toml":
        plan = read_plan(path)
        return plan.case, plan.case_path
    return read_case(path), path


def _plugin_file(path: PathLike, fingerprint: object, folder: Path) -> PathLike:
    places: list[PathLike] = [path] if Path(path).is_file() else [*beside(path, folder)]
    for each in places:
        if file_fingerprints([each]) == [fingerprint]:
            return each
    if places:
        raise InputError(f"its plug-in file {places[0]} has changed since the run")
    raise InputError(f"its plug-in file {path} is missing: put a copy into the run's folder")


def _check_plan_file(path: Path, data: Json) -> None:
    plan = read_plan(path)
    if prescription_fingerprint(plan.prescription) != data["prescription_fingerprint"]:
        raise InputError(f"the prescription in {path} has changed since the run")
    if case_fingerprint(plan.case) != data["case"]["fingerprint"]:
        raise InputError(f"the case that {path} names has changed since the run")
