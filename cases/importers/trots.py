"""TROTS files: a matrix of sampled voxels for each structure, and terms that point to matrices."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.case import Modality
from beamtree.cases.errors import InputError
from beamtree.cases.importers.field import Field
from beamtree.cases.importers.source import Region, RowTerm, Source
from beamtree.cases.importers.terms import Term
from beamtree.cases.limits import MAX_COLUMNS
from beamtree.cases.matrix import DoseMatrix, RowMatrix

_SCENARIOS = 9  # in a robust matrix, stacked with the nominal one first
_LINEAR, _QUADRATIC, _EUD, _LTCP, _DVH, _CHAIN = range(1, 7)  # problem.Type
_MEAN_SUFFIX = " (mean)"
_LARGEST_FORM = 4000  # weights that one block of a quadratic form may couple; it is held dense


@dataclass(frozen=True, eq=False)
class _Matrix:
    """An entry of data.matrix, whose values are `rows` @ weights + `offset`."""

    name: str
    rows: "DoseMatrix | None"  # None if it needs variables that are no beamlet weights
    offset: float | Floats
    is_dose: bool
    width: int  # as stored, with any columns for auxiliary variables


def read_trots(file: Field, name: str) -> Source:
    patient, stored = file["patient"], file["data"]["matrix"].elements()
    beams = patient["Beams"]["BeamConfig"].elements()
    widths = patient["Beams"]["ElementIndex"].integers(0, MAX_COLUMNS, len(beams))
    columns = int(widths.sum())
    on_doses: dict[int, list[Term]] = {index: [] for index in range(len(stored))}
    matrices, row_terms = [_matrix(each, columns) for each in stored], []
    for entry in file["problem"].elements() if "problem" in file else ():
        if "Active" in entry and not entry["Active"].number():
            continue
        kind = entry["Type"].number() if "Type" in entry else _LINEAR
        if kind == _CHAIN:
            row_terms.append(_chain(entry))
            continue
        index = entry["dataID"].integer(1, len(stored)) - 1
        matrix = matrices[index]
        if kind == _QUADRATIC:
            row_terms.append(_quadratic(entry, stored[index], columns))
        elif matrix.is_dose:
            on_doses[index].append(_term(entry, kind, matrix))
        else:
            rows = None if matrix.rows is None else matrix.rows.tocsr()
            row_terms.append(RowTerm(matrix.name, rows, _term(entry, kind, matrix)))
    blocks = _Blocks(patient)
    for index, matrix in enumerate(matrices):
        if matrix.is_dose and matrix.rows is not None:
            blocks.add(matrix, matrix.rows, on_doses[index])
    if not blocks.regions:
        raise InputError("data.matrix has no dose matrix for any of patient.StructureNames")
    positions = np.concatenate(blocks.positions)
    return Source(
        format="TROTS",
        dose=sparse.vstack(blocks.doses, format="csc"),
        beamlet_beam=np.repeat(np.arange(len(beams)), widths),
        gantry=np.array([beam["Gantry"].number() for beam in beams]),
        couch=np.array([beam["Couch"].number() for beam in beams]),
        regions=blocks.regions,
        scenarios=blocks.scenarios(),
        row_terms=row_terms,
        fractions=1,
        weight_count=max(matrix.width for matrix in matrices if matrix.is_dose),
        locate=lambda rows: positions[rows],
        modality=_modality(patient, name),
        notes=blocks.notes(),
    )


class _Blocks:
    """A structure for each dose matrix that has a term, or is a contour's first."""

    def __init__(self, patient: Field) -> None:
        names = [name.text() for name in patient["StructureNames"].elements()]
        self._samples = dict(zip(names, patient["SampledVoxels"].elements(), strict=True))
        self._patient, self._shifted = patient, list[str]()
        self.regions: list[Region] = []
        self.doses: list[DoseMatrix] = []
        self._stacks: dict[int, DoseMatrix] = {}  # the robust matrix of each region that has one
        self.positions: list[Floats] = []

    def add(self, matrix: _Matrix, dose: DoseMatrix, terms: list[Term]) -> None:
        name, height = matrix.name, dose.shape[0]
        places = self._places(name.removesuffix(_MEAN_SUFFIX))
        is_contour = name in self._samples
        if is_contour and height == _SCENARIOS * len(places):
            robust = [_in_each_scenario(term, len(places)) for term in terms]
            self._add_contour(name, dose[: len(places)], list(filter(None, robust)), places, dose)
            if rest := [term for term, each in zip(terms, robust, strict=True) if not each]:
                self._append(f"{name} (scenarios)", dose, rest, np.tile(places, (_SCENARIOS, 1)))
        elif is_contour and height == len(places):
            self._add_contour(name, dose, terms, places)
        elif terms or (is_contour and not self._named(name)):  # means lie at the centre
            self._append(name, dose, terms, np.tile(places.mean(axis=0), (height, 1)))
        self._shifted += [name] * bool(terms and np.any(matrix.offset))

    def scenarios(self) -> list[DoseMatrix]:
        """Where TROTS has no robust matrix, the nominal dose stands in every scenario."""

        def block(index: int, scenario: int) -> DoseMatrix:
            stack, height = self._stacks.get(index), self.doses[index].shape[0]
            start = scenario * height
            return self.doses[index] if stack is None else stack[start : start + height]

        return [
            sparse.vstack([block(index, scenario) for index in range(len(self.doses))], "csc")
            for scenario in range(1, _SCENARIOS if self._stacks else 0)
        ]

    def notes(self) -> list[str]:
        have, notes = {region.name.removesuffix(_MEAN_SUFFIX) for region in self.regions}, []
        if missing := [name for name in self._samples if name not in have]:
            notes.append(f"Left out, for want of a matrix: {', '.join(missing)}.")
        if robust := [self.regions[index].name for index in self._stacks]:
            notes.append(
                f"The case holds all {_SCENARIOS} scenarios of {', '.join(robust)}. TROTS has none "
                "for other structures, so their dose is the same in all."
            )
        if self._shifted:
            notes.append(
                f"A fixed dose is added to {', '.join(dict.fromkeys(self._shifted))}. The terms "
                "allow for it, so their limits are lowered by it, and the doses that are shown "
                "do not include it."
            )
        return notes

    def _named(self, name: str) -> list[int]:
        return [index for index, region in enumerate(self.regions) if region.name == name]

    def _add_contour(
        self,
        name: str,
        dose: DoseMatrix,
        terms: list[Term],
        places: Floats,
        stack: "DoseMatrix | None" = None,
    ) -> None:
        """A robust matrix and a nominal one are one structure, if their nominal doses agree."""
        for index in self._named(name):
            is_pair = (stack is None) == (index in self._stacks)
            if (
                is_pair
                and self.doses[index].shape == dose.shape
                and not (self.doses[index] - dose).nnz
            ):
                earlier = self.regions[index]
                self.regions[index] = _region(name, earlier.rows, [*earlier.terms, *terms])
                break
        else:
            if self._named(name) and not terms:
                return
            index = len(self.regions)
            self._append(name, dose, terms, places)
        if stack is not None:
            self._stacks[index] = stack

    def _append(self, name: str, dose: DoseMatrix, terms: list[Term], places: Floats) -> None:
        start = sum(map(len, self.positions))
        self.regions.append(_region(name, start + np.arange(len(places)), terms))
        self.doses.append(dose)
        self.positions.append(places)

    def _places(self, name: str) -> Floats:
        """The sampled voxels of a contour, in mm. Without any, the CT's origin."""
        subscripts, steps = self._samples.get(name), np.zeros((1, 3))
        if subscripts and not subscripts.is_empty:
            if subscripts.array().shape[0] != 3:
                raise subscripts.error("must have three rows: x, y and z")
            steps = subscripts.numbers().reshape(-1, 3) - 1
        return self._patient["Offset"].numbers(3) + steps * self._patient["Resolution"].numbers(3)


