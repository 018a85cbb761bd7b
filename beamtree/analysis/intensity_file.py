"""Reads intensities in the forms that `write_intensities` writes."""

import codecs
import csv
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
    """Under a header with `intensity`, or else as `column,intensity` or the intensity alone."""
    lines = [line for line in text.splitlines() if line.strip(" \t,;")]
    delimiter = next((mark for mark in ";\t" if lines and mark in lines[0]), ",")
    try:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    except csv.Error as error:
        raise InputError(f"it is no table: {error}") from None
    header = [cell.casefold() for cell in rows[0]] if rows else []
    if "intensity" in header:
        del rows[0]
    else:
        header = ["column", "intensity"][-len(header) :]
    values: list[float] = []
    for number, row in enumerate(rows, 1):
        cells = dict(zip(header, row, strict=False))
        try:
            values.append(float(cells.get("intensity", "")))
            fits = float(cells.get("column", number)) == number and not any(row[len(header) :])
        except ValueError:
            fits = False
        if not fits:
            raise InputError(
                f"expected the intensity of column {number}, as in {number},0.5 or 0.5, "
                f"but found {shown(delimiter.join(row))}"
            )
    return values
