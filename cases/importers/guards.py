"""What stands between another tool's file and a traceback, or a machine out of memory."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from beamtree.cases.errors import InputError
from beamtree.cases.files import reading
from beamtree.cases.importers.field import Field
from beamtree.cases.limits import MAX_TEXT_BYTES, check_size

MAX_MEMBERS = 2_000_000  # of one cell or struct array, each of which costs a Python object
MAX_AXIS = 100_000  # voxels along one axis of a grid
MAX_RESAMPLED = 2**29  # voxels in a grid that structures are painted on: 512 × 512 × 2048


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in the block into an InputError that names the file or folder."""
    try:
        with np.errstate(all="ignore"):  # damaged numbers overflow, and are refused further on
            yield
    except InputError as error:
        if str(error).startswith(f"{path}: ") or str(error).startswith(f"{path}{os.sep}"):
            raise
        raise InputError(f"{path}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it") from None
    except Exception as error:  # HDF5, zlib, JSON and NumPy each have many ways to report damage
        raise InputError(f"{path}: it is damaged, or not laid out as expected ({error})") from error


def check_members(count: int) -> None:
    check_size("members in a cell or struct array", count, MAX_MEMBERS)


def read_small(path: Path) -> bytes:
    """The bytes of a text file that describes the data."""
    with reading(path) as file:
        check_size("bytes in a text file", os.fstat(file.fileno()).st_size, MAX_TEXT_BYTES)
        return file.read()


def read_json(path: Path) -> Field:
    with parsing(path):
        try:
            return Field(json.loads(read_small(path)), path.name)
        except (json.JSONDecodeError, UnicodeDecodeError) as error:
            raise InputError(f"it is not valid JSON: {error}") from None
