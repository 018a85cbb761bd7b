"""Loads the compiled kernels in a way that Ctrl-C can cut short."""

from contextlib import suppress

from numba.core import event

from beamtree.running.interrupts import Interrupts
from models.bounders import load_kernels


def load_kernels_unless_interrupted(interrupts: Interrupts) -> None:
    if interrupts.requested:
        return
    with suppress(KeyboardInterrupt), event.install_listener("numba:run_pass", _Brake(interrupts)):
        load_kernels()


class _Brake(event.Listener):  # type: ignore[misc]
    """Stops the compiler between two passes. An exception at any other moment can corrupt it."""

    def __init__(self, interrupts: Interrupts) -> None:
        self._interrupts = interrupts

    def on_start(self, _: object) -> None:
        if self._interrupts.requested:
            raise KeyboardInterrupt  # numba would wrap an Exception as a typing error

    def on_end(self, _: object) -> None:
        pass
