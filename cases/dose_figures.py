"""The DVH figures of all prescribed structures, as plain data."""

from collections.abc import Sequence

from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cases.dvh import Dvh
from beamtree.cases.prescription import Prescription


def dose_figures(
    case: Case, prescription: Prescription, dose: Floats, percents: Sequence[int] = (95, 5)
) -> dict[str, dict[str, float]]:
    """By structure, in Gy: D_x for each of `percents`, the mean and the maximum."""
    dvhs = {name: Dvh.of(case.structures[name], dose) for name in prescription.structures}
    return {
        name: {**{f"D{x}": dvh.dose_at(x) for x in percents}, "mean": dvh.mean, "max": dvh.max}
        for name, dvh in dvhs.items()
    }
