"""Telling a patient's files from others, without the libraries that read them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

TG119 = "tg119"
_PREAMBLE = 128  # bytes before the mark of a DICOM file


def patient_kind(path: Path) -> Literal["DICOM", "OpenKBP", "TG-119"] | None:
    if not path.exists():
        return "TG-119" if str(path).lower().replace("-", "") == TG119 else None
    if (path / "ct.csv").exists() or (path / "voxel_dimensions.csv").exists():
        return "OpenKBP"
    return "DICOM" if any(dicom_files(path)) else None


def dicom_files(path: Path) -> Iterator[Path]:
    """Those in a folder and below it, by their mark or their ending. Hidden files do not count."""
    for file in sorted(path.rglob("[!.]*")) if path.is_dir() else [path]:
        if file.is_file() and (file.suffix.lower() == ".dcm" or _has_mark(file)):
            yield file


def _has_mark(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_PREAMBLE + 4)[_PREAMBLE:] == b"DICM"
