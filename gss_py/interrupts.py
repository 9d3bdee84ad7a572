"""Ctrl-C for the command line. The libraries take a second or two to import, so this comes before them."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import PurePath
from types import FrameType

# What a shell reports for a program that the signal ended.
INTERRUPTED = 130


def is_command_line() -> bool:
    """Whether this process is `gss-py`, or `python -m gss_py` on its way to the module."""
    program = PurePath(sys.argv[0] if sys.argv else "").stem
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "gss_py"
    return program == "gss-py"


def _interrupt(_: int, frame: FrameType | None) -> None:
    """An import may swallow the exception or turn it into another, so there the process just ends."""
    while frame is not None:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            os._exit(INTERRUPTED)
        frame = frame.f_back
    raise KeyboardInterrupt


if is_command_line() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    # Only the main thread may set a handler, and only it is interrupted.
    with suppress(ValueError):
        signal.signal(signal.SIGINT, _interrupt)
