"""HDF5 datasets, read within the size limits, and the layout that MATLAB writes for -v7.3."""

import math
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from beamtree.cases.errors import InputError
from beamtree.cases.importers.field import OPAQUE, stored_sparse
from beamtree.cases.importers.guards import check_members
from beamtree.cases.limits import check_inflation


def read_dataset(group: h5py.Group, name: str) -> NDArray[Any]:
    """The array at a path within `group`."""
    return _content(_member(group, name))


def read_datasets(group: h5py.Group, path: str, name: str) -> list[NDArray[Any]] | None:
    """The arrays in the subgroup `name` of the group at a path. None if it has no such."""
    parent = _member(group, path)
    if name not in parent:
        return None
    holder = _member(parent, name)
    return [read_dataset(holder, key) for key in holder]


def matlab_members(group: h5py.Group) -> dict[str, object]:
    """A loader for each variable of a file, or each field of a struct."""
    return {name: partial(_named_value, group, name) for name in group}


def _member(group: h5py.Group, path: str) -> Any:
    node = group
    for name in filter(None, path.split("/")):
        link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            raise InputError(f"it has no {path}")
        if not isinstance(link, h5py.HardLink):
            raise InputError(f"{path} is a link to data elsewhere, which is not followed")
        node = node[name]
    return node


def _content(dataset: Any) -> NDArray[Any]:
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise InputError("an array is missing from where the format has one")
    if dataset.external or dataset.is_virtual:
        raise InputError("an array is kept in another file, which is not followed")
    size = math.prod(dataset.shape)
    if h5py.check_ref_dtype(dataset.dtype):
        check_members(size)
    elif dataset.dtype.kind not in "biuf":
        raise InputError("an array holds something other than real numbers")
    # Real masks of a CT compress a thousandfold, so a cube is judged by its voxels, not its bytes.
    inflated = size if dataset.ndim == 3 else size * dataset.dtype.itemsize
    check_inflation(dataset.id.get_storage_size(), inflated)
    return np.asarray(dataset[()])


def _named_value(group: h5py.Group, name: str) -> object:
    return _value(_member(group, name))


def _referenced_value(file: h5py.File, reference: h5py.Reference) -> object:
    return _value(file[reference])


def _value(node: Any) -> object:
    if "MATLAB_object_decode" in node.attrs:
        return OPAQUE
    if node.attrs.get("MATLAB_empty", 0):  # the dataset then holds a shape, not data
        return np.zeros((0, 0))
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node)
    if isinstance(node, h5py.Group):
        return _structs(node)
    if h5py.check_ref_dtype(node.dtype):
        return _cell(node)
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return _content(node).astype("<u2").tobytes().decode("utf-16-le", "replace")
    return _content(node).T


def _cell(dataset: h5py.Dataset) -> NDArray[np.object_]:
    references, file = _content(dataset).T, dataset.file
    loaders = [partial(_referenced_value, file, reference) for reference in references.flat]
    return np.array(loaders, dtype=object).reshape(references.shape)


def _structs(group: h5py.Group) -> object:
    """One struct, or an array of them: then the fields are references without a class."""
    names = list(group)
    if not names or "MATLAB_class" in _member(group, names[0]).attrs:
        return matlab_members(group)
    fields = [_cell(_member(group, name)).ravel(order="F") for name in names]
    structs = [dict(zip(names, members, strict=True)) for members in zip(*fields, strict=True)]
    return structs[0] if len(structs) == 1 else np.array(structs, dtype=object)


def _sparse(group: h5py.Group) -> object:
    values, rows = (  # an all-zero matrix has neither
        read_dataset(group, name) if name in group else np.zeros(0) for name in ("data", "ir")
    )
    return stored_sparse(values, rows, read_dataset(group, "jc"), int(group.attrs["MATLAB_sparse"]))
