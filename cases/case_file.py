"""The case file: a NumPy .npz without pickles, described in docs/formats.md."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from beamtree.cases import checks
from beamtree.cases.archive import read_arrays
from beamtree.cases.case import Case, Structure
from beamtree.cases.errors import InputError, naming, shown
from beamtree.cases.files import PathLike, atomic_write, check_format, reading
from beamtree.cases.limits import MAX_STRUCTURES, check_size
from beamtree.cases.matrix import DoseMatrix, check_starts, dose_from_arrays

FORMAT = 2  # written only with scenarios, which a reader of format 1 would drop

_Arrays: TypeAlias = Mapping[str, NDArray[Any]]
_OPTIONAL_ARRAYS = ("beamlet_position", "voxel_position", "source_columns", "probabilities")
_OPTIONAL_VALUES = ("source_column_count", "modality", "fractions", "calculation")


def read_case(path: PathLike) -> Case:
    """The case in a file, named after the file. Rows outside every structure are dropped."""
    with reading(path) as file:
        arrays = read_arrays(file)
        check_format(_value(arrays, "format"), FORMAT)
        optional: dict[str, Any] = {key: arrays[key] for key in _OPTIONAL_ARRAYS if key in arrays}
        optional |= {key: _value(arrays, key) for key in _OPTIONAL_VALUES if key in arrays}
        return Case.from_matrix(
            _dose(arrays),
            _array(arrays, "beamlet_beam"),
            _structures(arrays),
            gantry=_array(arrays, "beam_gantry"),
            couch=_array(arrays, "beam_couch"),
            name=Path(path).stem,
            scenarios=_scenarios(arrays),
            **optional,
        )


def write_case(case: Case, path: PathLike, *, compress: bool = True) -> None:
    """Write a case without loss, replacing any file at `path`. Compression takes most time."""
    with atomic_write(path) as file:
        save_case(case, file, compress=compress)


def save_case(case: Case, file: BinaryIO, *, compress: bool = True) -> None:
    arrays: dict[str, Any] = {
        "format": FORMAT if case.scenarios else 1,
        "dose_shape": case.dose.shape,
        "beamlet_beam": case.beamlet_beam,
        "beam_gantry": case.beam_gantry,
        "beam_couch": case.beam_couch,
        **_structure_arrays(case.structures),
        **{key: getattr(case, key) for key in (*_OPTIONAL_ARRAYS, *_OPTIONAL_VALUES)},
    }
    for number, dose in enumerate(case.doses):
        parts = {"data": _narrowed(dose.data), "indices": dose.indices, "indptr": dose.indptr}
        arrays |= {f"{_prefix(number)}_{key}": part for key, part in parts.items()}
    save = np.savez_compressed if compress else np.savez
    save(file, **{k: v for k, v in arrays.items() if v is not None})


def _array(arrays: _Arrays, key: str) -> NDArray[Any]:
    if key not in arrays:
        raise InputError(f"it is not a complete case file: {key!r} is missing")
    return arrays[key]


def _value(arrays: _Arrays, key: str) -> object:
    array = _array(arrays, key)
    if array.size != 1 or array.dtype.kind not in "iufU":
        raise InputError(f"{key} must be a single number or word")
    return array.item()


def _prefix(scenario: int) -> str:
    return f"scenario{scenario}" if scenario else "dose"


def _scenarios(arrays: _Arrays) -> list[DoseMatrix]:
    count = sum(key.startswith("scenario") and key.endswith("_data") for key in arrays)
    return [_dose(arrays, number + 1) for number in range(count)]


def _dose(arrays: _Arrays, scenario: int = 0) -> DoseMatrix:
    shape = checks.numeric(_array(arrays, "dose_shape"), "dose_shape")
    if shape.shape != (2,):
        raise InputError("dose_shape must be two numbers: voxels and columns")
    rows, columns = (checks.whole(size, "dose_shape") for size in shape.tolist())
    keys = (f"{_prefix(scenario)}_{key}" for key in ("data", "indices", "indptr"))
    data, indices, starts = (_array(arrays, key) for key in keys)
    return dose_from_arrays(data, indices, starts, (rows, columns))


def _structures(arrays: _Arrays) -> dict[str, Structure]:
    names = _array(arrays, "structure_names")
    if names.ndim != 1 or names.dtype.kind != "U":
        raise InputError("structure_names must be a list of Unicode strings")
    check_size("structures", len(names), MAX_STRUCTURES)
    voxels, volumes = _array(arrays, "structure_voxels"), arrays.get("structure_volumes")
    if voxels.ndim != 1:
        raise InputError("structure_voxels must be a flat list")
    if volumes is not None:
        volumes = checks.reals(volumes, "structure_volumes")
        checks.check_length(volumes, "structure_volumes", len(voxels), "structure_voxels")
    starts = checks.numeric(_array(arrays, "structure_indptr"), "structure_indptr")
    check_starts(starts, "structure_indptr", len(names), len(voxels))
    outside = _for_each_structure(arrays, "structure_outside", len(names))
    sizes = _for_each_structure(arrays, "structure_volume_cc", len(names))
    structures = {}
    for place, name in enumerate(names.tolist()):
        with naming(f"structure {shown(name)}"):
            if name in structures:
                raise InputError("the name is repeated")
            part = slice(int(starts[place]), int(starts[place + 1]))
            own = None if volumes is None or (volumes[part] == 1).all() else volumes[part]
            structures[name] = Structure(
                voxels[part], own, outside=outside[place], volume_cc=sizes[place] or None
            )
    return structures


def _for_each_structure(arrays: _Arrays, key: str, count: int) -> list[float]:
    """Zeros if the key is absent."""
    values = checks.reals(arrays.get(key, [0] * count), key)
    checks.check_length(values, key, count, "structures")
    return list(values.tolist())


def _structure_arrays(structures: Mapping[str, Structure]) -> dict[str, NDArray[Any]]:
    parts = structures.values()
    if not parts:
        raise InputError("a case without structures cannot be written")
    arrays = {
        "structure_names": np.array(list(structures), dtype=str),
        "structure_indptr": np.cumsum([0, *(len(part.voxels) for part in parts)]),
        "structure_voxels": np.concatenate([part.voxels for part in parts]),
    }
    if any(part.volumes is not None for part in parts):
        arrays["structure_volumes"] = np.concatenate(
            [np.ones(len(part.voxels)) if part.volumes is None else part.volumes for part in parts]
        )
    if any(part.outside for part in parts):
        arrays["structure_outside"] = np.array([part.outside for part in parts])
    if any(part.volume_cc for part in parts):
        arrays["structure_volume_cc"] = np.array([part.volume_cc or 0.0 for part in parts])
    return arrays


def _narrowed(values: NDArray[np.float64]) -> NDArray[np.floating[Any]]:
    """Single precision where that loses nothing, as for most dose engines."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values) else values
