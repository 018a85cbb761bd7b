"""Beam angle optimisation by branch-and-bound.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module

from beamtree.launch import imports_begin as _imports_begin

_imports_begin()

TYPE_CHECKING = False  # importing it from typing would delay the line above
if TYPE_CHECKING:
    from beamtree.api import *  # noqa: F403


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("beamtree.version").VERSION
    if name == "figures":
        return import_module("beamtree.figures")
    # `from beamtree import launch` asks here first, perhaps while the API is half imported.
    if name == "__all__" or not (name[:1] == "_" or _is_module(name)):
        api = import_module("beamtree.api")
        if name == "__all__" or name in api.__all__:
            value = globals()[name] = getattr(api, name)
            return value
    raise AttributeError(f"module 'beamtree' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(import_module("beamtree.api").__all__)


def _is_module(name: str) -> bool:
    from importlib.util import find_spec

    return name.isidentifier() and find_spec(f"beamtree.{name}") is not None
