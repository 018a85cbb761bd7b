"""The DVH figures of all prescribed structures, as plain data."""

from collections.abc import Sequence

from beamtree.cases.arrays import Floats
from beamtree.cases.case import Case
from beamtree.cases.dvh import Dvh
from beamtree.cases.prescription import Prescription
from beamtree.cases.scorecard import scenario_doses


def dose_figures(
    case: Case, prescription: Prescription, dose: Floats, percents: Sequence[int] = (95, 5)
) -> dict[str, dict[str, float]]:
    """By structure, in Gy: D_x for each of `percents`, the mean and the maximum."""
    dvhs = {name: Dvh.of(case.structures[name], dose) for name in prescription.structures}
    return {
        name: {**{f"D{x}": dvh.dose_at(x) for x in percents}, "mean": dvh.mean, "max": dvh.max}
        for name, dvh in dvhs.items()
    }


def scenario_ranges(
    case: Case, prescription: Prescription, intensity: Floats
) -> dict[str, dict[str, tuple[float, float]]]:
    """The lowest and the highest of each of those figures, over the case's scenarios."""
    each = [dose_figures(case, prescription, dose) for dose in scenario_doses(case, intensity)]
    return {
        name: {
            key: (min(one[name][key] for one in each), max(one[name][key] for one in each))
            for key in figures
        }
        for name, figures in each[0].items()
    }
