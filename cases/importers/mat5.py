"""MAT files of level 5, which MATLAB writes for -v6 and -v7.

`scipy.io.loadmat` believes the sizes and type codes that a file declares, so a damaged file can
crash the process or take all memory. Here every part is a slice of bytes that really exist.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamtree.cases.errors import InputError
from beamtree.cases.importers.field import OPAQUE, stored_sparse
from beamtree.cases.importers.guards import check_members
from beamtree.cases.limits import check_inflation

HEADER_BYTES = 128
_NAME_WITHIN = 1024  # a variable's name lies within so many of its first bytes

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    _UTF8: "u1", 17: "u2", 18: "u4",
}  # fmt: skip
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 4, 5, 15
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


@dataclass(frozen=True)
class _Element:
    """A type code and the bytes that it describes."""

    kind: int
    body: memoryview
    order: str  # "<" or ">"

    def parts(self) -> Iterator["_Element"]:
        at = 0
        while at < len(self.body):
            kind, size = struct.unpack_from(self.order + "II", self.body, at)
            start, after = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if kind >> 16:  # up to four bytes are packed into the tag itself
                kind, size, start, after = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            if start + size > min(after, len(self.body)):
                raise _damaged("a value is cut short")
            yield _Element(kind, self.body[start : start + size], self.order)
            at = after

    def numbers(self) -> NDArray[Any]:
        if self.kind not in _NUMBER_TYPES:
            raise _damaged("numbers have an unknown type")
        return np.frombuffer(self.body, self.order + _NUMBER_TYPES[self.kind])


def variables(content: bytes) -> dict[str, object]:
    """A loader for each variable, by name."""
    order = "<" if content[126:128] == b"IM" else ">"
    file = _Element(_MATRIX, memoryview(content)[HEADER_BYTES:], order)
    return {_name(element): partial(_variable, element) for element in file.parts()}


def _name(element: _Element) -> str:
    if element.kind == _COMPRESSED:
        start = zlib.decompressobj().decompress(element.body[: 4 * _NAME_WITHIN], _NAME_WITHIN)
        element = _Element(_MATRIX, memoryview(start)[8:], element.order)
    _, _, name = _take(element.parts(), 3)
    return str(name.body, "latin-1")


def _variable(element: _Element) -> object:
    if element.kind != _COMPRESSED:
        return _value(element)
    tag = zlib.decompressobj().decompress(element.body[:_NAME_WITHIN], 8)
    size = 8 + struct.unpack(element.order + "II", tag)[1]
    check_inflation(len(element.body), size)
    stream = zlib.decompressobj()
    content = stream.decompress(element.body, size + 8)
    if not stream.eof:  # the checksum has been verified only at the end of the stream
        raise _damaged("a variable is not of the size it declares")
    return _value(_Element(_MATRIX, memoryview(content)[8:size], element.order))


def _value(element: _Element) -> object:
    if element.kind != _MATRIX:
        raise _damaged("a value has an unknown type")
    if not element.body:
        return np.zeros((0, 0))
    parts = element.parts()
    flag_part, shape_part, _ = _take(parts, 3)
    flags = int(flag_part.numbers()[0])
    matlab_class = flags & 0xFF
    if flags & _COMPLEX_FLAG or not _CELL <= matlab_class <= _LAST_NUMERIC:
        return OPAQUE
    shape = tuple(int(length) for length in shape_part.numbers()[:64])
    if len(shape) < 2 or min(shape) < 0:
        raise _damaged("a value has an impossible shape")
    if matlab_class == _CELL:
        return _array(_loaders(parts, math.prod(shape)), shape)
    if matlab_class == _STRUCT:
        return _structs(parts, shape, {})
    if matlab_class == _OBJECT:  # Octave saves a class object as its name and its properties
        (name,) = _take(parts, 1)
        return _structs(parts, shape, {"className": str(name.body, "latin-1")})
    if matlab_class == _SPARSE:
        return OPAQUE if flags & _LOGICAL_FLAG else _sparse(parts, shape)
    (content,) = _take(parts, 1)
    if matlab_class == _CHAR:
        return _text(content) if shape[0] <= 1 else _lines(_text(content), shape)
    return content.numbers().reshape(shape, order="F")


def _structs(parts: Iterator[_Element], shape: tuple[int, ...], common: dict[str, str]) -> object:
    width_part, name_part = _take(parts, 2)
    width, count = int(width_part.numbers()[0]), math.prod(shape)
    check_members(max(count, len(name_part.body) // width))
    names = [
        str(name_part.body[at : at + width], "latin-1").partition("\0")[0]
        for at in range(0, len(name_part.body), width)
    ]
    members = iter(_loaders(parts, count * len(names)))
    structs: list[object] = [common | {n: next(members) for n in names} for _ in range(count)]
    return structs[0] if count == 1 else _array(structs, shape)


def _sparse(parts: Iterator[_Element], shape: tuple[int, ...]) -> object:
    rows, starts, values = (part.numbers() for part in _take(parts, 3))
    if len(starts) != shape[1] + 1:
        raise _damaged("a sparse matrix has more or fewer columns than it declares")
    return stored_sparse(values, rows, starts, shape[0])


def _text(content: _Element) -> str:
    if content.kind == _UTF8:
        return str(content.body, "utf-8", "replace")
    return content.numbers().astype("<u2").tobytes().decode("utf-16-le", "replace")


def _lines(text: str, shape: tuple[int, ...]) -> object:
    """A char matrix, which is stored by columns, as a cell of its rows."""
    if not text or len(text) != math.prod(shape):
        return OPAQUE
    check_members(height := shape[0])
    return _array([text[row::height].rstrip(" \0") for row in range(height)], (height, 1))


def _loaders(parts: Iterator[_Element], count: int) -> list[object]:
    check_members(count)
    return [partial(_value, part) for part in _take(parts, count)]


def _array(members: list[object], shape: tuple[int, ...]) -> NDArray[np.object_]:
    return np.array(members, dtype=object).reshape(shape, order="F")


def _take(parts: Iterator[_Element], count: int) -> list[_Element]:
    taken = list(islice(parts, count))
    if len(taken) < count:
        raise _damaged("a value has fewer parts than it declares")
    return taken


def _damaged(cause: str) -> InputError:
    return InputError(f"it is damaged: {cause}")
