"""Opening users' files, and writing files that are either whole or untouched."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from beamtree.cases.checks import whole
from beamtree.cases.errors import InputError, naming

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once the block has ended well. Makes missing folders."""
    target = Path(os.path.realpath(path))  # through a link, not over it
    temporary = target.parent / f".{secrets.token_hex(8)}.partial"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot be written: it is not a regular file")
        target.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def reading(path: PathLike) -> Iterator[BinaryIO]:
    """A user's file, open for binary reading. Every InputError in the block names it."""
    source = Path(path)
    with naming(path):
        try:
            if not source.is_file():
                raise InputError("it is not a regular file" if source.exists() else "no such file")
            with source.open("rb") as file:
                yield file
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from error
        except MemoryError:
            raise InputError("there is not enough memory to read it") from None


def check_format(version: object, newest: int) -> None:
    """Refuse a stored format that is newer than this program."""
    if (number := whole(version, "format")) > newest:
        raise InputError(
            f"it has format {number}, newer than this beamtree reads ({newest}); upgrade beamtree"
        )


def from_folder(path: PathLike, folder: PathLike) -> str:
    """The path relative to the folder; or as it is, if it is on another Windows drive."""
    try:
        return os.path.relpath(path, folder)
    except ValueError:
        return os.fspath(path)
