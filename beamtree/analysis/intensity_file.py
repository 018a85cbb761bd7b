"""Reads intensities in the forms that `write_intensities` writes."""

import codecs
import io
import zipfile
from pathlib import Path

import numpy as np

from beamtree.cases.archive import read_arrays
from beamtree.cases.arrays import Floats
from beamtree.cases.audit import TOLERANCE
from beamtree.cases.case import Case
from beamtree.cases.checks import reals
from beamtree.cases.errors import InputError, naming, shown
from beamtree.cases.files import reading
from beamtree.cases.importers.mat_file import open_mat


def read_intensities(case: Case, path: Path) -> Floats:
    """One for each column of the case, from a file with those or with all of its source's."""
    values = _values(path)
    with naming(path):
        values = reals(values, "the intensities", lowest=-TOLERANCE)
        own, count = case.dose.shape[1], case.source_column_count
        if case.source_columns is not None and len(values) == count:
            if np.delete(values, case.source_columns).max(initial=0) > 0:
                raise InputError("it gives intensity to columns that this case does not have")
            return values[case.source_columns]
        if len(values) != own:
            wanted = f"{own:,} columns" + (f", and its source {count:,}" if count else "")
            raise InputError(f"it has {len(values):,} intensities, but the case has {wanted}")
        return values


def _values(path: Path) -> object:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        with open_mat(path) as workspace:
            return workspace["w"].numbers()
    with reading(path) as file:
        if suffix == ".csv":
            content = file.read()
            is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            return _of_table(content.decode("utf-16" if is_wide else "utf-8-sig", "replace"))
        if suffix != ".npy":
            raise InputError("intensities can be read from .mat, .npy or .csv")
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:  # to be read as warily
            archive.writestr(path.stem[:50] + ".npy", file.read())
        [array] = read_arrays(packed).values()
        return array.ravel() if array.size in array.shape else array


def _of_table(text: str) -> list[float]:
    """Lines of `column,intensity` in order, or of the intensity alone, with or without a header."""
    lines = [line for line in text.splitlines() if line.strip(" \t,;")]
    delimiter = next((mark for mark in ";\t" if lines and mark in lines[0]), ",")
    values: list[float] = []
    for number, line in enumerate(lines):
        words = [cell.strip(' "') for cell in line.split(delimiter)]
        if number == 0 and words[-1].casefold() in ("intensity", "w"):
            continue
        try:
            *column, value = map(float, words)
        except ValueError:
            column, value = [np.nan], np.nan
        if column not in ([], [len(values) + 1]):
            raise InputError(
                f"expected the intensity of column {len(values) + 1}, as in {len(values) + 1},0.5 "
                f"or 0.5, but found {shown(line)}"
            )
        values.append(value)
    return values
