"""Arrays too long for a plan file, which names them as { file = "terms.npz", array = "NAME" }.

A sparse matrix is the four arrays NAME_data, NAME_indices, NAME_indptr and NAME_shape, by rows.
"""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from beamtree.cases.archive import read_arrays
from beamtree.cases.errors import InputError, naming, unknown
from beamtree.cases.files import reading
from beamtree.cases.prescription_data import SPARSE_KEYS
from beamtree.cases.text import as_path, as_table


class SideArrays:
    """Reads each file once. Paths are relative to `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[Path, dict[str, NDArray[Any]]] = {}

    def fill_in(self, value: Any, key: str = "") -> Any:
        """A plan file's data, with each array in place of its name."""
        if isinstance(value, list):
            return [self.fill_in(item, key) for item in value]
        if not isinstance(value, dict):
            return value
        if any(isinstance(value.get(word), str) for word in ("file", "array")):
            with naming(key):
                return self._array(as_table(value, "it", ("file", "array")))
        return {name: self.fill_in(item, name) for name, item in value.items()}

    def _array(self, place: dict[str, Any]) -> object:
        if "file" not in place or not isinstance(name := place.get("array"), str):
            raise InputError('name an array as { file = "terms.npz", array = "NAME" }')
        path = as_path(place["file"], "file", self._folder)
        if path not in self._files:
            with reading(path) as file:
                self._files[path] = read_arrays(file)
        arrays = self._files[path]
        if name in arrays:
            return arrays[name]
        if all(f"{name}_{key}" in arrays for key in SPARSE_KEYS):
            return {key: arrays[f"{name}_{key}"] for key in SPARSE_KEYS}
        with naming(path):
            raise unknown("array", name, arrays)
