"""Runs with a proof, and ways to doctor their files."""

import base64
import gzip
import json
from contextlib import contextmanager

import numpy as np

import beamtree
from beamtree.checker.proof_file import PROOF_FILE


def proved(problem, folder, limits=None, client=None, **options):
    strategy = beamtree.Strategy(**{"workers": 1, **options})
    return beamtree.solve(problem, strategy, limits, out=folder, proof=True, client=client)


def assumptions(folder):
    """Those of a run that must verify, as counts by kind and source."""
    found = beamtree.verify(folder)
    assert found.verified, found.failure
    return {(each.kind, each.source): each.steps for each in found.assumptions}


def read_records(folder):
    return list(map(json.loads, gzip.decompress((folder / PROOF_FILE).read_bytes()).splitlines()))


def write_records(folder, records):
    text = "".join(f"{json.dumps(record)}\n" for record in records)
    (folder / PROOF_FILE).write_bytes(gzip.compress(text.encode(), 1))


@contextmanager
def doctored_proof(folder):
    yield (records := read_records(folder))
    write_records(folder, records)


@contextmanager
def doctored_result(folder):
    yield (data := json.loads((folder / "result.json").read_text()))
    (folder / "result.json").write_text(json.dumps(data))


def unpacked(text):
    kind, _, data = text.partition(":")
    return np.frombuffer(base64.b64decode(data), f"<{kind}").astype(float)
