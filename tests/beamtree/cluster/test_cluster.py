# ruff: noqa: F811
import json
import os
import signal
import socket
import sys
import threading
from dataclasses import replace
from importlib import import_module
from types import SimpleNamespace

import psutil
import pytest

from beamtree import InputError, Limits, NodeDone, Strategy, resume, solve, version
from beamtree.building.catalog import Catalog
from beamtree.cli import main
from beamtree.cluster import same_code
from beamtree.cluster.connection import connected
from beamtree.cluster.packing import PackedStrategy
from beamtree.running.interrupts import Interrupts
from beamtree.studies.on_cluster import cluster_runs
from tests.beamtree.cluster.eagerness import (
    eager,  # noqa: F401
    signing,
)
from tests.beamtree.running.whole_runs import LARGE_TREE, assert_whole
from tests.beamtree.tiny import FLAGS, best, one_worker, tiny
from tests.cluster import LOOPBACK, cluster  # noqa: F401

pytestmark = pytest.mark.slow


def test_the_test_cluster_listens_on_loopback_alone(cluster):
    ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [each for process in ours for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {LOOPBACK}


def test_only_a_client_of_our_own_is_closed(cluster):
    with connected(cluster.scheduler.address) as own, connected(cluster) as given:
        assert own.submit(abs, -1).result() == 1
    assert (own.status, given.status) == ("closed", "running")
    with pytest.raises(InputError, match="closed"), connected(own):
        pass


def test_an_unreachable_scheduler_is_named():
    pytest.importorskip("distributed")
    with socket.socket() as silent:
        silent.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"), connected(address, 0.3):
            pass


def test_missing_dask_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"beamtree\[dask\]"), connected(object()):
        pass


def from_a_module(_):
    return "module"


def test_plugins_reach_a_worker_that_lacks_their_files(cluster, tmp_path):
    def answers(packed):
        with packed.unpacked() as strategy:
            return [plugin(None) for plugin in Catalog(strategy).all("heuristics")]

    file = tmp_path / "mine.py"
    file.write_text("def mine(_):\n    return 'file'\n")
    heuristics = ["mine", from_a_module, lambda _: "lambda"]
    packed = PackedStrategy.of(Strategy(heuristics=heuristics, plugin_files=[file]))
    file.unlink()
    assert cluster.submit(answers, packed).result() == ["file", "module", "lambda"]


def test_a_plugin_that_cannot_travel_is_refused():
    pytest.importorskip("cloudpickle")
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        PackedStrategy.of(Strategy(heuristics=[lambda _: lock]))


@pytest.mark.parametrize(
    "rules, choices",
    [
        ({}, {"bounding": "ascent", "top": 3}),
        ({"neighbor": (3, 1), "neighbor_mode": "lazy"}, {"bounding": "lp"}),
        ({"sbrt": 10, "max_beams": 5, "keep_top": 8, "elimination_mode": "seed"}, {}),
    ],
)
def test_a_search_gives_the_one_worker_optima(cluster, eager, rules, choices, tmp_path):
    alone = solve(tiny(**rules), one_worker(**choices))
    strategy = Strategy(**choices, branching=signing(tmp_path / "pids"))
    result = solve(tiny(**rules), strategy, out=tmp_path / "run", client=cluster)
    assert_whole(result, tmp_path / "run", alone.objective)
    objectives = [plan.objective for plan in alone.plans]
    assert [plan.objective for plan in result.plans] == pytest.approx(objectives, rel=1e-4)
    assert result.restrictions == alone.restrictions
    assert len(list((tmp_path / "pids").iterdir())) > 1
    held = cluster.run(lambda dask_worker: list(dask_worker.plugins))
    assert not any(name.startswith("beamtree") for names in held.values() for name in names)


