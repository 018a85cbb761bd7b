"""From a source's content to a case and its terms, with a note on every choice made on the way."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from beamtree.cases.case import Case, Structure
from beamtree.cases.departures import Departure
from beamtree.cases.errors import shown
from beamtree.cases.importers.robustness import split_by_robustness
from beamtree.cases.importers.source import Choices, Region, Source, free_name
from beamtree.cases.importers.terms import Term
from beamtree.cases.importers.translation import Translation
from beamtree.cases.prescription import Goal, Prescription
from beamtree.cases.sampling import keep_beams, keep_voxels, sample_voxels
from beamtree.cases.text import as_name


@dataclass(frozen=True, eq=False)
class Imported:
    """A case from another tool, with what that tool asks of a plan."""

    case: Case
    format: str  # "matRad", "CORT", "PortPy", "TROTS" or "pyRadPlan"
    stated: Mapping[str, Any]  # the fields of `prescription`, which may lack a target
    aims: Mapping[str, Sequence[Term]]  # each structure's terms, as the source has them
    reading: Sequence[str]  # how the source was read

    def __repr__(self) -> str:
        return f"<Imported from {self.format}: {self.case!r}; departures: {len(self.departures)}>"

    @property
    def prescription(self) -> Prescription:
        """The source's whole problem. It is an InputError if nothing asks for dose."""
        return Prescription(**self.stated)

    @property
    def goals(self) -> dict[str, Goal]:
        """The part of the prescription that stands on structures. A change to it holds for both."""
        return cast(dict[str, Goal], self.stated["structures"])

    @property
    def departures(self) -> Sequence[Departure]:
        return tuple(self.stated["departures"])

    @property
    def has_target(self) -> bool:
        return any(goal.is_target for goal in self.goals.values())

    @property
    def notes(self) -> Sequence[str]:
        """How the source was read, and each term that is not exact: show these to the user."""
        notes = [*self.reading, *map(str, self.departures)]
        if any(np.any(self.stated[key]) for key in ("rows", "cost", "constant", "max_intensity")):
            notes.append("Some terms stand on no structure: use `prescription`, not just `goals`.")
        return tuple(notes)


