"""Standard output and standard error, whatever their encoding and whoever is at the other end."""

import codecs
import errno
import io
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from gss_py.cli.spelling import for_command_line
from gss_py.errors import GssError, GssWarning

_RESPELL = "gss_py.respell"
_SIGNS = {"λ": "lambda", "θ": "theta", "σ": "sigma", "×": "x", "−": "-", "–": "-", "’": "'", "≈": "~"}


def _respell(error: UnicodeError) -> tuple[str, int]:
    """What a console cannot show, in ASCII: λ as lambda, é as e, and the rest as an escape."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    plain = (
        _SIGNS.get(character) or unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    )
    return plain or character.encode("ascii", "backslashreplace").decode(), error.start + 1


@contextmanager
def opened() -> Iterator[None]:
    """Within it any text can be printed, and each warning is one line."""
    codecs.register_error(_RESPELL, _respell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_RESPELL)

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        complain("warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("default", GssWarning)
        warnings.showwarning = show
        try:
            yield
        finally:
            # argparse prints its help without flushing it.
            write_text("")


def complain(kind: str, message: str | Exception) -> None:
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"gss-py: {kind}: {for_command_line(message)}", file=sys.stderr)


def write_text(text: str) -> None:
    """For a person, in the console's own encoding."""
    with _guarded():
        print(text, end="", flush=True)


def write_data(pieces: Iterable[str]) -> None:
    """For a program, in UTF-8, so that no label is lost in a pipe or a redirection."""
    for piece in pieces:
        if not isinstance(sys.stdout, io.TextIOWrapper) or sys.stdout.isatty():
            write_text(piece)
            continue
        with _guarded():
            sys.stdout.buffer.write(piece.encode("utf-8"))
            sys.stdout.buffer.flush()


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # Python flushes once more as it exits, and would print a traceback.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # Windows reports a closed pipe as an invalid argument.
        if isinstance(error, BrokenPipeError) or (os.name == "nt" and error.errno == errno.EINVAL):
            raise BrokenPipeError from error
        raise GssError(f"The output cannot be written: {error.strerror}.") from error
