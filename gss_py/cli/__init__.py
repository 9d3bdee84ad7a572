"""The command line: `arguments` reads it, `commands` does the work, and `console` speaks to the user."""

from collections.abc import Sequence

from gss_py.cli.program import run
from gss_py.interrupts import INTERRUPTED

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run `gss-py` with these arguments, or with those of the process, and give its exit status."""
    try:
        return run(argv)
    except KeyboardInterrupt:
        return INTERRUPTED