def _region(name: str, rows: Ints, terms: list[Term]) -> Region:
    return Region(name, rows, terms=terms, is_target=any((t.weight or 0) < 0 for t in terms))


def _in_each_scenario(term: Term, voxels: int) -> Term | None:
    """A term on a robust matrix as a robust term. None if it needs all rows as one structure."""
    offsets = np.reshape(np.broadcast_to(term.offset, _SCENARIOS * voxels), (_SCENARIOS, voxels))
    if not term.is_extreme or np.ptp(offsets, axis=0 if term.penalty is None else None).any():
        return None
    offset = offsets[0] if np.ptp(offsets) else float(offsets[0, 0])
    return replace(term, offset=offset, robust="worst" if term.penalty is None else "own worst")


def _modality(patient: Field, name: str) -> Modality | None:
    """Only the names of the case and its file tell."""
    identifier = patient["Identifier"].value if "Identifier" in patient else ""
    named = f"{name} {identifier}" if isinstance(identifier, str) else name
    return "protons" if "proton" in named.lower() else None


def _matrix(stored: Field, columns: int) -> _Matrix:
    name, rows, kind = stored["Name"].text(), stored["A"].matrix(), stored.get("Type")
    if rows.shape[1] < columns or not rows.shape[0]:
        raise stored.error(f"has {rows.shape[1]} columns for {columns} beamlets, or no rows")
    if not np.isfinite(rows.data).all():
        raise stored["A"].error("holds a value that is not finite")
    if rows[:, columns:].count_nonzero():
        return _Matrix(name, None, 0.0, is_dose=False, width=rows.shape[1])
    offset = given.numbers() if (given := stored.get("b")) else np.zeros(1)
    if len(offset) not in (1, rows.shape[0]):
        raise stored["b"].error(f"has {len(offset)} values for {rows.shape[0]} rows")
    is_dose = not (kind and kind.number()) and not (rows.data < 0).any()
    width = rows.shape[1]
    rows = rows[:, :columns] if width > columns else rows
    return _Matrix(name, rows, offset if np.ptp(offset) else float(offset[0]), is_dose, width)


