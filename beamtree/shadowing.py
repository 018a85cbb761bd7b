"""beamtree's packages have short names, so a user's own cuts.py or models.py can hide one."""

import sys
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("bnb", "cases", "cuts", "models")
OUR_PACKAGES = ("beamtree", *_PACKAGES)
_HOME = Path(__file__).parent.parent


def settle_shadowing(is_command_line: bool) -> None:
    """The command line steps round a file that is in the way. A user's program is told of it."""
    for name in _PACKAGES:
        if not (place := _in_the_way(name)):
            continue
        if not is_command_line:
            raise ImportError(
                f"{place} hides the package {name!r}, which beamtree needs: rename it", name=name
            )
        sys.path.insert(0, str(_HOME))


def _in_the_way(name: str) -> Path | None:
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    else:
        origin = getattr(find_spec(name), "origin", None)
    if origin is None or Path(origin).resolve() == (_HOME / name / "__init__.py").resolve():
        return None
    return Path(origin).parent if Path(origin).stem == "__init__" else Path(origin)
