"""The row of totals that a spreadsheet often ends with, which would be fitted as a huge observation."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from gss_py.data.files.cells import Cell, Cells, tidy
from gss_py.data.files.numerals import MARKS, numeral, without_unit
from gss_py.errors import warn

_LABEL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|suma|gesamt):?", re.IGNORECASE)
# Totals are often shown rounded.
_TOLERANCE = 1e-3


def without_totals(cells: Cells) -> Cells:
    """The cells without a last row that is labelled as a total and does add up some column."""
    note = totals_note([column[-1] for column in cells.columns], lambda: [cells])
    if note is None:
        return cells
    warn(note)
    return without_last_row(cells)


def without_last_row(cells: Cells) -> Cells:
    return replace(cells, columns=[column[:-1] for column in cells.columns], lines=cells.lines[:-1])


def totals_note(last_row: Iterable[Cell], blocks: Callable[[], Iterable[Cells]]) -> str | None:
    """The warning, if a table ends with its totals. Only such a label has its `blocks` read."""
    label = next(filter(_LABEL.fullmatch, (tidy(str(cell)) for cell in last_row)), None)
    if label is None:
        return None
    count, sums = 0, np.zeros(1)
    for cells in blocks():
        numbers = np.array([reading for column in cells.columns for reading in _readings(column)])
        count, sums = count + len(cells.lines), sums + np.where(np.isfinite(numbers), numbers, 0).sum(axis=1)
    ends = zip(numbers[:, -1].tolist(), sums.tolist(), strict=True)
    if count < 3 or not any(
        end and math.isclose(end, whole - end, rel_tol=_TOLERANCE)
        for end, whole in ends
        if math.isfinite(end)
    ):
        return None
    return f"The row {label!r} on {cells.place(-1)} adds up the rows above it, and was left out."


def _readings(column: np.ndarray) -> list[list[float]]:
    """The column's numbers under each decimal mark."""
    if column.dtype != object:
        return [column.tolist()] * len(MARKS)
    cells: list[Cell] = [tidy(cell) if isinstance(cell, str) else cell for cell in column]
    bare, _ = without_unit(cells)
    return [[float(numeral(cell, mark) or "nan") for cell in bare] for mark in MARKS]
