import psutil
import pytest

from beamtree.bnb.memory import MemoryKeeper
from beamtree.bnb.resources import allowed_bytes, usable_cores
from tests.bnb.knapsack import Knapsack

GIB = 2**30


def test_the_warm_starts_of_distant_nodes_go_first():
    search, used, notes = Knapsack.random(0, 16).search(), [0.3 * GIB], []
    search.run(40)
    for node in search.state.open:
        node.warm = "warm"
    keeper = MemoryKeeper(search, GIB, notes.append, lambda: used[0])
    keeper.look()
    assert all(node.warm for node in search.state.open)
    used[0] = 0.6 * GIB
    keeper.look()
    kept = [node.bound for node in search.state.open if node.warm]
    assert max(kept) <= min(node.bound for node in search.state.open if not node.warm)
    keeper.look()  # memory has not grown since, so nothing more goes
    assert sum(bool(node.warm) for node in search.state.open) == len(kept)
    assert not notes


def test_diving_holds_the_tree_small_and_finds_the_optimum():
    knapsack, peaks, notes = Knapsack.random(3, 12), [], []
    for limit in GIB, 1:
        search, sizes = knapsack.search(), []
        keeper = MemoryKeeper(search, limit, notes.append, lambda: 1)
        end = search.run(None, [keeper, lambda s=search, z=sizes: z.append(len(s.state.open))])
        assert end.objective == pytest.approx(knapsack.objectives()[0])
        peaks.append(max(sizes))
    assert peaks[1] <= 12 < peaks[0]
    assert len(notes) == 1


@pytest.mark.parametrize(
    "line, file",
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_control_group_above_the_process_limits_it(line, file, tmp_path):
    assert allowed_bytes(tmp_path) == psutil.virtual_memory().total
    limit = tmp_path / "sys/fs/cgroup" / file
    texts = {"proc/self/cgroup": line, limit: "4096\n", limit.parent / "step" / limit.name: "max\n"}
    for path, text in texts.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert allowed_bytes(tmp_path) == 4096


@pytest.mark.parametrize(
    "line, texts, cores",
    [
        ("0::/job", {"job/cpu.max": "250000 100000"}, 3),
        ("0::/job", {"job/cpu.max": "max 100000", "cpu.max": "50000 100000"}, 1),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "200000"}, 2),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 64),
    ],
)
def test_a_quota_of_cpu_time_limits_the_cores(line, texts, cores, tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    texts = {**texts, "cpu,cpuacct/cpu.cfs_period_us": "100000"}
    files = {f"sys/fs/cgroup/{name}": text for name, text in texts.items()}
    for name, text in {**files, "proc/self/cgroup": line}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == cores
