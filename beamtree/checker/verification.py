"""A run's folder, from its files to a verdict."""

import json
from collections import Counter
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
from beamtree.cases.plan_settings import PlanSettings
from beamtree.cases.prescription import Prescription
from beamtree.cases.prescription_data import prescription_from_dict
from beamtree.cases.protocol import (
    EXEMPT_VOXELS,
    HARD_RULES,
    convex_part,
    dose_volume_limits,
    relaxation,
    restriction,
)
from beamtree.cases.scorecard import Score, scorecard
from beamtree.cases.tolerances import intensity_units, objective_floor
from beamtree.checker.claims import STOPS, Claims
from beamtree.checker.column_bounds import Box
from beamtree.checker.dual_bounds import Relaxation
from beamtree.checker.families import Families
from beamtree.checker.plans import Plans, on_apertures
from beamtree.checker.proof_file import (
    PROOF_FILE,
    Json,
    Proof,
    Unproved,
    numbers,
    require,
    well_formed,
)
from beamtree.checker.rules import Rules
from beamtree.checker.terms import Terms
from beamtree.checker.tree import Tree

RELAXATION_FOLDER = "relaxation"  # in a run's own: the run that proves its second bound

_CHECKED = "plans", "column_bounds", "cuts", "nodes", "leaves", "fixings", "bounds"
_WORDS = {
    "neighbor cut": "{counted}",
    "eliminated beam": "{counted}",
    "aperture": "a pool of {counted}",
    "cost ceiling": "that no plan is wanted that costs more than {source}",
    "exempt voxel": "{counted} for {source}",
    "second bound": "the second bound, {source}, whose own proof is missing or falls short",
    "cut": "{counted} from '{source}'",
    "heuristic cut": "{counted} from '{source}'",
    "local cut": "{counted} from '{source}'",
    "setting": "{source}",
    "tie": "that a plan counts which only adds beams to another and does not beat it ({source})",
}


class Assumption(NamedTuple):
    """So many steps of one kind are taken on the word of `source`, a plug-in or a setting."""

    kind: str
    source: str
    steps: int

    def __str__(self) -> str:
        ending = "" if self.steps == 1 else "es" if self.kind == "branch" else "s"
        words = _WORDS.get(self.kind, "{counted} by '{source}'")
        return words.format(counted=f"{self.steps:,} {self.kind}{ending}", source=self.source)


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
    plans: tuple[Json, ...] = ()  # the `beams` and the `objective` of each that the result lists
    worst_violation: float | None = None  # in Gy, by any plan of any limit
    scorecard: tuple[Score, ...] = ()  # of the best plan, from its intensities
    relaxation_bound: float | None = None  # with dose-volume limits, proved for every plan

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
    strict: bool = False,
) -> Verification:
    """Check the result in a run's folder against the proof that `proof=True` wrote there.

    `case` is the case or its file, if it has moved, or a plan file. Its prescription must then be
    the run's too, and each rule on beams that differs from it is an assumption. `progress` is
    called with the records done and their total. With `strict`, any assumption is a failure.
    Raises InputError for a damaged file, or a run with no proof.
    """
    path = Path(folder)
    path = path.parent if path.name in ("result.json", PROOF_FILE) and path.is_file() else path
    if not (path / "result.json").exists():
        hint = "; finish it with `beamtree resume`" if (path / "checkpoint.npz").exists() else ""
        raise InputError(f"{path}: it holds no run's result{hint}")
    with reading(path / "result.json") as file:
        text = file.read()
    with well_formed(path / "result.json"), naming(path / "result.json"):
        result = json.loads(text, parse_constant=_finite, parse_float=_finite)
        check_format(result["format"], 1)
    has_proof = (path / PROOF_FILE).is_file()
    if not has_proof and not _is_proof_to_come(path, result):
        raise InputError(f"{path}: the run has no proof; a search with --proof writes one")
    with well_formed(path / "result.json"), naming(path / "result.json"), np.errstate(all="ignore"):
        case, prescription, stated = _problem(result["settings"], path, case)
        floor = objective_floor(convex_part(case, prescription), intensity_units(case.dose))
        # No plan under the exempt voxels is what such a tree proves.
        status = "infeasible" if result["status"] == "no_plan_found" else result["status"]
        claims = Claims(result | {"status": status}, Rules(result, case), floor)
        found = replace(_claimed(result, claims, prescription), status=str(result["status"]))
    assumed = Counter(("setting", each) for each in claims.rules.differences(stated))
    with well_formed(path / PROOF_FILE), np.errstate(all="ignore"):
        try:
            if has_proof:
                run = _Run(path, result, case, prescription, claims)
                found = _check(run, found, assumed, progress or (lambda *_: None))
                found = _check_second_bound(run, found, assumed, progress)
            else:
                claims.check_figures(has_rules=False)
                found = replace(found, checked=dict.fromkeys(_CHECKED, 0))
        except Unproved as failure:
            return replace(found, failure=str(failure))
    given = tuple(Assumption(*key, steps) for key, steps in sorted(assumed.items()) if steps)
    if strict and given:
        why = f"nothing may be assumed, and the claim holds only given {', '.join(map(str, given))}"
        found = replace(found, failure=why, proved_bound=None)
    return replace(found, assumptions=given)


