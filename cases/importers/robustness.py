"""Sources make single terms robust, and a prescription whole structures. This fits the two."""

from collections.abc import Sequence
from dataclasses import replace

from beamtree.cases.case import Case
from beamtree.cases.importers.source import Region, free_name
from beamtree.cases.importers.terms import JOINT_WORST, Term
from beamtree.cases.prescription import Robust


def split_by_robustness(
    case: Case, regions: Sequence[Region], notes: list[str]
) -> tuple[Case, list[Region]]:
    """One structure, on the same voxels, for each way in which a region's terms are robust."""
    structures, split = dict(case.structures), []
    for region in _with_one_worst_case(regions):
        for place, (robust, terms) in enumerate(_groups(region.terms).items()):
            name = region.name
            if place:
                name = free_name(f"{region.name} ({robust})", structures)
                structures[name] = structures[region.name]
                notes.append(f"{name} has the voxels of {region.name}, for robust terms on them.")
            split.append(replace(region, name=name, terms=terms, robust=robust))
    return case if len(split) == len(regions) else replace(case, structures=structures), split


def _with_one_worst_case(regions: Sequence[Region]) -> list[Region]:
    """An objective has one largest sum over the scenarios, which only one "own worst" can take.

    A maximum or minimum does not need it, since rows can state that. It takes it if it is alone,
    or is the first to ask for dose, as rows make no structure a target.
    """
    costs = [t for region in regions for t in region.terms if t.penalty and t.robust]
    rivals = [term for term in costs if term.robust != "expected"]
    if all(term.robust == "own worst" and term.is_extreme for term in rivals) and rivals[1:]:
        rivals = [term for term in rivals if (term.weight or 0) < 0][:1]

    def settled(term: Term) -> Term:
        if term.robust != "own worst":
            return term
        if rivals == [term]:
            return replace(term, robust="worst")
        return term if term.is_extreme else replace(term.standing_on(JOINT_WORST), robust="worst")

    return [replace(region, terms=list(map(settled, region.terms))) for region in regions]


def _groups(terms: Sequence[Term]) -> dict[Robust | None, list[Term]]:
    """Nominal terms first. Robust limits hold in either robust group, and so need no third."""
    groups: dict[Robust | None, list[Term]] = {None: [], "expected": [], "worst": []}
    limits, anywhere = [], []
    for term in terms:
        if term.is_idle or term.robust == "own worst":
            anywhere.append(term)
        elif term.robust and term.penalty is None:
            limits.append(term)
        else:
            groups[term.robust].append(term)
    groups["expected" if groups["expected"] else "worst"] += limits
    used = {robust: own for robust, own in groups.items() if own} or {None: []}
    next(iter(used.values())).extend(anywhere)
    return used
