"""Splitting lines of text into rows of cells."""

import csv
from collections.abc import Iterable, Iterator

from gss_py.data.files.cells import is_blank
from gss_py.data.files.header import Row
from gss_py.errors import DataError

NO_DELIMITER = "\x1f"
"""Stands in for the delimiter of a file with one column."""


def split_rows(
    lines: Iterable[str], delimiter: str, first_line: int, source: str, empty_records: bool = False
) -> Iterator[Row]:
    """The rows that are not blank, numbered from `first_line`.

    `empty_records` are those of bare delimiters or quotes, and blank lines inside a table of one column.
    """
    waiting: list[Row] = []
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for line in lines:
            # Control-Z ends the files of some old programs.
            line = line.rstrip("\x1a")
            taken.append(line.strip() + "\n" if delimiter == " " else line)
            yield taken[-1]
        # One line more, so that a quote left open on the last line spans two lines like any other.
        taken.append("\n")
        yield "\n"

    number = first_line
    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if len(taken) > 1:
                # A stray quote would swallow the rows below it, so only proper quoting may span lines.
                list(csv.reader(taken, delimiter=delimiter, skipinitialspace=True, strict=True))
            row = Row(number, cells, number + len(taken) - 1)
            if not all(map(is_blank, cells)) or (empty_records and (len(cells) > 1 or '"' in taken[0])):
                yield from (*waiting, row)
                waiting.clear()
            elif empty_records and delimiter == NO_DELIMITER:
                waiting.append(row)
            number += len(taken)
            taken.clear()
    except csv.Error as error:
        raise DataError(
            f"Line {number} of {source} has a quotation mark that is never closed, or a cell that is too "
            f"long: {taken[0].strip()[:60]!r}. Close the quotes, and double any quotation mark inside them."
        ) from error
