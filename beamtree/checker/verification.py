"""A run's folder, from its files to a verdict."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from beamtree.cases.archive import read_arrays
from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cases.case_file import read_case
from beamtree.cases.errors import InputError, naming
from beamtree.cases.files import PathLike, check_format, reading
from beamtree.cases.fingerprint import case_fingerprint, prescription_fingerprint
from beamtree.cases.plan_file import read_plan
from beamtree.cases.prescription import Prescription
from beamtree.cases.prescription_data import prescription_from_dict
from beamtree.checker.claims import NOISE, Claims
from beamtree.checker.column_bounds import Box
from beamtree.checker.dual_bounds import Relaxation
from beamtree.checker.proof_file import (
    PROOF_FILE,
    Json,
    Proof,
    Unproved,
    matrix,
    numbers,
    require,
    well_formed,
)
from beamtree.checker.terms import Terms
from beamtree.checker.tree import Tree


class Assumption(NamedTuple):
    """So many steps of one kind are taken on the word of `source`, a plug-in or a setting."""

    kind: str
    source: str
    steps: int


@dataclass(frozen=True, kw_only=True)
class Verification:
    """Whether a result follows from its proof, given the `assumptions`."""

    problem: Json  # what the result says was asked: the case, max_beams and so on
    status: str  # this and the next two are the result's claims
    objective: float | None
    bound: float | None
    failure: str | None = None  # the first step that does not follow
    proved_bound: float | None = None  # with all rounding errors taken off
    assumptions: tuple[Assumption, ...] = ()
    checked: Mapping[str, int] = field(default_factory=dict)

    @property
    def verified(self) -> bool:
        return self.failure is None

    def __bool__(self) -> bool:
        return self.verified


def verify(
    folder: PathLike,
    case: Case | PathLike | None = None,
    *,
    progress: Callable[[int, int], object] | None = None,
) -> Verification:
    """Check the result in a run's folder against the proof that `proof=True` wrote there.

    `case` is the case or its file, if it has moved, or a plan file, whose prescription must then be
    the run's too. `progress` is called with the records done and their total.
    Raises InputError for a damaged file, or a run with no proof.
    """
    path = Path(folder)
    path = path.parent if path.name in ("result.json", PROOF_FILE) and path.is_file() else path
    if not (path / "result.json").exists():
        hint = "; finish it with `beamtree resume`" if (path / "checkpoint.npz").exists() else ""
        raise InputError(f"{path}: it holds no run's result{hint}")
    if not (path / PROOF_FILE).is_file():
        raise InputError(f"{path}: the run has no proof; a search with --proof writes one")
    with reading(path / "result.json") as file:
        text = file.read()
    with well_formed(path / "result.json"), naming(path / "result.json"):
        result = json.loads(text, parse_constant=_finite, parse_float=_finite)
        check_format(result["format"], 1)
        case, prescription = _problem(result["settings"], path, case)
        claims = Claims(result, case)
        objective, bound = (result[key] and float(result[key]) for key in ("objective", "bound"))
        claimed = Verification(
            problem=claims.problem, status=str(claims.status), objective=objective, bound=bound
        )
    with well_formed(path / PROOF_FILE), np.errstate(all="ignore"):
        try:
            return _check(path, case, prescription, claims, claimed, progress or (lambda *_: None))
        except Unproved as failure:
            return replace(claimed, failure=str(failure))


def _finite(text: str) -> float:
    if not np.isfinite(value := float(text)):
        raise ValueError(f"{text} is no finite number")
    return value


def _problem(
    settings: Json, folder: Path, given: Case | PathLike | None
) -> tuple[Case, Prescription]:
    prescription, stored = prescription_from_dict(settings["prescription"]), settings["case"]
    if given is None:
        name = PureWindowsPath(stored["path"]).name
        places = stored["relative_path"], stored["path"], name, Path("..", name)
        if (given := next((folder / at for at in places if (folder / at).is_file()), None)) is None:
            raise InputError(f"its case {name} is missing: give --case (in Python, case=)")
    if isinstance(given, Case):
        case = given
    elif Path(given).suffix.lower() == ".toml":
        case = (plan := read_plan(given)).case
        if prescription_fingerprint(plan.prescription) != prescription_fingerprint(prescription):
            raise InputError(f"this run was made with another prescription than that in {given}")
    else:
        case = read_case(given)
    if case_fingerprint(case) != stored["fingerprint"]:
        raise InputError(f"this run was made on another case than {given}")
    prescription.check(case)
    return case, prescription


def _check(
    folder: Path,
    case: Case,
    prescription: Prescription,
    claims: Claims,
    claimed: Verification,
    progress: Callable[[int, int], object],
) -> Verification:
    proof = Proof(folder / PROOF_FILE, case.beam_count)
    progress(0, proof.lines)
    plans = _intensities(folder / "plan.npz", len(claims.plans), case.dose.shape[1])
    is_same = proof.header["prescription"] == prescription_fingerprint(prescription)
    require(is_same, "the proof is for another prescription than the result's")
    if "apertures" in proof.header:
        case, prescription, plans = _on_apertures(case, prescription, plans, proof)
    terms, rules = Terms(case, prescription), [row for row in proof.rows.values() if row.is_rule]
    # A plan that costs more than the goal contradicts no claim, so the box need not hold it.
    ceiling = min(float(proof.header["ceiling"]), claims.goal if claims.goal > -np.inf else np.inf)
    box = Box(terms, numbers(proof.header["upper"]).reshape(terms.most.shape), ceiling, rules)
    relaxation = Relaxation(terms, box, case.beam_count)
    claims.noise = NOISE * min(abs(relaxation.dearest) or 1.0, 1.0)
    claims.check_figures(has_rules=bool(rules))
    for place, x in enumerate(plans):
        claims.check_plan(place, case, prescription, x, [proof.rows[name] for name in proof.cuts])
    tree = Tree(proof, relaxation, claims, box.ceiling)
    tree.check(progress)
    assumed = tree.assumed
    assumed.update((claims.kind_of(proof.rows[name]), by) for name, by in proof.cuts.items())
    assumed["eliminated beam", "elimination"] = len(claims.eliminated)
    assumed["aperture", "sbrt"] = len(box.upper) * ("apertures" in proof.header)
    return replace(
        claimed,
        proved_bound=tree.least if np.isfinite(tree.least) else None,
        assumptions=tuple(Assumption(*key, n) for key, n in sorted(assumed.items()) if n),
        checked={"plans": len(plans), "column_bounds": len(box.upper), **tree.steps},
    )


def _intensities(path: Path, plans: int, columns: int) -> Floats:
    if not plans:
        return np.zeros((0, columns))
    with reading(path) as file:
        arrays = read_arrays(file)
    with well_formed(path):
        every = numbers(arrays["intensities"].ravel().tolist()).reshape(plans, columns)
        require(np.array_equal(arrays["intensity"], every[0]), "plan.npz has two best plans")
    return every


def _on_apertures(
    case: Case, prescription: Prescription, plans: Floats, proof: Proof
) -> tuple[Case, Prescription, Floats]:
    """The problem and its plans, with the pool's apertures for columns."""
    opening = matrix(proof.header["apertures"], case.dose.shape[1])
    beams = case.beamlet_beam[opening.indices[opening.indptr[:-1]]]
    is_own = case.beamlet_beam[opening.indices] == np.repeat(beams, np.diff(opening.indptr))
    require(is_own.all() and np.all(opening.data == 1), "an aperture is no opening of one beam")
    offered = [numbers(x) for x in proof.end["plans"]]
    found = [[x for x in offered if np.allclose(x @ opening, plan, 1e-12, 0)] for plan in plans]
    require(all(found), "a plan is not made of the pool's apertures")
    weights = np.reshape([each[0] for each in found], (-1, len(beams)))
    pooled = Case(case.dose @ opening.T, beams, case.beam_gantry, case.beam_couch, case.structures)
    return pooled, prescription.in_columns(opening.T.tocsc()), weights
