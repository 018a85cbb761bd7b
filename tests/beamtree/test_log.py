import sys
import threading
from io import StringIO

from beamtree import Phase
from beamtree.log import live
from tests.beamtree.tiny import tiny


def test_a_plain_log_speaks_during_a_long_step(monkeypatch):
    spoke = threading.Event()

    class Listener(StringIO):
        def write(self, text):
            if "Still solving the ideal plan" in text:
                spoke.set()
            return super().write(text)

    monkeypatch.setattr(live, "_PLAIN_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stdout", Listener())
    before = set(threading.enumerate())
    with live.Log(tiny()) as log:
        log(Phase(0.001, "Solving the ideal plan"))
        assert spoke.wait(30)
    assert set(threading.enumerate()) <= before
