"""Finding the row of names below any title, and gathering the rows under it into columns."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gss_py.data.files.cells import Cell, is_blank, may_be_missing, tidy
from gss_py.data.files.dates import is_date
from gss_py.data.files.numerals import is_number
from gss_py.data.files.options import spelling
from gss_py.errors import DataError

SAMPLE_ROWS = 300


class Row(NamedTuple):
    """A row that is not blank, with the first and last lines that it takes up."""

    line: int
    cells: Sequence[Cell]
    end: int


@dataclass(frozen=True)
class Header:
    """A name for every position in a row, empty where the file gives none."""

    names: list[str]
    row: Row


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
    if at == len(rows) - 1:
        raise DataError(f"{source} has no rows of data below the names on {unit} {rows[at].line}.")
    return Header([" ".join(tidy(str(cell)).splitlines()) for cell in rows[at].cells], rows[at])


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell)


def _header_position(rows: Sequence[Row], source: str, unit: str) -> int:
    filled = [
        {at: tidy(str(cell)) for at, cell in enumerate(row.cells) if not is_blank(cell)} for row in rows
    ]
    # The lower rows show what the table is like, whatever stands above it.
    lower = filled[len(rows) // 2 :][-30:]
    used = {at for cells in lower for at in cells}
    valued = {at for at in used if _holds_values([cells[at] for cells in lower if at in cells])}

    def names_values(position: int) -> bool:
        cells = filled[position] if position < len(rows) else {}
        return bool(valued) and all(
            at in cells and not _is_value(cells[at]) and not may_be_missing(cells[at]) for at in valued
        )

    def is_data(position: int) -> bool:
        cells = [filled[position].get(at, "") for at in valued]
        return any(map(_is_value, cells)) and all(_is_value(cell) or may_be_missing(cell) for cell in cells)

    def is_title(position: int) -> bool:
        if position == len(rows) - 1:
            return False
        if valued:
            return any(names_values(later) for later in preamble(position)) and (
                not used <= set(filled[position])
                or len(rows[position].cells) > usual_width(rows)
                or rows[position + 1].line > rows[position].end + 1
                or is_data(position)
                or filled[position].get(0, "").startswith("#")
            )
        # With nothing but words below, only a lone cell or a remark is surely not the header.
        lone = len(filled[position]) == 1 and len(used) > 1 and min(filled[position]) <= min(used)
        return lone or filled[position].get(0, "").startswith("# ")

    def preamble(position: int) -> Iterable[int]:
        """The rows after this one, up to the first full row of data."""
        for later in range(position + 1, len(rows)):
            if (
                is_data(later)
                and 2 * len(filled[later]) > len(used)
                and rows[later - 1].end + 1 == rows[later].line
                and names_values(later - 1)
            ):
                return
            if is_data(later) and used <= set(filled[later]):
                return
            yield later

    position = next(position for position in range(len(rows)) if not is_title(position))
    line = rows[position].line
    if is_data(position) and len(rows[position].cells) >= usual_width(rows):
        example = next(cell for cell in filled[position].values() if _is_value(cell))
        raise DataError(
            f"{source} seems to have no row of names: {unit} {line} holds {example!r}. Add the names above "
            f"it, or pass {spelling('header_row', line)} if those are the names."
        )
    if len(valued) > 1 and names_values(position + 1) and len(set(filled[position + 1].values())) > 1:
        below = rows[position + 1].line
        raise DataError(
            f"The names in {source} could be on {unit} {line} or {unit} {below}. Choose with "
            f"{spelling('header_row', below)}, or delete {unit} {below} if it holds units or remarks."
        )
    return position


def _holds_values(cells: list[str]) -> bool:
    verdicts = [_is_value(cell) for cell in cells if not may_be_missing(cell)]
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
            if len(cells) < least or not all(map(is_blank, cells[width:])):
                raise _ragged(f"{unit.capitalize()} {line} of {source}", cells, least)
            cells = [*cells, *[""] * width][:width]
        flat.extend(cells)
        lines.append(line)
    return list(np.array(flat, dtype=object).reshape(-1, width).T), np.array(lines)


def _ragged(place: str, cells: Sequence[Cell], expected: int) -> DataError:
    remedy = (
        "Give each row a cell for every column, and delete any notes"
        if len(cells) < expected
        else "Name every column, and put quotes round a value that contains the delimiter"
    )
    return DataError(
        f"{place}, which starts {str(cells[0])[:40]!r}, has {len(cells)} cell{'s' * (len(cells) > 1)} where "
        f"the header has {expected}. {remedy}. If the table was misjudged, set delimiter (--delimiter) or "
        "header_row (--header-row)."
    )
