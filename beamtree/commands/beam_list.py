"""A list of beams as it is typed on the command line."""

import re

from beamtree.cases.errors import InputError, shown
from beamtree.cases.limits import MAX_BEAMS


def beam_list(text: str, flag: str) -> list[int]:
    """The numbers, from 1 and in order, in text such as `1,4,10-20`."""
    numbers: set[int] = set()
    for part in text.replace(",", " ").split() or [text]:
        match = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= MAX_BEAMS:
            raise InputError(f"{flag} takes numbers from 1, as in 1,4,10-20, not {shown(part)}")
        numbers.update(range(first, last + 1))
    return sorted(numbers)
