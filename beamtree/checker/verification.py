"""A run's folder, from its files to a verdict."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from beamtree.checker.claims import NOISE, Claims
from beamtree.checker.column_bounds import Box
from beamtree.checker.dual_bounds import Relaxation
from beamtree.checker.proof_file import (
    FORMAT,
    PROOF_FILE,
    Json,
    Unproved,
    matrix,
    numbers,
    records,
    require,
    well_formed,
)
from beamtree.checker.terms import Terms
from beamtree.checker.tree import Tree
from cases.archive import read_arrays
from cases.arrays import Floats
from cases.case import Case
from cases.case_file import read_case
from cases.errors import InputError, naming
from cases.files import PathLike, check_format, reading
from cases.fingerprint import case_fingerprint, prescription_fingerprint
from cases.plan_file import read_plan
from cases.prescription import Prescription
from cases.prescription_data import prescription_from_dict


class Assumption(NamedTuple):
    """So many steps of one kind are taken on the word of `source`, a plug-in or a setting."""

    kind: str
    source: str
    steps: int


@dataclass(frozen=True, kw_only=True)
class Verification:
    """Whether a result follows from its proof, given the `assumptions`."""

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
        raise InputError(
            f"{path}: the run has no proof; one that begins its search under --proof has"
        )
    with reading(path / "result.json") as file:
        text = file.read()
    with well_formed(path / "result.json"), naming(path / "result.json"):
        result = json.loads(text)
        check_format(result["format"], 1)
        case, prescription = _problem(result["settings"], path, case)
        claims = Claims(result, case)
        stated = (None if result[k] is None else float(result[k]) for k in ("objective", "bound"))
        claimed = Verification(
            status=str(claims.status), objective=next(stated), bound=next(stated)
        )
    with well_formed(path / PROOF_FILE), np.errstate(all="ignore"):
        try:
            return _check(path, case, prescription, claims, claimed, progress or (lambda *_: None))
        except Unproved as failure:
            return replace(claimed, failure=str(failure))


def _problem(
    settings: Json, folder: Path, given: Case | PathLike | None
) -> tuple[Case, Prescription]:
    prescription, stored = prescription_from_dict(settings["prescription"]), settings["case"]
    if given is None:
        name = PureWindowsPath(stored["path"]).name
        places = stored["relative_path"], stored["path"], name, Path("..", name)
        if (given := next((folder / at for at in places if (folder / at).is_file()), None)) is None:
            raise InputError(
                f"its case {stored['path']} is missing: give --case (in Python, case=)"
            )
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
    header, cuts, restart, (lines, end) = _survey(folder / PROOF_FILE)
    progress(0, lines)
    plans = _intensities(folder / "plan.npz", len(claims.plans), case.dose.shape[1])
    is_same = header["prescription"] == prescription_fingerprint(prescription)
    require(is_same, "the proof is for another prescription than the result's")
    if "apertures" in header:
        case, prescription, plans = _on_apertures(case, prescription, plans, header, end)
    terms, ceiling = Terms(case, prescription), float(header["ceiling"])
    box = Box(terms, numbers(header["upper"]).reshape(terms.most.shape), min(ceiling, claims.goal))
    relaxation = Relaxation(terms, box, case.beam_count)
    claims.noise = NOISE * min(abs(relaxation.dearest) or 1.0, 1.0)
    tree = Tree(relaxation, claims, box.ceiling, ceiling)
    for record in cuts:
        tree.define(record)
    rules = [tree.rows[name] for name in tree.cuts if tree.rows[name].is_rule]
    try:
        claims.check_figures()
        for place, x in enumerate(plans):
            claims.check_plan(place, case, prescription, x, rules)
    except Unproved as failure:
        raise Unproved(f"result.json: {failure}") from None
    try:
        for line, record in records(folder / PROOF_FILE):
            if record["type"] in ("row", "working rows"):
                tree.define(record)
            elif record["type"] in ("bound", "node") and line > restart:
                tree.take(line, record)
            progress(line, lines)
        tree.finish()
    except Unproved as failure:
        raise Unproved(f"line {tree.line}: {failure}" if tree.line else str(failure)) from None
    for row in tree.rows.values():
        if row.is_rule:
            require(claims.restrictions, "result.json: it hides that heuristic cuts restrict it")
        if row.is_rule and row.x is not None:  # dominance lowers columns, and must keep the rule
            helps = np.isfinite(np.where(row.x.data > 0, row.lower, row.upper))
            is_needed = np.isin(np.flatnonzero(box.is_dominated), row.x.indices[helps])
            require(not is_needed.any(), "a heuristic cut may need more than a column's bound")
    tree.assumed["eliminated beam", "elimination"] = len(claims.eliminated)
    tree.assumed["aperture", "sbrt"] = len(box.upper) * ("apertures" in header)
    return replace(
        claimed,
        proved_bound=tree.least if np.isfinite(tree.least) and claims.goal > -np.inf else None,
        assumptions=tuple(Assumption(*key, n) for key, n in sorted(tree.assumed.items()) if n),
        checked={"plans": len(plans), "column_bounds": len(box.upper), **tree.steps},
    )


def _survey(path: Path) -> tuple[Json, list[Json], int, tuple[int, Json]]:
    """The header, the cuts with their rows, the line of the last restart, and the last record.

    It reads the whole file, so that damage shows before any verdict.
    """
    header: Json = {}
    rows, cuts, restart, last = {}, [], 0, (0, {"type": ""})
    for last in records(path):
        line, record = last
        if line == 1:
            if (header := record)["type"] != "proof":
                raise ValueError("it has no header")
            with naming(path):
                check_format(header["format"], FORMAT)
        elif record["type"] == "row":
            rows.setdefault(record["name"], record)
        elif record["type"] == "cut":
            cuts += rows[record["row"]], record
        elif record["type"] == "restart":
            restart = line
    if last[1]["type"] != "end":
        raise ValueError("its end is missing")
    return header, cuts, restart, last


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
    case: Case, prescription: Prescription, plans: Floats, header: Json, end: Json
) -> tuple[Case, Prescription, Floats]:
    """The problem and its plans, with the pool's apertures for columns."""
    opening = matrix(header["apertures"], case.dose.shape[1])
    beams = case.beamlet_beam[opening.indices[opening.indptr[:-1]]]
    is_own = case.beamlet_beam[opening.indices] == np.repeat(beams, np.diff(opening.indptr))
    require(is_own.all() and np.all(opening.data == 1), "an aperture is no opening of one beam")
    weights = np.reshape([numbers(x) for x in end["plans"]], (-1, len(beams)))
    is_made = len(weights) == len(plans) and np.allclose(weights @ opening, plans, 1e-12, 0)
    require(is_made, "the plans are not made of the pool's apertures")
    pooled = Case(case.dose @ opening.T, beams, case.beam_gantry, case.beam_couch, case.structures)
    return pooled, prescription.in_columns(opening.T.tocsc()), weights
