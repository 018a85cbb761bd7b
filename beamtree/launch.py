"""The program's first moments. This imports little, so that it runs before a Ctrl-C can come."""

import gc
import os
import signal
import sys

INTERRUPTED = 130  # as a shell reports death by SIGINT


def imports_begin() -> None:
    """On the command line, Ctrl-C now ends the process at once, and no garbage is collected.

    Libraries make half a million objects that live for ever. Looking through them again and again
    for garbage would take a quarter of a small run's time.
    """
    if _IS_COMMAND_LINE:
        gc.disable()
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, _leave)


def imports_done() -> None:
    """From here on there may be work to save, so Ctrl-C raises KeyboardInterrupt again."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    spare_from_collection()


def spare_from_collection() -> None:
    """On the command line, all that exists now is left alone by the collector, at exit too."""
    if _IS_COMMAND_LINE:
        gc.freeze()
        gc.enable()


def say_interrupted() -> None:
    print("beamtree: interrupted", file=sys.stderr, flush=True)


def _leave(number: int, frame: object) -> None:
    """No exception: a library that is being imported may turn it into an ImportError."""
    say_interrupted()
    os._exit(INTERRUPTED)


def _is_command_line() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module to run
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "beamtree"
    return os.path.basename(program).removesuffix(".exe") == "beamtree"  # noqa: PTH119


_IS_COMMAND_LINE = _is_command_line()  # now, since `python -m` goes on to change sys.argv
