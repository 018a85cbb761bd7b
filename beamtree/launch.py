"""The program's first moments. This imports little, so that it runs before a Ctrl-C can come."""

import os
import signal
import sys

INTERRUPTED = 130  # as a shell reports death by SIGINT


def prepare() -> None:
    """Run as the package is imported. Only the command line has its Ctrl-C handled."""
    is_command_line = _is_command_line()
    if is_command_line and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
    from beamtree.shadowing import settle_shadowing

    settle_shadowing(is_command_line)


def imports_done() -> None:
    """From here on there may be work to save, so Ctrl-C raises KeyboardInterrupt again."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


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
