import socket
import sys
import threading

import psutil
import pytest

from beamtree import InputError, Strategy
from beamtree.catalog import Catalog
from beamtree.cluster.connection import connected
from beamtree.cluster.packing import PackedStrategy
from tests.cluster import LOOPBACK, cluster  # noqa: F401


def test_the_test_cluster_listens_on_loopback_alone(cluster):  # noqa: F811
    ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [each for process in ours for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {LOOPBACK}


def test_only_a_client_of_our_own_is_closed(cluster):  # noqa: F811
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


def test_plugins_reach_a_worker_that_lacks_their_files(cluster, tmp_path):  # noqa: F811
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
