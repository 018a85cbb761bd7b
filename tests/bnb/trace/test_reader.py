import errno
import json
import re

import numpy as np
import pytest

from beamtree.bnb.events import CutAdded, Fate, NodeDone, Phase, Progress
from beamtree.bnb.limits import Status
from beamtree.bnb.trace import writer as writer_module
from beamtree.bnb.trace.reader import read_trace
from beamtree.bnb.trace.records import Header, TraceError
from beamtree.bnb.trace.writer import TraceWriter
from tests.bnb.knapsack import Knapsack
from tests.bnb.trace.runs import SEARCHES, apart, header_of, on_a_sum, traced

KNAPSACK = Knapsack.random(1, size=7)


def shape(trace):
    return {n.id: (n.parent, n.fate, n.bound, n.fixings) for n in trace.nodes.values()}


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    traced(folder, KNAPSACK)
    return (folder / "trace.jsonl").read_bytes().splitlines(keepends=True)


@pytest.mark.parametrize("name", SEARCHES)
def test_counts_equal_the_statistics(tmp_path, name):
    trace, search = traced(tmp_path, KNAPSACK, **SEARCHES[name])
    statistics = search.state.statistics
    assert trace.by_fate == statistics.by_fate
    assert len(trace.nodes) == statistics.nodes + len(search.state.open)
    assert sum(trace.columns()["lps"]) == statistics.work.lps
    assert sum(trace.columns()["fixed"]) == sum(p.fixings for p in statistics.plugins.values())
    assert [move.bound for move in trace.bounds] == [bound for _, bound in statistics.bounds]
    assert [i.solution.objective for i in trace.incumbents] == [v for _, v in statistics.objectives]


def test_every_event_but_progress_comes_back(tmp_path):
    seen = []
    options = {"branching": on_a_sum, "separators": [apart(0, 1), apart(1, 3, local=True)]}
    trace, _ = traced(tmp_path, KNAPSACK, observers=[seen.append], **options)
    sent = [event for event in seen if not isinstance(event, Progress)]
    assert any(isinstance(event, CutAdded) for event in sent)
    assert (trace.header.metadata, trace.finished.status) == ({"case": "knapsack"}, Status.OPTIMAL)
    for before, after in zip(sent, trace.events, strict=True):
        for field in before.__slots__:
            old, new = getattr(before, field), getattr(after, field)
            if field in ("time", "created", "started", "y") and old is not None:
                np.testing.assert_allclose(new, old, rtol=0, atol=1e-6)
            elif isinstance(old, float):
                assert new == old
            else:
                assert repr(new) == repr(old)


def test_the_file_numbers_binaries_from_one(lines):
    header, root = json.loads(lines[0]), json.loads(lines[1])
    assert list(header["rows"][0]["y"]) == list("1234567")
    (number,) = root["children"][0][1]["on"]
    assert 0 < root["y"][number - 1] < 1


def test_a_trace_cut_anywhere_reads_with_the_rest_open(tmp_path, lines):
    data, path = b"".join(lines), tmp_path / "trace.jsonl"
    for end in range(len(lines[0]), len(data), 97):
        path.write_bytes(data[:end])
        trace = read_trace(path)
        records = [json.loads(line) for line in data[:end].split(b"\n")[:-1]]
        nodes = [record for record in records if record["type"] == "node"]
        made = 1 + sum(len(node["children"]) for node in nodes)
        assert (len(trace.nodes), trace.by_fate[Fate.OPEN]) == (made, made - len(nodes))
        assert trace.finished is None


def test_lines_reach_the_file_on_the_timer(tmp_path, monkeypatch):
    now, seen = [1.0], []
    KNAPSACK.search(observers=[seen.append]).run(nodes=2)
    first, second = [event for event in seen if isinstance(event, NodeDone)][:2]
    monkeypatch.setattr(writer_module.time, "monotonic", lambda: now[0])
    with TraceWriter(tmp_path / "trace.jsonl", header_of(KNAPSACK)) as writer:
        writer(first)
        writer(second)
        assert read_trace(tmp_path).nodes[second.id].fate is Fate.OPEN
        now[0] += 1
        writer(next(event for event in seen if isinstance(event, Progress)))
        assert read_trace(tmp_path).nodes[second.id].fate is second.fate


