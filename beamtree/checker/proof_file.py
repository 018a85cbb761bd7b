"""The records of proof.jsonl.gz, and the two ways in which a proof can be refused."""

import base64
import gzip
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from beamtree.cases.arrays import Floats, Ints
from beamtree.cases.errors import InputError, naming
from beamtree.cases.files import check_format

FORMAT = 2  # 1 is the same, but for branches that split a group
PROOF_FILE = "proof.jsonl.gz"
ARRAY_TYPES = {"i4": "<i4", "f4": "<f4", "f8": "<f8"}

Json = dict[str, Any]

_LARGEST = 1e100  # so that sums of products do not overflow, nor magnify an underflow by much
_LONGEST_LINE = 1 << 28
_MALFORMED = LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError


class Row(NamedTuple):
    """A cut, or a branch's row: lower ≤ y·(the beams) + values·x[columns] ≤ upper."""

    y: Floats
    columns: Ints
    values: Floats
    lower: float
    upper: float
    is_rule: bool  # a heuristic cut, which plans must keep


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
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path}: it is damaged: {cause:.200}") from None


class Proof:
    """All but the tree. Reading it reads the whole file, so damage shows before any verdict."""

    def __init__(self, path: Path, beams: int) -> None:
        self.path, self.restart = path, 0  # the tree's records before that line are void
        self.rows: dict[str, Row] = {}
        self.cuts: dict[str, str] = {}  # the rows that hold everywhere, with their sources
        record: Json = {"type": ""}
        for line, record in self.records():
            if line == 1:
                self.header = record
                with naming(path):
                    check_format(record["format"], FORMAT)
                self.ceiling = number(record["ceiling"], np.inf)
            elif record["type"] == "row" and record["name"] not in self.rows:
                self.rows[record["name"]] = _row(record, beams)
            elif record["type"] == "cut":
                self.cuts.setdefault(record["row"], str(record["source"]))
            elif record["type"] == "restart":
                self.restart = line
        if record["type"] != "end":
            raise ValueError("its end is missing")
        self.lines, self.end = line, record

    def records(self) -> Iterator[tuple[int, Json]]:
        """Each line's number and object."""
        with gzip.open(self.path) as file:
            for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):
                yield number, json.loads(line)


def number(given: float | str, largest: float = _LARGEST) -> float:
    """An infinite one is written as "inf" or "-inf"."""
    if not abs(value := float(given)) <= largest:
        raise ValueError(f"{given!r:.30} is no number up to {largest:g}")
    return value


def numbers(given: str | list[float]) -> Floats:
    """From a list, or from text such as "f4:" and then the bytes in base 64."""
    if isinstance(given, str):
        kind, _, text = given.partition(":")
        values = np.frombuffer(base64.b64decode(text), ARRAY_TYPES[kind]).astype(float)
    else:
        values = np.array(given, float)
    if values.ndim != 1 or not np.all(np.abs(values) <= _LARGEST):
        raise ValueError(f"an array is no list of numbers up to {_LARGEST:g}")
    return values


def indices(given: str | list[float], count: int) -> Ints:
    values = numbers(given)
    if np.any((values < 0) | (values >= count) | (values % 1 != 0)):
        raise ValueError(f"an index is not one of 0 to {count - 1}")
    return values.astype(np.intp)


def _row(record: Json, beams: int) -> Row:
    y, x = np.zeros(beams), record.get("x", {"at": [], "values": []})
    at, values = _entries(record["y"], beams)
    y[at] = values
    lower, upper = record.get("lower", -np.inf), record.get("upper", np.inf)
    limits = number(lower, np.inf), number(upper, np.inf)
    return Row(y, *_entries(x, 2**31), *limits, bool(record.get("rule")))


def _entries(given: Json, count: int) -> tuple[Ints, Floats]:
    at, values = indices(given["at"], count), numbers(given["values"])
    if not len(np.unique(at)) == len(at) == len(values):
        raise ValueError("a row needs one value for each of its beams and columns")
    return at, values


def matrix(given: Json, width: int) -> sparse.csr_array:
    """From rows whose entries follow one another, with the `lengths` of the rows."""
    at, lengths = indices(given["at"], width), indices(given["lengths"], width + 1)
    if lengths.sum() != len(at):
        raise ValueError("the lengths of a matrix's rows do not add up")
    where = np.repeat(np.arange(len(lengths)), lengths), at
    return sparse.csr_array((numbers(given["values"]), where), shape=(len(lengths), width))
