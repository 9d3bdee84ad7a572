"""The errors and warnings that users meet, and the helpers that word them."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Self

from gss_py.terminal import escaped

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
# Unicode reserves these code points for a program's internal use.
_EITHER = re.compile("\ufdd4([^\ufdd4-\ufdd6]*)\ufdd5([^\ufdd4-\ufdd6]*)\ufdd6")
# A message is one line, but for the indented ones that point into a formula.
_OWN_BREAK = re.compile(r"\n(?=    )|(?<=\^)\n")


def either(in_python: str, on_command_line: str) -> str:
    """Words for a message that depend on where it is read. They stay marked until it becomes a `Message`."""
    return f"\ufdd4{in_python}\ufdd5{on_command_line}\ufdd6"


def option(name: str, value: object = ..., form: str = "") -> str:
    """For a message: method='gcv' or --method gcv. Without a value, method= or --method.

    `form` is the format of a number, such as "g".
    """
    if value is ...:
        return either(f"{name}=", as_flag(name))
    if form:
        return either(f"{name}={value:{form}}", f"{as_flag(name)} {value:{form}}")
    values = value if isinstance(value, list | tuple) else [value]
    return either(f"{name}={value!r}", " ".join([as_flag(name), *map(_as_argument, values)]))


def keyword(name: str) -> str:
    """For a message: the bare method, or --method."""
    return either(name, as_flag(name))


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _as_argument(value: object) -> str:
    word = "none" if value is None else str(value)
    return word if re.fullmatch(r"[\w.+-]+", word) else repr(word)


class Message(str):
    """An error's or a note's text as Python's users read it, with control characters written out.

    It remembers where it names options. Adding to it gives plain text, so build on `marked(message)`.
    """

    _marked: str

    def __new__(cls, text: object) -> Self:
        source = "\n".join(map(escaped, _OWN_BREAK.split(marked(text))))
        message = super().__new__(cls, _EITHER.sub(r"\1", source))
        message._marked = source
        return message

    @property
    def on_command_line(self) -> str:
        return _EITHER.sub(r"\2", self._marked)


def marked(message: object) -> str:
    """An error, a warning or a note with its options still marked, to be quoted within another."""
    if isinstance(message, GssError | GssWarning) and len(message.args) == 1:
        message = message.args[0]
    return message._marked if isinstance(message, Message) else str(message)


class GssError(ValueError):
    """A mistake in the input, with what to do about it."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(Message(item) if isinstance(item, str) else item for item in args))


class FormulaError(GssError):
    """The formula, or a term's label, cannot be understood."""


class DataError(GssError):
    """The data do not suit the formula."""


class FitError(GssError):
    """The model cannot be fitted, or cannot answer what was asked of it."""


class GssWarning(UserWarning):
    """The result stands, but read it with care. Its `code` is that of the note that it repeats, or None."""

    @property
    def code(self) -> str | None:
        return getattr(self.args[0], "code", None) if self.args else None


def warn(message: str) -> None:
    """Raise a `GssWarning` that points at the first line outside this package."""
    # A note is passed on as it is, with its code.
    message = message if isinstance(message, Message) else Message(message)
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    inside = ("gss_py", "contextlib", "functools")
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GssWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Within it, and in this thread alone, `warn` adds to a list instead."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def suggestion(name: object, known: Iterable[object]) -> str:
    """The sentence " Did you mean 'x'?" for the nearest known name, or nothing if none is near."""
    folded = {str(candidate).casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Items in prose: "a", "a and b", or "a, b, c, d, e and 7 more"."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)
