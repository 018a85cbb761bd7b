"""Opens a MAT file of any version, which its first bytes tell."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from beamtree.cases.errors import InputError
from beamtree.cases.files import reading
from beamtree.cases.importers import hdf5, mat5
from beamtree.cases.importers.field import Field
from beamtree.cases.importers.guards import parsing

_OCTAVE_STARTS = (b"# Created by Octave", b"Octave-1-", b"\x89HDF")


@contextmanager
def open_mat(path: Path) -> Iterator[Field]:
    """The file's variables. Any complaint raised while it is open names the file."""
    with parsing(path):
        with reading(path) as file:
            header = file.read(mat5.HEADER_BYTES)
        if header.startswith(b"MATLAB 5.0 MAT-file"):
            yield Field(mat5.variables(path.read_bytes()))
        elif header.startswith(b"MATLAB 7.3 MAT-file"):
            # Given a file object, HDF5 takes no lock, and minds no handle that the caller has.
            with path.open("rb") as file, h5py.File(file) as container:
                yield Field(hdf5.matlab_members(container))
        elif header.startswith(_OCTAVE_STARTS):
            raise InputError("it is Octave's own format or plain HDF5; save it with `save -v7`")
        else:
            raise InputError("it is not a MAT file of version 5 to 7.3")
