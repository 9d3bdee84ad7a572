"""The errors and warnings that users meet, and the helpers that word them."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class GssError(ValueError):
    """A mistake in the input, with what to do about it."""


class FormulaError(GssError):
    """The formula, or a term's label, cannot be understood."""


class DataError(GssError):
    """The data do not suit the formula."""


class FitError(GssError):
    """The model cannot be fitted, or cannot answer what was asked of it."""


class GssWarning(UserWarning):
    """The result stands, but read it with care."""


def warn(message: str) -> None:
    """Raise a `GssWarning` that points at the first line outside this package."""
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
