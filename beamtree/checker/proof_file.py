"""The records of proof.jsonl.gz, and the two ways in which a proof can be refused."""

import base64
import gzip
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from cases.arrays import Floats, Ints
from cases.errors import InputError

FORMAT = 1
PROOF_FILE = "proof.jsonl.gz"
ARRAY_TYPES = {"i4": "<i4", "f4": "<f4", "f8": "<f8"}

Json = dict[str, Any]

_LONGEST_LINE = 1 << 28
_MALFORMED = LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError


class Unproved(Exception):  # noqa: N818
    """A step or a claim does not follow."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Unproved(otherwise)


@contextmanager
def well_formed(path: Path) -> Iterator[None]:
    """Data of the wrong shape in the block is damage to this file."""
    try:
        yield
    except InputError:
        raise
    except (*_MALFORMED, OSError, EOFError, zlib.error) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path}: it is damaged: {cause:.200}") from None


def records(path: Path) -> Iterator[tuple[int, Json]]:
    """Each line's number and object."""
    with gzip.open(path) as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):
            yield number, json.loads(line)


def numbers(given: str | list[float]) -> Floats:
    """From a list, or from text such as "f4:" and then the bytes in base 64."""
    if isinstance(given, str):
        kind, _, text = given.partition(":")
        values = np.frombuffer(base64.b64decode(text), ARRAY_TYPES[kind]).astype(float)
    else:
        values = np.array(given, float)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("an array is not a list of finite numbers")
    return values


def indices(given: str | list[float], count: int) -> Ints:
    values = numbers(given)
    if np.any((values < 0) | (values >= count) | (values % 1 != 0)):
        raise ValueError(f"an index is not one of 0 to {count - 1}")
    return values.astype(np.intp)


def vector(given: Json, count: int) -> Floats:
    """In full, from its entries `at` some indices. No index may come twice."""
    at, values = indices(given["at"], count), np.zeros(count)
    if len(set(at.tolist())) != len(at):
        raise ValueError("an index comes twice")
    values[at] = numbers(given["values"]).reshape(at.shape)
    return values


def matrix(given: Json, width: int) -> sparse.csr_array:
    """From rows whose entries follow one another, with the `lengths` of the rows."""
    at, lengths = indices(given["at"], width), indices(given["lengths"], width + 1)
    if lengths.sum() != len(at):
        raise ValueError("the lengths of a matrix's rows do not add up")
    where = np.repeat(np.arange(len(lengths)), lengths), at
    return sparse.csr_array((numbers(given["values"]), where), shape=(len(lengths), width))
