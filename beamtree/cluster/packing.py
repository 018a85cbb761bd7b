"""Takes a strategy, with the user's plug-ins, to workers that share no file system."""

import inspect
import pickle
import site
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Self

from beamtree.cases.errors import InputError
from beamtree.cases.files import reading
from beamtree.strategy import PLUGIN_LISTS, Strategy


@dataclass(frozen=True)
class PackedStrategy:
    """Plain bytes. They pass between a run and its own workers, and are never stored."""

    pickled: bytes
    files: tuple[tuple[str, bytes], ...]  # each plug-in file's name and content

    @classmethod
    def of(cls, strategy: Strategy) -> Self:
        files = []
        for path in dict.fromkeys(strategy.plugin_files):
            with reading(path) as file:
                files.append((Path(path).name, file.read()))
        return cls(_pickled(replace(strategy, plugin_files=())), tuple(files))

    @contextmanager
    def unpacked(self) -> Iterator[Strategy]:
        """On a worker: the strategy, with copies of its files that last for the block."""
        with TemporaryDirectory(prefix="beamtree-") as folder:
            paths = [Path(folder, str(k), name) for k, (name, _) in enumerate(self.files)]
            for path, (_, content) in zip(paths, self.files, strict=True):
                path.parent.mkdir()
                path.write_bytes(content)
            yield replace(pickle.loads(self.pickled), plugin_files=paths)


def _pickled(strategy: Strategy) -> bytes:
    """A plug-in from a module that is not installed travels as code, not as a name."""
    import cloudpickle

    plugins: list[object] = [strategy.branching, strategy.selection]
    plugins += [plugin for kind in PLUGIN_LISTS for plugin in getattr(strategy, kind)]
    homes = {inspect.getmodule(getattr(plugin, "func", plugin)) for plugin in plugins}
    with ExitStack() as stack:
        for module in filter(_is_users_own, filter(None, homes)):
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return bytes(cloudpickle.dumps(strategy))
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"a plug-in cannot be sent to the workers ({error}): put it in a plug-in file"
            ) from None


def _is_users_own(module: ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    if package in ("beamtree", *sys.stdlib_module_names):
        return False
    path = Path(getattr(module, "__file__", None) or "")
    return not any(map(path.is_relative_to, [*site.getsitepackages(), site.getusersitepackages()]))
