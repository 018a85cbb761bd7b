"""What a run was asked to solve, with enough to tell whether its files have changed since."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from beamtree.problem import Problem, with_files
from beamtree.store.settings import existing, place, settings_from_json, settings_to_json
from beamtree.strategy import CHECKPOINT_SECONDS, Strategy
from bnb.io.serialise import Json
from bnb.limits import Limits
from cases.errors import InputError, shown
from cases.fingerprint import case_fingerprint, file_fingerprints, prescription_fingerprint
from cases.plan_file import read_plan


@dataclass(frozen=True)
class RunSpec:
    problem: Problem
    strategy: Strategy
    limits: Limits
    checkpoint_every: float = CHECKPOINT_SECONDS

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
            "plan_file": self.problem.plan_path and place(self.problem.plan_path, folder),
            "plugin_fingerprints": file_fingerprints(self.strategy.plugin_files),
        }

    @classmethod
    def from_json(cls, data: Json, folder: Path) -> Self:
        """Raises InputError if the case, the prescription or a plug-in file is not the run's."""
        problem, strategy, limits = settings_from_json(data, folder)
        for path, was in zip(strategy.plugin_files, data["plugin_fingerprints"], strict=True):
            if file_fingerprints([path]) != [was]:
                raise InputError(f"its plug-in file {path} has changed since the run")
        # A plan file that is gone cannot mislead anyone, and its prescription is stored.
        found = existing(data["plan_file"], folder) if data["plan_file"] else []
        if found:
            _check_plan_file(found[0], data)
            problem = with_files(problem, problem.case_path, found[0])
        return cls(problem, strategy, limits, data["checkpoint_every"])


def _check_plan_file(path: Path, data: Json) -> None:
    plan = read_plan(path)
    if prescription_fingerprint(plan.prescription) != data["prescription_fingerprint"]:
        raise InputError(f"the prescription in {path} has changed since the run")
    if case_fingerprint(plan.case) != data["case"]["fingerprint"]:
        raise InputError(f"the case that {path} names has changed since the run")
