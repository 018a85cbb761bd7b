"""Loads a user's file of plug-ins."""

import hashlib
import inspect
import sys
import traceback
from functools import partial
from pathlib import Path
from types import ModuleType

from beamtree.bnb.rows import Cut
from beamtree.cases.errors import InputError
from beamtree.cases.files import PathLike, reading


def load_plugins(path: PathLike) -> dict[str, object]:
    """Run the file, and give the functions, classes and cuts that it defines, by name."""
    with reading(path) as file:
        source = file.read()
    place = str(Path(path).resolve())
    # A private name, so that a file called cuts.py hides nothing.
    digest = hashlib.sha256(place.encode(errors="replace")).hexdigest()[:12]
    module = ModuleType(f"_beamtree_plugin_{digest}")
    module.__file__ = place
    sys.modules[module.__name__] = module  # dataclasses look for it there
    try:
        exec(compile(source, place, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        own = error.__traceback__ and error.__traceback__.tb_next
        text = "".join(traceback.format_exception(type(error), error, own)).rstrip()
        raise InputError(f"{path}: the plug-in file could not be loaded:\n{text}") from None
    return {
        name: value
        for name, value in vars(module).items()
        if not name.startswith("_") and _is_plugin(value, module.__name__)
    }


def _is_plugin(value: object, module: str) -> bool:
    """What the file merely imports is not one."""
    if inspect.isclass(value):
        return value.__module__ == module and any("__call__" in vars(c) for c in value.__mro__)
    if isinstance(value, Cut | partial):
        return True
    home = str(getattr(value, "__module__", ""))
    is_our_object = not inspect.isroutine(value) and home.partition(".")[0] == "beamtree"
    return callable(value) and (home == module or is_our_object)
