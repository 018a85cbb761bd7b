"""From a source's content to a case, with a note on every choice that was made on the way."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cases.case import Case, Structure
from cases.errors import InputError, naming, shown
from cases.importers.aims import Aim, linear_goal
from cases.importers.source import Choices, Region, Source
from cases.prescription import Goal
from cases.sampling import keep_beams
from cases.text import as_name


@dataclass(frozen=True, eq=False)
class Imported:
    """A case from another tool, with what that tool asks of a plan."""

    case: Case
    format: str  # "matRad", "CORT", "PortPy", "TROTS" or "pyRadPlan"
    goals: Mapping[str, Goal]  # the nearest linear form of the source's objectives
    aims: Mapping[str, Sequence[Aim]]  # those objectives as the source has them
    notes: Sequence[str]  # how the source was read: show these to the user


def printable(text: str) -> str:
    """Text on one line, with nothing that a terminal or a parser would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def assemble(source: Source, choices: Choices, name: str) -> Imported:
    fractions = choices.fractions or source.fractions
    if fractions is None:
        raise InputError(
            "its dose is per fraction, and it does not say how many fractions a course has; "
            "give --fractions (1 to plan a single fraction)"
        )
    notes = [_fractions_note(source, fractions)]
    regions = _settle_overlap(source, _named_apart(source.regions, notes), choices, notes)
    if empty := [region.name for region in regions if not len(region.rows)]:
        notes.append(f"Left out, because no voxel of theirs remains: {', '.join(empty)}.")
    regions = [region for region in regions if len(region.rows)]
    case = _case(source, regions, fractions, name)
    notes += source.notes
    if choices.beams is not None:
        case = keep_beams(case, choices.beams)
        numbers = ", ".join(str(beam + 1) for beam in sorted(choices.beams))
        notes.append(f"The source's beams {numbers} were kept, and are numbered from 1 again.")
    notes += _repeated_angles(case)
    aims = {region.name: region.aims for region in regions if region.aims}
    return Imported(case, source.format, _goals(aims), aims, tuple(map(printable, notes)))


def _case(source: Source, regions: list[Region], fractions: int, name: str) -> Case:
    columns = source.dose.shape[1]
    case = Case.from_matrix(
        source.dose,
        source.beamlet_beam,
        {region.name: Structure(region.rows, region.volumes) for region in regions},
        gantry=source.gantry,
        couch=source.couch,
        beamlet_position=source.beamlet_position,
        name=name,
        source_columns=np.arange(columns),
        source_column_count=columns,
        modality=source.modality,
        fractions=fractions,
    )
    # Only now, with the unused rows gone, are positions and a scaled copy cheap.
    rows = np.unique(np.concatenate([region.rows for region in regions]))
    return replace(
        case,
        dose=case.dose * fractions if fractions > 1 else case.dose,
        voxel_position=source.locate(rows) if source.locate else None,
    )


def _fractions_note(source: Source, fractions: int) -> str:
    if fractions == 1:
        note = "Fractions: the dose is taken as it is stored, so intensities are for a whole course"
    else:
        note = (
            f"Fractions: the dose was multiplied by {fractions}, so limits are for the whole "
            "course and intensities for one fraction"
        )
    overruled = source.fractions not in (None, 1, fractions)
    return note + (f"; the source itself says {source.fractions}." if overruled else ".")


def _named_apart(regions: Sequence[Region], notes: list[str]) -> list[Region]:
    named: dict[str, Region] = {}
    for region in regions:
        name = stem = printable(region.name).strip() or "Unnamed"
        copy = 1
        while name in named:
            copy += 1
            name = f"{stem} ({copy})"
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
            region = by_name[name]
            own = ~np.isin(region.rows, taken)
            volumes = None if region.volumes is None else region.volumes[own]
            by_name[name] = replace(region, rows=region.rows[own], volumes=volumes)
            if name in order:
                taken = np.concatenate([taken, region.rows[own]])
        return list(by_name.values())
    return regions


def _repeated_angles(case: Case) -> list[str]:
    counts = Counter(zip(case.beam_gantry, case.beam_couch, strict=True))
    return [
        f"{count} beams have gantry {gantry:g}° and couch {couch:g}°; each stays a candidate."
        for (gantry, couch), count in counts.items()
        if count > 1
    ]


def _goals(aims: Mapping[str, Sequence[Aim]]) -> dict[str, Goal]:
    goals = {}
    for name, own in aims.items():
        with naming(f"the limits of {shown(name)}"):
            if goal := linear_goal(own):
                goals[name] = goal
    return goals