def _with_role(entry: Field, term: Term, unit: str = "", factor: float = 1.0) -> Term:
    """The term as the entry's objective or constraint. Its measure is `factor` times TROTS's."""
    minimise = bool(entry["Minimise"].number())
    if not entry["IsConstraint"].number():
        if (weight := entry["Weight"].number()) < 0:
            raise entry["Weight"].error("must not be negative")
        text = f"{'minimise' if minimise else 'maximise'} {term.text} with weight {weight:g}"
        return replace(term, text=text, penalty=weight if minimise else -weight, scale=1 / factor)
    bound = factor * entry["Objective"].number()
    text = f"{term.text} at {'most' if minimise else 'least'} {bound:g}{unit}"
    lower, upper = (-math.inf, bound) if minimise else (bound, math.inf)
    return replace(term, text=text, lower=lower, upper=upper)


def _term(entry: Field, kind: float, matrix: _Matrix) -> Term:
    unit, offset = " Gy" * matrix.is_dose, matrix.offset
    if kind == _LINEAR:
        measure = "max" if entry["Minimise"].number() else "min"
        is_mean = matrix.is_dose and matrix.rows is not None and matrix.rows.shape[0] == 1
        text = "the mean" if is_mean else f"the {measure}imum"
        return _with_role(entry, Term(text, measure, offset=offset), unit)
    values = given.numbers().tolist() if (given := entry.get("Parameters")) else []
    if kind == _EUD and values:
        term = Term(f"gEUD (a = {values[0]:g})", "eud", (values[0],), offset=offset)
        return _with_role(entry, term, unit)
    if kind == _LTCP and len(values) > 1:
        text = f"LTCP ({values[0]:g} Gy, α = {values[1]:g})"
        return _with_role(entry, Term(text, "ltcp", tuple(values[:2]), offset=offset))
    if kind == _DVH and values:
        term = Term(f"the volume with {values[0]:g} Gy", "volume_at", (values[0],), offset=offset)
        return _with_role(entry, term, "%", 100)
    return _with_role(entry, Term(f"a function of type {kind:g} with parameters {values}"))


def _chain(entry: Field) -> RowTerm:
    links = "; ".join(
        f"{scale:g} × term {term:g} − x{variable:g}"
        for term, scale, variable in entry["Chain"].array().reshape(-1, 3)[:20].tolist()
    )
    name = entry["Name"].text() if entry.get("Name") else "Chain"
    return RowTerm(name, None, _with_role(entry, Term(f"the sum of the chain ({links})")))


def _quadratic(entry: Field, stored: Field, columns: int) -> RowTerm:
    """½ xᵀAx + bᵀx + c, by rows R with A = Rᵀ diag(±1) R, and then the row b."""
    name, form = stored["Name"].text(), stored["A"].matrix()
    if form.shape[0] != form.shape[1]:
        raise stored["A"].error("must be square for a quadratic term")
    linear = given.numbers() if (given := stored.get("b")) else np.zeros(1)
    linear = np.broadcast_to(linear, form.shape[1])
    constant = given.number() if (given := stored.get("c")) else 0.0
    on_beamlets = form[:columns, :columns]
    factors = _factors(sparse.csr_array((on_beamlets + on_beamlets.T) * 0.5))
    if factors is None or on_beamlets.nnz < form.nnz or linear[columns:].any():
        return RowTerm(name, None, _with_role(entry, Term("a quadratic form")))
    negative, positive = factors
    rows = sparse.vstack([*negative, *positive, sparse.csr_array(linear[None, :columns])], "csr")
    parameters = constant, float(sum(block.shape[0] for block in negative))
    term = _with_role(entry, Term("a quadratic form", "quadratic_form", parameters))
    return RowTerm(name, sparse.csr_array(rows), term)


def _factors(form: RowMatrix) -> tuple[list[RowMatrix], list[RowMatrix]] | None:
    """Blocks N and P with form = PᵀP − NᵀN. A beam's weights are usually one block."""
    _, labels = connected_components(form, directed=False)
    sizes = np.bincount(labels)
    if sizes.max() > _LARGEST_FORM:
        return None
    identity = sparse.eye_array(form.shape[0], format="csr")
    alone = form.diagonal() * (sizes[labels] == 1)
    roots = sparse.csr_array(sparse.diags_array(np.sqrt(np.abs(alone))))
    negative, positive = [roots[alone < 0]], [roots[alone > 0]]
    for label in np.flatnonzero(sizes > 1):
        members = identity[labels == label]
        block = (members @ form @ members.T).toarray()
        try:  # this keeps the band of a smoothing matrix
            positive.append(sparse.csr_array(linalg.cholesky(block)) @ members)
        except linalg.LinAlgError:
            values, vectors = linalg.eigh(block)
            noise = 1e-7 * np.abs(values).max()  # TROTS stores single precision
            scaled = (vectors * np.sqrt(np.abs(values))).T
            negative.append(sparse.csr_array(scaled[values < -noise]) @ members)
            positive.append(sparse.csr_array(scaled[values > 1e-6 * noise]) @ members)
    return negative, positive
