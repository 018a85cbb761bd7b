"""The error for everything a user can get wrong."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_MOST_LISTED = 30


class InputError(ValueError):
    """Bad input. The message names the cause and is fit to show without a traceback."""


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put the place, such as a file or a key, before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def shown(value: object) -> str:
    """A user's value, quoted and short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    by_spelling = {option.casefold(): option for option in known}
    if nearest := difflib.get_close_matches(name.casefold(), by_spelling, n=1):
        hint = f"did you mean {shown(by_spelling[nearest[0]])}?"
    else:
        options = [shown(option) for option in by_spelling.values()]
        more = ", ..." if len(options) > _MOST_LISTED else ""
        hint = f"the choices are {', '.join(options[:_MOST_LISTED]) or 'none'}{more}"
    return InputError(f"unknown {kind} {shown(name)}; {hint}")
