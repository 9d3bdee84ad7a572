"""The command line: `arguments` reads it, `commands` does the work, and `console` speaks to the user."""

from collections.abc import Sequence

from gss_py.cli import commands, console
from gss_py.cli.arguments import read_arguments
from gss_py.errors import GssError

__all__ = ["main"]

_COMMANDS = {"fit": commands.fit, "select": commands.select, "predict": commands.predict}
# The last two are what a shell reports for a program that the signal ended.
_FAILURE, _MISTAKE, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run `gss-py` with these arguments, or with those of the process, and give its exit status."""
    try:
        with console.opened():
            arguments = read_arguments(argv)
            _COMMANDS[arguments.command](arguments)
    except GssError as error:
        console.complain("error", error)
        return _MISTAKE
    except MemoryError:
        console.complain("error", "There is not enough memory. Use fewer rows or terms.")
        return _FAILURE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        return _BROKEN_PIPE
    return 0