class _Run(NamedTuple):
    folder: Path
    result: Json
    case: Case
    prescription: Prescription
    claims: Claims


def _finite(text: str) -> float:
    if not np.isfinite(value := float(text)):
        raise ValueError(f"{text} is no finite number")
    return value


def _is_proof_to_come(folder: Path, result: Json) -> bool:
    """Whether a run with --proof stopped in its set-up, before it had anything to claim."""
    with well_formed(folder / "result.json"):
        is_bare = result["status"] in STOPS and not result["plans"] and result["bound"] is None
    if not is_bare or not (path := folder / "checkpoint.npz").is_file():
        return False
    with reading(path) as file, well_formed(path):
        return bool(json.loads(read_arrays(file)["header"].tobytes())["origin"].get("proof"))


def _claimed(result: Json, claims: Claims, prescription: Prescription) -> Verification:
    rules = claims.rules
    problem = {
        "case": str(result["settings"]["case"]["name"]),
        "max_beams": rules.max_beams,
        "require": _numbered(rules.required),
        "forbid": _numbered(rules.forbidden),
        "top": claims.top,
        "gap": claims.gap,
        "departures": len(prescription.departures),
    }
    objective, bound = (
        None if result[key] is None else float(result[key]) for key in ("objective", "bound")
    )
    plans = tuple({"beams": _numbered(beams), "objective": cost} for beams, cost in claims.plans)
    return Verification(
        problem=problem, status=str(claims.status), objective=objective, bound=bound, plans=plans
    )


def _numbered(beams: frozenset[int]) -> list[int]:
    return [beam + 1 for beam in sorted(beams)]


def _problem(
    settings: Json, folder: Path, given: Case | PathLike | None
) -> tuple[Case, Prescription, PlanSettings | None]:
    """With the settings of the plan file, if that is what is `given`."""
    prescription, stored = prescription_from_dict(settings["prescription"]), settings["case"]
    stated = None
    if given is None:
        name = PureWindowsPath(stored["path"]).name
        places = stored["relative_path"], stored["path"], name, Path("..", name)
        if (given := next((folder / at for at in places if (folder / at).is_file()), None)) is None:
            raise InputError(f"its case {name} is missing: give --case (in Python, case=)")
    if isinstance(given, Case):
        case = given
    elif Path(given).suffix.lower() == ".toml":
        plan = read_plan(given)
        case, stated = plan.case, plan.settings
        if prescription_fingerprint(plan.prescription) != prescription_fingerprint(prescription):
            raise InputError(f"this run was made with another prescription than that in {given}")
    else:
        case = read_case(given)
    if case_fingerprint(case) != stored["fingerprint"]:
        raise InputError(f"this run was made on another case than {given}")
    prescription.check(case)
    return case, prescription, stated


def _check(
    run: _Run,
    claimed: Verification,
    assumed: Counter[tuple[str, str]],
    progress: Callable[[int, int], object],
) -> Verification:
    """Adds to `assumed`, by kind and source. Raises Unproved."""
    folder, result, case, prescription, claims = run
    proof, rules = Proof(folder / PROOF_FILE, case.beam_count), claims.rules
    progress(0, proof.lines)
    plans = _intensities(folder / "plan.npz", len(claims.plans), case.dose.shape[1])
    is_same = proof.header["prescription"] == prescription_fingerprint(prescription)
    require(is_same, "the proof is for another prescription than the result's")
    rules.check("apertures" in proof.header, bool(claims.plans))
    scores = _check_lines(run, plans)
    prescription = _searched(run, assumed)
    assumed["eliminated beam", "elimination"] = len(rules.eliminated)
    if "apertures" in proof.header:
        case, prescription, plans = on_apertures(case, prescription, proof, result["plans"], plans)
        assumed["aperture", "sbrt"] = case.dose.shape[1]
    else:
        require(not any(plan["apertures"] for plan in result["plans"]), "a plan lists apertures")

    terms, heuristic = Terms(case, prescription), [r for r in proof.rows.values() if r.is_rule]
    # A plan that costs more than the goal contradicts no claim, so the box need not hold it.
    ceiling = min(proof.ceiling, claims.goal if claims.goal > -np.inf else np.inf)
    box = Box(terms, numbers(proof.header["upper"]).reshape(terms.most.shape), ceiling, heuristic)
    claims.check_figures(has_rules=bool(heuristic or rules.heuristic_cuts or rules.neighbor_sets))

    kept = [row for name in proof.cuts if (row := proof.rows[name]).is_rule] + rules.heuristic_cuts
    judge = Plans(case, prescription, claims, kept)
    misses = [judge.check(at, result["plans"][at], x) for at, x in enumerate(plans)]
    if claims.status == "optimal" and (ties := judge.check_distinct(plans)):
        assumed["tie", f"plan {', '.join(map(str, ties))}"] = len(ties)

    derived = _derive_cuts(proof, Families(terms, box.upper, case.beam_count), box, claims)
    cuts = ((name, source) for name, source in proof.cuts.items() if name not in derived)
    assumed.update((rules.kind_of(proof.rows[name]), source) for name, source in cuts)
    tree = Tree(proof, Relaxation(terms, box, case.beam_count), claims, box.ceiling, derived)
    tree.check(progress)
    assumed.update(tree.assumed)
    least = min([tree.least, *(cost for _, cost in claims.plans)])
    counts = {"plans": len(plans), "column_bounds": len(box.upper), "cuts": len(derived)}
    return replace(
        claimed,
        proved_bound=least if np.isfinite(least) else None,
        checked=counts | tree.steps,
        worst_violation=max(misses, default=None),
        scorecard=scores,
    )


