"""Reading a user's .npz file: no pickles, and no memory taken on a header's word."""

import math
import os
import warnings
from typing import Any, BinaryIO
from zipfile import ZipFile, ZipInfo

from numpy.lib import format as npy
from numpy.typing import NDArray

from beamtree.cases.errors import InputError, shown
from beamtree.cases.limits import check_inflation


def read_arrays(file: BinaryIO) -> dict[str, NDArray[Any]]:
    """Every array of an open .npz file, by name."""
    try:
        with ZipFile(file) as archive, warnings.catch_warnings(action="ignore"):
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            check_inflation(file.seek(0, os.SEEK_END), sum(member.file_size for member in members))
            return {m.filename.removesuffix(".npy"): _read_array(archive, m) for m in members}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have many ways to report damage
        raise InputError(f"it is damaged, or not an .npz file ({error})") from error


def _read_array(archive: ZipFile, member: ZipInfo) -> NDArray[Any]:
    with archive.open(member) as stream:
        first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        name = shown(member.filename)
        if dtype.hasobject:
            raise InputError(f"{name} holds pickled objects, which are never loaded")
        if math.prod(shape) * max(dtype.itemsize, 1) != member.file_size - stream.tell():
            raise InputError(f"it is damaged: {name} does not hold the shape {shape} it declares")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