def test_limits_and_signals_leave_a_checkpoint_that_resumes_anywhere(cluster, eager, tmp_path):
    def interrupt(event):
        if isinstance(event, NodeDone) and event.id == 5:
            os.kill(os.getpid(), signal.SIGINT)

    plain, stopping = Strategy(**LARGE_TREE), Strategy(**LARGE_TREE, observers=[interrupt])
    first = solve(tiny(), plain, Limits(nodes=2), out=tmp_path, client=cluster)
    second = resume(tmp_path, strategy=stopping, client=cluster)
    third = resume(tmp_path, strategy=plain, nodes=5, client=cluster)
    assert (first.status, second.status) == (third.status, "interrupted")
    assert (first.nodes, third.nodes) == (2, second.nodes + 5)
    assert first.bound <= second.bound <= third.bound <= best()
    assert_whole(resume(tmp_path), tmp_path, best())


def test_a_plugin_file_fails_on_a_worker_with_its_traceback(cluster, eager, tmp_path, capfd):
    (tmp_path / "mine.py").write_text(
        "import os\nfrom beamtree import Branch\n"
        "def homesick(node):\n"
        f"    return Branch.on(node.free[0] // (os.getpid() == {os.getpid()}))\n"
    )
    plugin = ["--plugin", str(tmp_path / "mine.py"), "--branching", "homesick"]
    flags = ["--max-beams", "3", "--scheduler", cluster.scheduler.address, "--json"]
    assert main(["solve", *FLAGS, *flags, *plugin]) == 2
    error = json.loads(capfd.readouterr().out)["error"]
    assert all(part in error for part in ("ZeroDivisionError", 'mine.py", line 4', "node.free[0]"))


def test_a_worker_killed_in_a_job_loses_nothing(cluster, eager, tmp_path):
    coordinating, mark = os.getpid(), tmp_path / "killed"

    def fatal(node):
        if os.getpid() != coordinating and node.depth > 2 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    strategy = Strategy(**LARGE_TREE, heuristics=[fatal])
    result = solve(tiny(), strategy, out=tmp_path / "run", client=cluster)
    assert mark.exists()
    assert_whole(result, tmp_path / "run", best())


def test_a_worker_with_other_code_is_refused(cluster, eager, monkeypatch):
    def pretend(digest):
        import_module("beamtree.version").SOURCE_DIGEST = digest

    other = [min(cluster.nthreads())]
    cluster.run(pretend, "other", workers=other)
    try:
        with pytest.raises(InputError, match=f"{other[0]} runs another version"):
            solve(tiny(), client=cluster)
        cluster.run(pretend, "other")
        monkeypatch.setattr(same_code, "check_workers", lambda client: None)  # they join later
        result = solve(tiny(), Strategy(**LARGE_TREE), client=cluster)
        assert result.status == "error" and "another version" in result.error
    finally:
        cluster.run(pretend, version.SOURCE_DIGEST)


def test_a_worker_that_builds_another_model_is_refused(cluster, eager):
    def tamper(factor):
        module = import_module("beamtree.building.preparation")
        usual = import_module("beamtree.models.formulation.build").build_model

        def build(*arguments):
            model = usual(*arguments)
            return replace(model, cost=factor * model.cost)

        module.build_model = build

    cluster.run(tamper, 1.1)
    try:
        result = solve(tiny(), Strategy(**LARGE_TREE), client=cluster)
    finally:
        cluster.run(tamper, 1.0)
    assert result.status == "error" and "builds another model" in result.error


def test_a_worker_without_beamtree_is_named(cluster):
    def hide(is_hidden):
        from importlib import util

        util.usual = getattr(util, "usual", util.find_spec)
        util.find_spec = lambda name, *more: None if is_hidden else util.usual(name, *more)

    cluster.run(hide, True)
    try:
        with pytest.raises(InputError, match="has no beamtree"), connected(cluster):
            pass
    finally:
        cluster.run(hide, False)


def test_a_study_says_that_it_waits_for_a_worker(tmp_path, caplog):
    looks, interrupts = [], Interrupts()

    def nthreads():
        looks.append(None)
        if len(looks) == 3:
            interrupts(signal.SIGINT, None)
        return {}

    client = SimpleNamespace(nthreads=nthreads, status="closed")
    assert not list(cluster_runs(client, [object()], tmp_path, interrupts))
    own = [record.message for record in caplog.records if record.name == "beamtree"]  # not Dask's
    assert own == ["The cluster has no workers. The study waits for one to join."]
