"""A table's cells between reading and typing, and the spellings of a missing value."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

Cell = str | int | float
"""Text, or a number that a workbook stored as one."""

MISSING_IN_TEXT = frozenset(
    ["", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
)
# These could be levels of a factor, so they are gaps only among numbers, dates and truth values.
_MISSING_IN_VALUES = frozenset(
    {word.casefold() for word in MISSING_IN_TEXT}
    | {"none", "nil", "missing", "n.a.", "n.a", "nat", "-nan", "(null)", "#null!", "#nv"}
    | {".", "..", "...", "-", "--", "---", "–", "—", "?"}
)
_INVISIBLE = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"


@dataclass(frozen=True)
class RawTable:
    """Columns under their names. A column of dtype object is yet to be typed."""

    source: str
    names: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    """Where each row is in the file, counted from 1."""
    unit: str = "line"
    """What messages call a row."""
    decimal_marks: frozenset[str] = frozenset()
    """The marks proved by columns that are already numeric."""
    delimiter: str | None = None
    """A hint at the decimal mark: semicolons go with commas, and commas with points."""
    bare_na_is_missing: bool = False
    """The file quotes its text, as R does, and no NA in it is quoted."""

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]} of {self.source}"

    def only(self, is_kept: Callable[[str], bool]) -> "RawTable":
        kept = [at for at, name in enumerate(self.names) if is_kept(name)]
        return replace(self, names=[self.names[at] for at in kept], columns=[self.columns[at] for at in kept])

    def without(self, lines: list[int]) -> "RawTable":
        kept = ~np.isin(self.lines, lines)
        if kept.all():
            return self
        return replace(self, columns=[column[kept] for column in self.columns], lines=self.lines[kept])


def tidy(text: str) -> str:
    """Text without outer spaces, and with each accented letter in its composed form."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.strip(_INVISIBLE))


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip(_INVISIBLE)


def may_be_missing(cell: Cell) -> bool:
    """Whether a tidy cell is a gap, given that its column is not one of text."""
    return isinstance(cell, str) and cell.casefold() in _MISSING_IN_VALUES
