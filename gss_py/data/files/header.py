"""Finding the row of names below any title, and gathering the rows under it into columns."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gss_py.data.files.cells import Cell, is_blank, may_be_missing, tidy
from gss_py.data.files.dates import is_date
from gss_py.data.files.numerals import is_number, without_unit
from gss_py.data.files.options import spelling
from gss_py.errors import DataError

SAMPLE_ROWS, SAMPLE_COLUMNS = 300, 100
_LOWER_ROWS = 30


class Row(NamedTuple):
    """A row, with the first and last lines that it takes up."""

    line: int
    cells: Sequence[Cell]
    end: int


@dataclass(frozen=True)
class Header:
    """A name for every position in a row, empty where the file gives none."""

    names: list[str]
    row: Row


class NoRows(DataError):
    """The file has names and nothing below them, which is an error only where rows are needed."""


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells. A tie goes to the later rows, which are less likely to be a title."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def find_header(rows: Sequence[Row], given: int | None, source: str, unit: str) -> Header:
    """The header among the first rows of a table."""
    if not rows:
        raise DataError(f"{source} is empty" + (f" from {unit} {given} on." if given else "."))
    if given is None:
        at = _header_position(rows, source, unit)
    elif rows[0].line == given:
        at = 0
    else:
        raise DataError(f"{spelling('header_row', given)} points at a blank {unit} of {source}.")
    names = [" ".join(tidy(str(cell)).splitlines()) for cell in rows[at].cells]
    return Header(names, rows[at])


def is_value(cell: Cell) -> bool:
    return is_number(without_unit([cell])[0][0]) or is_date(cell)


class _Top:
    """The first rows of a file, judged against the lower ones, which show what the table is like."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = rows
        self.width = usual_width(rows)
        self.filled = [
            {at: tidy(str(cell)) for at, cell in enumerate(row.cells[:SAMPLE_COLUMNS]) if not is_blank(cell)}
            for row in rows
        ]
        lower = self.filled[len(rows) // 2 :][-_LOWER_ROWS:]
        self.used = {at for cells in lower for at in cells}
        self.valued = {at for at in self.used if _holds_values([row[at] for row in lower if at in row])}

    def is_data(self, row: int) -> bool:
        """Whether the columns of numbers and dates have numbers and dates in this row."""
        cells = [self.filled[row].get(at, "") for at in self.valued]
        return any(map(is_value, cells)) and all(is_value(cell) or may_be_missing(cell) for cell in cells)

    def is_names(self, row: int) -> bool:
        """Whether the columns of numbers and dates have words in this row, bar R's unnamed first one."""
        shift = len(self.rows[row].cells) == self.width - 1
        filled = {at + shift: cell for at, cell in self.filled[row].items()}
        cells = [filled.get(at, "") for at in self.valued if at in filled or at != min(self.used)]
        return bool(cells) and not any(is_value(cell) or may_be_missing(cell) for cell in cells)

    def is_title(self, row: int) -> bool:
        if row == len(self.rows) - 1:
            return False
        filled = self.filled[row]
        remark = filled.get(0, "").startswith("#")
        covers_table = self.used - {min(self.used)} <= set(filled)
        if self._names_follow(row):
            # Names above a stray word must not be skipped, so a title has to differ from names somehow.
            if len(filled) > 1 and self.is_data(row + 1) and len(self.filled[row + 1]) > 2:
                return False
            return (
                not covers_table
                or remark
                or len(self.rows[row].cells) > self.width
                or (self._gap_follows(row) and not self._gap_follows(row + 1))
                or any(map(is_value, filled.values()))
            )
        # With no sure header below, only a lone cell over a table of several columns is surely a title.
        lone = len(filled) == 1 and not covers_table
        is_all_names = len(self.rows[row].cells) < self.width and self.is_data(row + 1)
        return lone and not is_all_names and not self.is_data(row)

    def _gap_follows(self, row: int) -> bool:
        return row + 1 < len(self.rows) and self.rows[row + 1].line > self.rows[row].end + 1

    def _names_follow(self, row: int) -> bool:
        """Whether a row of names comes after this one and before the data."""
        for later in range(row + 1, len(self.rows) - 1):
            if self.is_names(later) and 2 * len(self.filled[later]) >= len(self.used):
                return True
            # One row could be a remark such as "Year,2021", so it takes two wide ones to start the data.
            pair = (later, later + 1)
            if all(self.is_data(at) and 2 * len(self.filled[at]) > len(self.used) for at in pair):
                return False
        return False


def _header_position(rows: Sequence[Row], source: str, unit: str) -> int:
    top = _Top(rows)
    position = next(row for row in range(len(rows)) if not top.is_title(row))
    line = rows[position].line
    if top.is_data(position) and len(rows[position].cells) >= top.width:
        example = next(filter(is_value, top.filled[position].values()))
        raise DataError(
            f"{source} seems to have no row of names: {unit} {line} holds {example!r}. Add the names above "
            f"it, or pass {spelling('header_row', line)} if those are the names."
        )
    # Words in one column alone, or the same word in all, are stray values, which have their own message.
    if position + 1 < len(rows) and top.is_names(position + 1):
        words = {top.filled[position + 1].get(at) for at in top.valued} - {None}
        below = rows[position + 1].line
        if len(words) > 1:
            raise DataError(
                f"The names in {source} could be on {unit} {line} or {unit} {below}. Choose with "
                f"{spelling('header_row', below)}, or delete {unit} {below} if it holds units or remarks."
            )
    return position


def _holds_values(cells: list[str]) -> bool:
    verdicts = [is_value(cell) for cell in cells if not may_be_missing(cell)]
    return any(verdicts) and 2 * sum(verdicts) >= len(verdicts)


def gather(
    rows: Iterable[Row], names: list[str], source: str, unit: str
) -> tuple[list[np.ndarray], np.ndarray]:
    """A column of cells for each name, and each row's line. Only blank cells may be surplus."""
    width = len(names)
    least = max(at for at, name in enumerate(names) if name) + 1
    flat: list[Cell] = []
    lines = []
    for line, cells, _ in rows:
        if len(cells) != width:
            if not all(map(is_blank, cells[width if len(cells) >= least else 0 :])):
                raise _ragged(f"{unit.capitalize()} {line} of {source}", cells, least)
            cells = [*cells, *[""] * width][:width]
        flat.extend(cells)
        lines.append(line)
    return list(np.array(flat, dtype=object).reshape(-1, width).T), np.array(lines, dtype=np.int64)


def _ragged(place: str, cells: Sequence[Cell], expected: int) -> DataError:
    remedy = (
        "Give each row a cell for every column, and delete any notes"
        if len(cells) < expected
        else "Name every column, and put quotes round a value that contains the delimiter"
    )
    return DataError(
        f"{place}, which starts {str(cells[0])[:40]!r}, has {len(cells)} cell{'s' * (len(cells) > 1)} where "
        f"the header has {expected}. {remedy}. If the table was misjudged, set {spelling('delimiter')} or "
        f"{spelling('header_row')}."
    )
