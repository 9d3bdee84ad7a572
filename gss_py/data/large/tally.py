"""One warning for a whole table, where each of its blocks would raise its own."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from gss_py.errors import collected_warnings, marked, warn
from gss_py.notes import Note

_COUNTED = re.compile(r"([\d,]+) of [\d,]+ (rows .*)", re.DOTALL)


class Tally:
    """A warning that begins "3 of 100 rows" has its counts added up."""

    def __init__(self) -> None:
        self._rows, self._counts = 0, Counter[tuple[str | None, str]]()

    @contextmanager
    def block(self, rows: int) -> Iterator[None]:
        with collected_warnings() as messages:
            yield
        self._rows += rows
        for message in messages:
            match = _COUNTED.fullmatch(text := marked(message))
            key = getattr(message, "code", None), match[2] if match else text
            self._counts[key] += int(match[1].replace(",", "")) if match else 0

    def warn(self) -> None:
        for (code, text), count in self._counts.items():
            message = f"{count:,} of {self._rows:,} {text}" if count else text
            warn(message if code is None else Note(code, message))