def printable(text: str) -> str:
    """Text on one line, with nothing that a terminal or a parser would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def assemble(source: Source, choices: Choices, name: str) -> Imported:
    fractions = 1 if source.weighs_course else choices.course(source.fractions)
    notes = [_fractions_note(source, choices, fractions)]
    given = _named_apart([_with_volume(each, source.voxel_cc) for each in source.regions], notes)
    regions = _settle_overlap(source, given, choices, notes)
    lost = [
        old for old, new in zip(given, regions, strict=True) if len(old.rows) > 0 == len(new.rows)
    ]
    if empty := [_with_terms(region) for region in regions if not len(region.rows)]:
        notes.append(f"Left out, because no voxel of theirs remains: {', '.join(empty)}.")
    regions = [region for region in regions if len(region.rows)]
    case = _case(source, regions, fractions, name)
    notes += source.notes
    if choices.beams is not None:
        case = keep_beams(case, choices.beams)
        numbers = ", ".join(str(beam + 1) for beam in sorted(choices.beams))
        notes.append(f"The source's beams {numbers} were kept, and are numbered from 1 again.")
    if choices.sample is not None:
        case, regions = _sampled(case, regions, choices.sample, choices.seed, notes)
    case, regions = split_by_robustness(case, regions, notes)
    notes += _repeated_angles(case)
    stated = _translated(source, case, regions, lost, choices.linear)
    aims = {region.name: region.terms for region in regions if region.terms}
    imported = Imported(case, source.format, stated, aims, tuple(map(printable, notes)))
    if imported.has_target:
        imported.prescription.lines(case)  # which refuses limits that contradict each other
    return imported


def _case(source: Source, regions: list[Region], fractions: int, name: str) -> Case:
    columns = source.dose.shape[1]
    case = Case.from_matrix(
        source.dose,
        source.beamlet_beam,
        {
            r.name: Structure(r.rows, r.volumes, outside=r.outside, volume_cc=r.volume_cc)
            for r in regions
        },
        gantry=source.gantry,
        couch=source.couch,
        beamlet_position=source.beamlet_position,
        name=name,
        source_columns=np.arange(columns),
        source_column_count=source.weight_count or columns,
        modality=source.modality,
        fractions=fractions,
        scenarios=tuple(source.scenarios),
        probabilities=source.probabilities,
    )
    # Only now, with the unused rows gone, are positions and a scaled copy cheap.
    rows = np.unique(np.concatenate([region.rows for region in regions]))
    factor = fractions * source.rbe
    return case.with_doses(
        lambda dose: dose if factor == 1 else dose * factor,
        voxel_position=source.locate(rows) if source.locate else None,
    )


def _translated(
    source: Source, case: Case, regions: list[Region], lost: list[Region], linear: bool
) -> dict[str, Any]:
    """The `lost` regions have voxels in the source's problem, but none after the user's overlap."""
    translation, columns = Translation(case, linear), np.asarray(case.source_columns)
    for region in regions:
        translation.add_structure(region)
    for region in lost:
        translation.departures += [
            Departure(t.text, region.name) for t in region.terms if not t.is_idle
        ]
    for each in source.row_terms:
        matrix = None if each.matrix is None else each.matrix[:, columns]
        translation.add_rows(replace(each, name=printable(each.name), matrix=matrix))
    if source.weight_limits is not None:
        translation.bound_weights(*(limits[columns] for limits in source.weight_limits))
    if linear:
        translation.add_ceilings()
    translation.departures = [
        replace(each, term=printable(each.term)) for each in translation.departures
    ]
    return translation.fields()


def _fractions_note(source: Source, choices: Choices, fractions: int) -> str:
    if fractions == 1:
        note = "Fractions: the dose is taken as it is stored, so intensities are for a whole course"
    else:
        note = (
            f"Fractions: the dose was multiplied by {fractions}, so limits are for the whole "
            "course and intensities for one fraction"
        )
    if source.weighs_course and choices.fractions not in (None, 1):
        return (
            f"{note}, as {source.format}'s are; the {choices.fractions} fractions play no part. "
            f"A max_intensity that was meant for one fraction must be {choices.fractions} times "
            "as high."
        )
    overruled = source.fractions not in (None, 1, fractions)
    return note + (f"; the source itself says {source.fractions}." if overruled else ".")


def _with_volume(region: Region, voxel_cc: float | None) -> Region:
    if voxel_cc is None or not len(region.rows):
        return region
    return replace(region, volume_cc=len(region.rows) * voxel_cc / (1 - region.outside))


def _with_terms(region: Region) -> str:
    return region.name + (f" with {'; '.join(map(str, region.terms))}" if region.terms else "")


def _named_apart(regions: Sequence[Region], notes: list[str]) -> list[Region]:
    named: dict[str, Region] = {}
    for region in regions:
        name = free_name(printable(region.name).strip() or "Unnamed", named)
        if name != region.name:
            notes.append(f"The structure {shown(region.name)} is called {shown(name)} here.")
        named[name] = replace(region, name=name)
    return list(named.values())


def _settle_overlap(
    source: Source, regions: list[Region], choices: Choices, notes: list[str]
) -> list[Region]:
    if source.priorities_applied:
        notes.append(f"Overlap: shared voxels went by {source.format}'s own priorities.")
    elif isinstance(choices.overlap, str):
        notes.append(
            "Overlap: a shared voxel stays in every structure, and obeys all their limits."
        )
    else:
        by_name = {region.name: region for region in regions}
        order = [as_name(name, "structure", by_name) for name in choices.overlap]
        notes.append(f"Overlap: shared voxels went to the first of {', '.join(order)}.")
        taken = np.empty(0, np.intp)
        for name in dict.fromkeys([*order, *by_name]):
            by_name[name] = by_name[name].part(~np.isin(by_name[name].rows, taken))
            if name in order:
                taken = np.concatenate([taken, by_name[name].rows])
        return list(by_name.values())
    return regions


def _sampled(
    case: Case, regions: list[Region], size: int, seed: int, notes: list[str]
) -> tuple[Case, list[Region]]:
    voxels = sample_voxels(case, size, seed)
    if len(voxels) == case.dose.shape[0]:
        return case, regions
    notes.append(
        f"Sample: {len(voxels):,} of {case.dose.shape[0]:,} voxels, with seed {seed}. "
        "A plan may break limits in the others, and its objective is an estimate."
    )
    parts = [each.part(np.isin(case.structures[each.name].voxels, voxels)) for each in regions]
    return keep_voxels(case, voxels), parts


def _repeated_angles(case: Case) -> list[str]:
    counts = Counter(zip(case.beam_gantry, case.beam_couch, strict=True))
    return [
        f"{count} beams have gantry {gantry:g}° and couch {couch:g}°; each stays a candidate."
        for (gantry, couch), count in counts.items()
        if count > 1
    ]