def test_a_resumed_run_gives_one_continuous_trace(tmp_path):
    whole, _ = traced(tmp_path, KNAPSACK)
    path = tmp_path / "trace.jsonl"
    with TraceWriter(path, header_of(KNAPSACK)) as writer:
        search = KNAPSACK.search(observers=[writer])
        search.run(nodes=4)
        offset = writer.sync()
        writer(Phase(0.0, "after the checkpoint"))
    assert read_trace(path).by_fate[Fate.OPEN] > 0
    with TraceWriter.resume(path, offset) as writer:
        KNAPSACK.search(state=search.state, observers=[writer]).run()
    trace = read_trace(path)
    assert shape(trace) == shape(whole)
    assert sum(isinstance(event, NodeDone) for event in trace.events) == len(whole.nodes)
    assert trace.by_fate == search.state.statistics.by_fate
    assert trace.finished.status is Status.OPTIMAL
    assert b"after the checkpoint" not in path.read_bytes()


@pytest.mark.parametrize("offset", [0, 5, 10**9])
def test_resume_refuses_a_file_that_has_changed(tmp_path, lines, offset):
    path = tmp_path / "trace.jsonl"
    with pytest.raises(TraceError, match="cannot be continued"):
        TraceWriter.resume(path, offset)
    path.write_bytes(b"".join(lines))
    with pytest.raises(TraceError, match="has changed"):
        TraceWriter.resume(path, offset)
    assert path.read_bytes() == b"".join(lines)


def test_a_failed_write_ends_the_run_and_gives_no_offset(tmp_path, monkeypatch):
    def full(record):
        raise OSError(errno.ENOSPC, "No space left on device")

    with TraceWriter(tmp_path / "trace.jsonl", Header(7)) as writer:
        monkeypatch.setattr(writer_module, "_line", full)
        assert "No space left" in KNAPSACK.search(observers=[writer]).run().error
        with pytest.raises(OSError, match="No space left"):
            writer.sync()


def edited(line, **changes):
    return json.dumps(json.loads(line) | changes).encode() + b"\n"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: [], "not a trace"),
        (lambda lines: lines[1:], "not a trace"),
        (lambda lines: [b"\xff\x00[1]\n"], "not a trace"),
        (lambda lines: [edited(lines[0], format=3)], "format 3, newer"),
        (lambda lines: [lines[0], lines[1][:30] + b"\n"], "line 2 is damaged: it is not JSON"),
        (lambda lines: [lines[0], b'{"time": 1}\n'], "it lacks 'type'"),
        (lambda lines: [lines[0], *lines[2:]], "no earlier line makes node"),
        (lambda lines: [*lines[:2], lines[1]], "line 3 is damaged: node 1 is done twice"),
        (lambda lines: [lines[0], edited(lines[1], parent=1)], "not where its parent"),
        (lambda lines: [lines[0], edited(lines[1], children=[[1, {}]])], "made twice"),
        (lambda lines: [lines[0], edited(lines[1], children=[])], "with 0 children"),
        (lambda lines: [lines[0], edited(lines[1], y=[1])], "y has 1 values"),
        (lambda lines: [lines[0], edited(lines[1], time=-1)], "not a time"),
    ],
)
def test_a_damaged_file_is_named_with_the_cause(tmp_path, lines, damage, message):
    (tmp_path / "trace.jsonl").write_bytes(b"".join(damage(lines)))
    with pytest.raises(TraceError, match=rf"trace\.jsonl: .*{re.escape(message)}"):
        read_trace(tmp_path)
