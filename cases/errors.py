"""The error for everything a user can get wrong."""


class InputError(ValueError):
    """Bad input. The message names the cause and is fit to show without a traceback."""
