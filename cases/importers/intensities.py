"""A plan's intensities, written back for the tool that the case came from."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.io import savemat

from beamtree.cases.case import Case
from beamtree.cases.checks import check_length, reals
from beamtree.cases.errors import InputError
from beamtree.cases.files import PathLike, atomic_write
from beamtree.cases.tolerances import DOSE, intensity_units


def write_intensities(case: Case, intensity: ArrayLike, path: PathLike) -> None:
    """Write one intensity for each of the source's columns, in its order and its units.

    Columns that the case does not have get 0. The ending picks the format: .mat holds the column
    vector `w`, as matRad names it; .npy a vector; .csv a table of columns, counted from 1.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".mat", ".npy", ".csv"):
        raise InputError(f"{path}: intensities can be written as .mat, .npy or .csv")
    own = reals(intensity, "intensity", lowest=-np.inf)
    check_length(own, "intensity", case.dose.shape[1], "columns")
    if (negative := own[own < -DOSE * intensity_units(case.dose)]).size:
        raise InputError(f"intensity must not be negative, but is {negative.min():g}")
    own = own.clip(min=0)
    weights = np.zeros(case.source_column_count or len(own))
    weights[slice(None) if case.source_columns is None else case.source_columns] = own
    with atomic_write(path) as file:
        if suffix == ".mat":
            savemat(file, {"w": weights}, oned_as="column")  # type: ignore[arg-type]
        elif suffix == ".npy":
            np.save(file, weights)
        else:
            rows = (f"{column},{weight!r}\n" for column, weight in enumerate(weights.tolist(), 1))
            file.write("".join(["column,intensity\n", *rows]).encode())
