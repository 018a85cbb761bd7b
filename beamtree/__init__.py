"""Beam angle optimisation by branch-and-bound.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from beamtree.api import *  # noqa: F403


def __getattr__(name: str) -> object:
    if name == "__all__" or name[0] != "_":
        api = import_module("beamtree.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'beamtree' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(import_module("beamtree.api").__all__)
