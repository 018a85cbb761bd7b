"""TOML files as people save them, and the values in them as people type them."""

import codecs
import os
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from itertools import accumulate
from pathlib import Path, PureWindowsPath
from typing import Any

from beamtree.cases.checks import real, whole
from beamtree.cases.errors import InputError, shown, unknown
from beamtree.cases.files import PathLike, reading
from beamtree.cases.limits import MAX_NESTING, MAX_TEXT_BYTES, check_size

GRAY = {"gy": 1.0, "cgy": 100.0}  # units, by how many of them make one
PERCENT = {"%": 1.0}
DEGREES = {"°": 1.0, "deg": 1.0, "degrees": 1.0}

_GUESS = "cp1252"  # for a file that is not Unicode
_MARKS = {  # UTF-32 first, because its little-endian mark starts with that of UTF-16
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# Closing quotes are optional so that a damaged file is still scanned in one pass.
_STRING_OR_COMMENT = re.compile(
    r"""  "{3} (?:[^\\]|\\[\s\S]?)*? (?:"{3,5}|\Z)  |  '{3} [\s\S]*? (?:'{3,5}|\Z)
       |  (?P<basic> " (?:[^"\\\n]|\\.)* "? )  |  ' [^'\n]* '?  |  \# .*  """,
    re.VERBOSE,
)
_BACKSLASH = re.compile(r'(\\(?:[btnfr"\\]|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}))|\\')
# In "cases\tg119.npz" TOML sees a tab, which no real path has.
_PATH_SEPARATORS = str.maketrans(
    {"\\": "/", "\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r"}
)
_QUANTITY = re.compile(r"([+-]?(?:inf|(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)) ?(.*)")


def read_toml(path: PathLike) -> dict[str, Any]:
    """A TOML file in UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    with reading(path) as file:
        check_size("bytes in a text file", os.fstat(file.fileno()).st_size, MAX_TEXT_BYTES)
        text = re.sub(r"\r+\n|\r", "\n", _decode(file.read())[0]).lstrip("\ufeff")
        text = text.replace("\u00a0", " ")  # pasted from a page; names match either way
        _check_nesting(text)
        try:
            return tomllib.loads(_STRING_OR_COMMENT.sub(_keep_backslashes, text))
        except ValueError as error:
            raise InputError(f"it is not valid TOML: {error}{_quote_line(text, error)}") from None


def encoding_is_guessed(path: PathLike) -> bool:
    """Whether `read_toml` may have got letters beyond ASCII wrong: legacy encodings look alike."""
    with reading(path) as file:
        return _decode(file.read())[1] == _GUESS


def as_table(value: object, what: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A table, with none but the given keys."""
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a table, {{ key = value, ... }}, not {shown(value)}")
    for key in value:
        if keys is not None and key not in keys:
            raise unknown("key", str(key), keys)
    return value


def as_list(value: object, what: str) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{what} must be a list, [...], not {shown(value)}")
    return list(value)


def as_number(value: object, what: str, units: Mapping[str, float] | None = None) -> float:
    """A number, perhaps typed in quotes and with one of `units`, as in "50 Gy"."""
    if isinstance(value, str):
        if "," in value:
            raise InputError(f"{what} {shown(value)} is ambiguous: use a decimal point, no comma")
        divisors = {"": 1.0, **(units or {})}
        match = _QUANTITY.fullmatch(plain(value))
        if not match or match[2] not in divisors:
            raise InputError(f"{what} must be a number, not {shown(value)}")
        return float(match[1]) / divisors[match[2]]
    return real(value, what, lowest=float("-inf"), finite=False)


def as_integer(value: object, what: str, lowest: int = 1) -> int:
    """A whole number, perhaps typed in quotes."""
    return whole(as_number(value, what) if isinstance(value, str) else value, what, lowest=lowest)


def as_boolean(value: object, what: str) -> bool:
    if isinstance(value, str) and plain(value) in ("true", "false"):
        return plain(value) == "true"
    if not isinstance(value, bool):
        raise InputError(f"{what} must be true or false, not {shown(value)}")
    return value


def as_name(value: object, what: str, names: Collection[str]) -> str:
    """The one of `names` that is meant, whatever the letter case and the stray spaces."""
    if not isinstance(value, str):
        raise InputError(f"{what} must be a word in quotes, not {shown(value)}")
    if value in names:
        return value
    matches = [name for name in names if plain(name) == plain(value)]
    if len(matches) > 1:
        options = " or ".join(map(shown, matches))
        raise InputError(f"{what} {shown(value)} is ambiguous: it may be {options}")
    if not matches:
        raise unknown(what, value, names)
    return matches[0]


def as_path(value: object, what: str, folder: Path) -> Path:
    """A path with either kind of slash, relative to `folder` unless it is absolute."""
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"{what} must be a path in quotes, not {shown(value)}")
    text = value.strip(" ").translate(_PATH_SEPARATORS)
    if PureWindowsPath(text).is_absolute() and not Path(text).is_absolute():
        raise InputError(
            f"{what} {shown(text)} is on a Windows drive; give a path relative to this file"
        )
    return folder / os.path.expanduser(text)  # noqa: PTH111 (Path's raises for an unknown user)


def plain(text: str) -> str:
    """Without what may differ in two spellings of one name: case, spacing and width."""
    visible = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return " ".join("".join(visible).casefold().split())


def _decode(data: bytes) -> tuple[str, str]:
    """The text and its encoding."""
    encodings = [encoding for encoding, marks in _MARKS.items() if data.startswith(marks)][:1]
    if not encodings and 0 in data[:2]:  # UTF-16 without a mark
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings or ["utf-8", _GUESS]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text, encoding
    raise InputError("it is not a text file; a TOML file in UTF-8 is expected")


def _check_nesting(text: str) -> None:
    """The parser recurses on brackets, and takes quadratic memory for a dotted key."""
    bare = _STRING_OR_COMMENT.sub("", text)
    depths = accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = max(part.count(".") for part in re.split(r"[=,\n]", bare))
    check_size("levels of nesting", max(dots, max(depths, default=0)), MAX_NESTING)


def _keep_backslashes(token: re.Match[str]) -> str:
    """Take a backslash that starts no TOML escape as typed: it is part of a Windows path."""
    if token["basic"] is None:
        return token[0]
    return _BACKSLASH.sub(lambda backslash: backslash[1] or "\\\\", token[0])


def _quote_line(text: str, error: ValueError) -> str:
    match = re.search(r"\(at line (\d+), column \d+\)$", str(error))
    line = text.split("\n")[int(match[1]) - 1 if match else -1].strip()
    hint = "; use straight quotes" if re.search("[“”„‘’]", line) else ""
    return f": {shown(line)}{hint}" if line else ""
