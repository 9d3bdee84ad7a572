"""Standard output and standard error, whatever their encoding and whoever is at the other end."""

import errno
import io
import os
import re
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, TextIO

from gss_py.errors import GssError
from gss_py.terminal import encodable, escaped


def complain(kind: str, message: str) -> None:
    with suppress(OSError, GssError):
        _show(sys.stderr, f"gss-py: {kind}: {message}\n")


def write_text(text: str) -> None:
    """For a person, in the console's own encoding."""
    _show(sys.stdout, text)


def write_data(pieces: Iterable[str]) -> None:
    """For a program, exactly and in UTF-8, so that no label is lost in a pipe or a redirection."""
    for piece in pieces:
        if sys.stdout is not None and sys.stdout.isatty():
            write_text(piece)
        else:
            _write(sys.stdout, piece, "utf-8")


def _show(stream: TextIO | None, text: str) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = encodable(re.sub(r".+", lambda line: escaped(line[0]), text), encoding)
    _write(stream, text.replace("\n", os.linesep) if isinstance(stream, io.TextIOWrapper) else text, encoding)


def _write(stream: TextIO | None, text: str, encoding: str) -> None:
    """All of the text, or an error."""
    if stream is None:
        raise GssError("The output cannot be written: standard output is closed.")
    try:
        if not isinstance(stream, io.TextIOWrapper):
            print(text, end="", file=stream, flush=True)
            return
        stream.flush()
        # Python's text layer ignores a short write, and its buffer would repeat a failed one at exit.
        raw: Any = getattr(stream.buffer, "raw", stream.buffer)
        rest = memoryview(text.encode(encoding))
        while rest:
            if count := raw.write(rest):
                rest = rest[count:]
            else:
                # A pipe that does not block is full.
                time.sleep(0.01)
    except OSError as error:
        # Windows reports a closed pipe as an invalid argument.
        if isinstance(error, BrokenPipeError) or (os.name == "nt" and error.errno == errno.EINVAL):
            raise BrokenPipeError from error
        raise GssError(f"The output cannot be written: {error.strerror or error}.") from error
