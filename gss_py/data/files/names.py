"""Checking a table's names, and dropping the columns that have neither name nor content."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gss_py.data.files.cells import Cells, is_blank, tidy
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


def named_columns(cells: Cells) -> Cells:
    """The cells without blank columns. Only the first of the rest may lack a name: it labels the rows."""
    refuse_duplicates(cells.names, cells.source)
    kept: list[int] = []
    for position, (name, column) in enumerate(zip(cells.names, cells.columns, strict=True)):
        row = None if name else _first_filled(column)
        if row is not None and kept:
            raise DataError(
                f"Column {position + 1} has no name, but holds {str(column[row])!r} on {cells.place(row)}. "
                "Name the column or delete it, or point at the names with header_row (--header-row)."
            )
        if name or row is not None:
            kept.append(position)
    return replace(cells, names=[cells.names[at] for at in kept], columns=[cells.columns[at] for at in kept])


def _first_filled(column: np.ndarray) -> int | None:
    return next((row for row, cell in enumerate(column) if not is_blank(cell)), None)
