"""One run of the program: its warnings and errors become lines, and its outcome an exit status."""

import warnings
from collections.abc import Sequence
from typing import Any

# With every kind of result registered, `predict` can say which one a file holds.
import gss_py.loading  # noqa: F401
from gss_py.cli import commands, console
from gss_py.cli.arguments import read_arguments
from gss_py.errors import GssError, GssWarning, Message

_COMMANDS = {"fit": commands.fit, "select": commands.select, "predict": commands.predict}
# The last is what a shell reports for a program that the signal ended.
_FAILURE, _MISTAKE, _BROKEN_PIPE = 1, 2, 141


def run(argv: Sequence[str] | None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", GssWarning)
            warnings.showwarning = _show_warning
            arguments = read_arguments(argv)
            _COMMANDS[arguments.command](arguments)
    except GssError as error:
        console.complain("error", Message(error).on_command_line)
        return _MISTAKE
    except MemoryError:
        console.complain("error", "There is not enough memory. Use fewer rows or terms.")
        return _FAILURE
    except BrokenPipeError:
        return _BROKEN_PIPE
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    console.complain("warning", Message(message).on_command_line)
