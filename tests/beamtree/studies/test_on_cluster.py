"""On a real cluster, in separate processes."""

import os
import shutil
import time

import pytest

from beamtree import load_result, load_study, read_trace
from beamtree.cli import main
from tests.beamtree.studies.files import column, spread, study_of, write_study
from tests.beamtree.tiny import best
from tests.cluster import cluster  # noqa: F401

pytestmark = pytest.mark.slow

GRID = 'plugin_files = "own.py"\nobservers = "own"\nneighbor = ["none", [2, 1]]\nseed = [0, 1, 2]'
OPTIMA = [best, lambda: best(spread)] * 3


def write_observer(folder, body):
    """`body` runs at each node, with `here` for the test's folder."""
    (folder / "own.py").write_text(
        "import os, pathlib, signal, time\n"
        f"here = pathlib.Path({str(folder)!r})\n"
        "def own(event):\n"
        "    if type(event).__name__ == 'NodeDone':\n"
        + "".join(f"        {line}\n" for line in body)
    )


def assert_optimal(study):
    found = [load_result(folder).objective for folder in study.folders]
    assert found == pytest.approx([optimum() for optimum in OPTIMA], rel=2e-4)


def test_workers_need_none_of_the_study_s_files(cluster, tmp_path, monkeypatch):  # noqa: F811
    write_observer(
        tmp_path,
        ["assert not __file__.startswith(str(here))", "(here / f'{os.getpid()}.pid').touch()"],
    )
    sent, scatter = [], cluster.scatter

    def counting(data, workers, **how):
        sent.extend(workers)
        (tmp_path / "tiny.npz").unlink(missing_ok=True)
        return scatter(data, workers=workers, **how)

    write_study(tmp_path, GRID)
    shutil.copy(tmp_path / "tiny.npz", tmp_path / "copy.npz")
    monkeypatch.setattr(cluster, "scatter", counting)
    study = study_of(tmp_path, GRID, client=cluster)
    shutil.copy(tmp_path / "copy.npz", tmp_path / "tiny.npz")
    assert sorted(sent) == sorted(cluster.nthreads())
    assert len(list(tmp_path.glob("*.pid"))) == 2
    assert_optimal(study)
    result = load_result(study.folders[0])
    assert result.strategy.plugin_files == (tmp_path / "own.py",)
    assert result.strategy.observers == ("own",)
    read_trace(study.folders[0])


def test_ctrl_c_frees_the_workers(cluster, tmp_path):  # noqa: F811
    write_observer(
        tmp_path,
        [
            "if not (here / 'once').exists():",
            f"    (here / 'once').touch(), os.kill({os.getpid()}, signal.SIGINT)",
            "with (here / 'nodes').open('a') as file: file.write('.')",
            "time.sleep(0.5)",
        ],
    )
    study = study_of(tmp_path, 'plugin_files = "own.py"\nobservers = "own"', client=cluster)
    assert column(study, "status") == ["not run, baseline"]
    while any(cluster.run(lambda dask_worker: len(dask_worker.active_keys)).values()):
        time.sleep(0.05)
    assert len((tmp_path / "nodes").read_text()) < 20  # the whole search has over 50


def test_a_killed_worker_loses_nothing(cluster, tmp_path):  # noqa: F811
    write_observer(
        tmp_path,
        [
            "if any(here.glob('out/runs/*/outcome.json')) and not (here / 'killed').exists():",
            "    (here / 'killed').touch(), os.kill(os.getpid(), signal.SIGKILL)",
        ],
    )
    flags = ["--out", str(tmp_path / "out"), "--scheduler", cluster.scheduler.address]
    assert main(["study", str(write_study(tmp_path, GRID)), *flags]) == 0
    assert (tmp_path / "killed").exists()
    assert_optimal(load_study(tmp_path / "out"))
