"""The cache of compiled kernels is never stale, and never stops a run."""

import errno
import importlib
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from shutil import ignore_patterns

import pytest
from numba.core import event

from beamtree import solve
from beamtree.bnb.limits import Clock
from beamtree.cli import main
from beamtree.models import kernels
from beamtree.models.numeric import jit
from beamtree.running import start_up
from tests.beamtree.tiny import FLAGS, one_worker, tiny

SOURCES = {
    "toy_data": """
from typing import NamedTuple
import numpy as np

SCALE = np.float32(2)

class Pair(NamedTuple):
    first: float
    second: float

class Box(NamedTuple):
    pair: Pair
""",
    "toy_inner": """
from beamtree.models.numeric.jit import inner_kernel

@inner_kernel
def shifted(x):
    return x + 1
""",
    "toy_outer": """
from beamtree.models.numeric.jit import kernel
from toy_data import SCALE, Box
from toy_inner import shifted

@kernel
def value(box: Box) -> float:
    return SCALE * shifted(box.pair.first)

@kernel
def twice(box: Box) -> float:
    return 2 * value(box)
""",
}


class Install:
    """Three small modules, and two folders for their kernels, as an install and a home have."""

    def __init__(self, root, monkeypatch):
        self.root, self.folders, self._patch = root, (root / "install", root / "home"), monkeypatch
        for name, text in SOURCES.items():
            (root / f"{name}.py").write_text(text)

    def start(self):
        """As a new process would."""
        self._patch.setattr(jit, "_KERNELS", [])
        self._patch.setattr(jit, "_folders", lambda: self.folders)
        for name in "_indexes", "_source_hash", "_machine":
            self._patch.setattr(jit, name, cache(getattr(jit, name).__wrapped__))
        for name in SOURCES:
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        self.data, _, self.outer = map(importlib.import_module, SOURCES)
        return self

    def call(self, name="value"):
        """The answer, and whether it came from the cache."""
        kernel = getattr(self.outer, name)
        answer = kernel(self.data.Box(self.data.Pair(first=3.0, second=5.0)))
        return answer, not kernel.stats.cache_misses

    def edit(self, name, old, new):
        (self.root / f"{name}.py").write_text(SOURCES[name].replace(old, new))

    def refuse_writes(self, number, *folders):
        def write(path, content):
            if path.parent in folders:
                raise OSError(number, "refused")
            path.write_bytes(content)

        self._patch.setattr(jit, "_write", write)


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield Install(tmp_path, monkeypatch)
    for name in SOURCES:
        sys.modules.pop(name, None)


@pytest.mark.slow
def test_a_kept_kernel_is_loaded_and_can_be_compiled_into_another(install):
    assert install.start().call() == (8, False)
    assert install.start().call() == (8, True)
    assert not kernels.is_compiled()
    assert install.call("twice") == (16, False)
    install.start()
    assert kernels.is_compiled()
    assert install.call("twice") == (16, True)


@pytest.mark.parametrize(
    ("module", "old", "new", "answer"),
    [
        ("toy_inner", "x + 1", "x + 2", 10),
        ("toy_data", "float32(2)", "float32(3)", 12),
        ("toy_data", "first: float\n    second: float", "second: float\n    first: float", 8),
    ],
)
def test_a_change_in_another_file_compiles_again(install, module, old, new, answer):
    install.start().call()
    install.edit(module, old, new)
    assert install.start().call() == (answer, False)
    assert len(list(install.folders[0].iterdir())) == 2  # the old files are gone


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(install, suffix):
    install.start().call()
    (path,) = install.folders[0].glob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:-9] if suffix == "nbc" else b"")
    assert install.start().call() == (8, False)
    assert install.start().call() == (8, True)


def test_a_read_only_install_is_read_and_what_it_lacks_goes_home(install):
    install.start().call()
    install.refuse_writes(errno.EROFS, install.folders[0])
    assert install.start().call() == (8, True)
    (code,) = install.folders[0].glob("*.nbc")
    code.write_bytes(b"")
    assert install.start().call() == (8, False)
    assert install.start().call() == (8, True)
    assert jit.cache_trouble() is None


def test_another_processor_s_kernels_do_not_count(install, monkeypatch):
    install.start().call("twice")
    monkeypatch.setattr(jit.numba.config, "CPU_NAME", "another")
    install.start()
    assert not kernels.is_compiled()


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_with_nowhere_to_write_it_compiles_and_names_the_remedy(install, number):
    install.refuse_writes(number, *install.folders)
    assert install.start().call() == (8, False)
    assert "NUMBA_CACHE_DIR" in jit.cache_trouble()


def test_the_log_tells_of_trouble_with_the_cache(monkeypatch, capsys):
    monkeypatch.setattr(start_up, "cache_trouble", lambda: "No room for kernels.")
    solve(tiny(), one_worker(), log=True)
    assert "No room for kernels." in capsys.readouterr().out


def test_the_chosen_folder_is_the_only_one(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "chosen")
    assert jit._folders.__wrapped__() == (Path("chosen", "beamtree"),)


def test_annotations_give_the_signature_of_the_first_call(install):
    install.start()
    kernels.load_kernels()
    assert kernels.is_compiled()
    install.start()
    assert install.call() == (8, True) and install.call("twice") == (16, True)


def test_the_clock_stands_while_an_unforeseen_kernel_compiles(install):
    clock, seen = Clock(), []

    class Watch(event.Listener):
        def on_start(self, _):
            seen.append(clock.elapsed)

        on_end = on_start

    install.start()
    with kernels.compiling_off(clock), event.install_listener("numba:run_pass", Watch()):
        assert install.call() == (8, False)
    assert len(seen) > 10 and len(set(seen)) == 1
    assert clock.elapsed > seen[0]


@pytest.mark.slow
def test_other_processes_compile_what_the_cache_lacks(tmp_path):
    """With all but two small modules in the cache, the process that asks compiles nothing."""
    shutil.copytree(jit.writable_folder(), tmp_path / "beamtree", ignore=ignore_patterns("*.pyc"))
    for path in [*tmp_path.rglob("*.row_choice.*"), *tmp_path.rglob("*.lane_rows.*")]:
        path.unlink()
    program = (
        "from beamtree.models import kernels\n"
        "kernels.usable_cores = lambda: 2\n"
        "assert not kernels.is_compiled()\n"
        "kernels.load_kernels()\n"
        "own = kernels.jit.variants(kernels.USUAL)\n"
        "assert not any(v.dispatcher.stats.cache_misses for v in own)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


def test_a_switched_off_compiler_is_named(monkeypatch, capsys):
    monkeypatch.setattr(jit.numba.config, "DISABLE_JIT", True)
    assert main(["solve", *FLAGS, "--max-beams", "3"]) == 2
    assert "NUMBA_DISABLE_JIT" in capsys.readouterr().err
