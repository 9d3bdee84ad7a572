"""Checking a table's names, and dropping the columns that have neither name nor content."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gss_py.data.files.cells import RawTable, is_blank, tidy
from gss_py.data.files.options import spelling
from gss_py.errors import DataError, listing


def folded(name: str) -> str:
    """A file's columns are found whatever their case and outer spaces."""
    return tidy(name).casefold()


def refuse_duplicates(names: Iterable[str], source: str) -> None:
    repeated = [repr(name) for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(
            f"{source} has more than one column named {listing(repeated)}. Give each its own name."
        )


def named_columns(cells: RawTable, every: list[str]) -> RawTable:
    """The cells without blank columns. Only the first of the rest may lack a name: it labels the rows.

    `every` has the names of all the file's columns. The cells hold each one that has no name.
    """
    refuse_duplicates(cells.names, cells.source)
    nameless = (position for position, name in enumerate(every) if not name)
    kept: list[int] = []
    for at, (name, column) in enumerate(zip(cells.names, cells.columns, strict=True)):
        position, row = (0, None) if name else (next(nameless), _first_filled(column))
        if row is not None and (kept or any(every[:position])):
            raise DataError(
                f"Column {position + 1} has no name, but holds {str(column[row])!r} on {cells.place(row)}. "
                f"Name the column or delete it, or point at the names with {spelling('header_row')}."
            )
        if name or row is not None:
            kept.append(at)
    return replace(cells, names=[cells.names[at] for at in kept], columns=[cells.columns[at] for at in kept])


def _first_filled(column: np.ndarray) -> int | None:
    return next((row for row, cell in enumerate(column) if not is_blank(cell)), None)
