"""Limits on sizes, far above real use. Readers check them before they take memory."""

from beamtree.cases.errors import InputError

MAX_ROWS = 1_000_000_000
MAX_COLUMNS = 20_000_000
MAX_ENTRIES = 2_000_000_000  # below 2³¹, so a dose matrix always has 32-bit indices
MAX_BEAMS = 10_000
MAX_STRUCTURES = 10_000
MAX_TEXT_BYTES = 4 * 2**20
MAX_WEIGHT = 1e20  # squared doses times much more would overflow the solver's float32
MAX_NESTING = 32
MAX_INFLATED_BYTES = 32 * 2**30
MAX_INFLATION = 100  # real dose matrices inflate about 3 times
FREE_INFLATED_BYTES = 128 * 2**20  # below this, any ratio is harmless


def check_size(what: str, size: int, limit: int) -> None:
    """Refuse more than `limit` of `what`, a plural such as "rows"."""
    if size > limit:
        raise InputError(f"too many {what}: {size:,}, and the limit is {limit:,}")


def check_matrix_size(rows: int, columns: int, entries: int) -> None:
    """Refuse a dose matrix by its declared size."""
    check_size("rows in the dose matrix", rows, MAX_ROWS)
    check_size("columns in the dose matrix", columns, MAX_COLUMNS)
    check_size("entries in the dose matrix", entries, MAX_ENTRIES)


def check_inflation(stored: int, inflated: int) -> None:
    """Refuse compressed data that would unpack from `stored` bytes to far more."""
    limit = min(MAX_INFLATED_BYTES, max(FREE_INFLATED_BYTES, MAX_INFLATION * stored))
    check_size(f"bytes unpacked from {stored:,}", inflated, limit)
