"""The row of totals that a spreadsheet often ends with, which would be fitted as a huge observation."""

import math
import re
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
    labels = [tidy(str(column[-1])) for column in cells.columns]
    label = next(filter(_LABEL.fullmatch, labels), None)
    if label is None or len(cells.lines) < 3 or not any(map(_ends_with_its_sum, cells.columns)):
        return cells
    warn(f"The row {label!r} on {cells.place(-1)} adds up the rows above it, and was left out.")
    return replace(cells, columns=[column[:-1] for column in cells.columns], lines=cells.lines[:-1])


def _ends_with_its_sum(column: np.ndarray) -> bool:
    if column.dtype == object:
        cells: list[Cell] = [tidy(cell) if isinstance(cell, str) else cell for cell in column]
        bare, _ = without_unit(cells)
        readings = [[float(numeral(cell, mark) or "nan") for cell in bare] for mark in MARKS]
    else:
        readings = [column.tolist()]
    return any(
        total != 0 and math.isclose(total, sum(filter(math.isfinite, parts)), rel_tol=_TOLERANCE)
        for *parts, total in readings
    )
