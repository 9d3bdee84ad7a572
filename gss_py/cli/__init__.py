"""The command line: `arguments` reads it, `commands` does the work, and `console` speaks to the user.

Nothing slow is imported here, since Ctrl-C has no handler until `main` runs.
"""

import os
import signal
from collections.abc import Sequence
from contextlib import suppress
from types import FrameType

__all__ = ["main"]

# What a shell reports for a program that the signal ended.
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run `gss-py` with these arguments, or with those of the process, and give its exit status."""
    if argv is None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        # Only the main thread may set a handler, and only it is interrupted.
        with suppress(ValueError):
            signal.signal(signal.SIGINT, _interrupt)
    try:
        from gss_py.cli.program import run

        return run(argv)
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        if argv is None and signal.getsignal(signal.SIGINT) is _interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _interrupt(_: int, frame: FrameType | None) -> None:
    """An import may swallow the exception or turn it into another, so there the process just ends."""
    while frame is not None:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            os._exit(_INTERRUPTED)
        frame = frame.f_back
    raise KeyboardInterrupt