def _check_lines(run: _Run, plans: Floats) -> tuple[Score, ...]:
    """Every plan meets the `limits` as they are written. Gives the best one's scorecard."""
    cards = [scorecard(run.case, run.prescription, x) for x in plans]
    for number, card in enumerate(cards, 1):
        for score in card:
            require(score.met or not score.is_limit, f"in plan {number}, {score}")
    own = [(each.met, each.value) for each in cards[0]] if cards else []
    stated = [(each["met"], each["value"]) for each in run.result.get("scorecard", [])]
    is_same = len(own) == len(stated) and np.allclose(own, stated, rtol=1e-6, atol=1e-6)
    require(is_same, "the result's scorecard is not that of its plan")
    return cards[0] if cards else ()


def _searched(run: _Run, assumed: Counter[tuple[str, str]]) -> Prescription:
    """The convex prescription that the tree is about."""
    _, result, case, prescription, claims = run
    lines = dose_volume_limits(case, prescription)
    exempt = result["set_up"]["dose_volume"]["exempt"] if lines else None
    is_restricted = exempt is not None
    is_said = is_restricted == (EXEMPT_VOXELS in claims.restrictions)
    require(is_said, "the result misstates whether voxels are exempt")
    is_overstated = result["status"] == ("infeasible" if is_restricted else "no_plan_found")
    require(not is_overstated, "the result's status does not fit its exempt voxels")
    if exempt is None:
        return relaxation(case, prescription)
    assumed.update({("exempt voxel", str(line)): len(exempt[str(line)]) for line in lines})
    try:
        return restriction(case, prescription, exempt)
    except InputError as error:
        raise Unproved(str(error)) from None


def _check_second_bound(
    run: _Run,
    found: Verification,
    assumed: Counter[tuple[str, str]],
    progress: Callable[[int, int], object] | None,
) -> Verification:
    """By the proof of a run on the relaxation, whose rules must leave every plan of this one."""
    folder, result, case, prescription, claims = run
    if (stated := result.get("relaxation_bound")) is None:
        return found
    proved, path = None, folder / RELAXATION_FOLDER
    if (path / PROOF_FILE).is_file() and (path / "result.json").is_file():
        other = verify(path, case, progress=progress)
        require(other.verified, f"in the proof of the second bound, {other.failure}")
        theirs = json.loads((path / "result.json").read_bytes())["settings"]
        ours = prescription_fingerprint(relaxation(case, prescription))
        is_same = prescription_fingerprint(prescription_from_dict(theirs["prescription"])) == ours
        is_same &= all(
            theirs["problem"][key] == result["settings"]["problem"][key] for key in HARD_RULES
        )
        require(is_same, "the proof of the second bound is not for this problem's relaxation")
        extra = (each for each in other.assumptions if each.kind != "aperture")
        assumed.update({(kind, source): steps for kind, source, steps in extra})
        proved = other.proved_bound
    if proved is None or not claims.reaches(proved, float(stated)):
        assumed["second bound", f"{stated:.7g}"] = 1
    gap, cost = result["relaxation_gap"], result["objective"]
    if gap is not None and abs(cost) > claims.floor:
        is_true = claims.reaches(float(stated), cost - gap * abs(cost))
        require(is_true, "the result's second gap is less than its figures leave")
    return replace(found, relaxation_bound=proved)


def _derive_cuts(proof: Proof, families: Families, box: Box, claims: Claims) -> set[str]:
    """Puts the checker's own version of each valid cut in the proof's place, and names them."""
    # A cut on y alone can rule out sets with no bound, and so with no regard to the box's ceiling.
    may_rule_out, names = claims.reaches(box.ceiling, claims.goal), set()
    for name, row in proof.rows.items():
        is_wanted = len(row.columns) or (name in proof.cuts and may_rule_out)
        if is_wanted and (own := families.derived(row)):
            proof.rows[name] = own
            names.add(name)
    return names


def _intensities(path: Path, plans: int, columns: int) -> Floats:
    if not plans:
        return np.zeros((0, columns))
    with reading(path) as file:
        arrays = read_arrays(file)
    with well_formed(path):
        every = numbers(arrays["intensities"].ravel().tolist()).reshape(plans, columns)
        require(np.array_equal(arrays["intensity"], every[0]), "plan.npz has two best plans")
    return every
