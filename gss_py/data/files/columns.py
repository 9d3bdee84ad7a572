"""Giving each column its type, with the whole file as evidence for how numbers and dates are written."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from gss_py.data.files.cells import MISSING_IN_TEXT, Cell, Cells, may_be_missing, tidy
from gss_py.data.files.dates import has_zone, is_date, iso_date
from gss_py.data.files.numerals import MARKS, is_number, numeral, proved_marks, without_unit
from gss_py.data.files.options import Options, spelling
from gss_py.errors import DataError, warn

_TRUTH = {"true": True, "false": False}
_CODE = re.compile(r"0\d+|\d{16,}")
_TWO_LETTER_CODE = re.compile("[A-Z]{2}")


class _Column:
    """One untyped column. Each distinct cell is parsed once, however often it occurs."""

    def __init__(self, cells: Cells, position: int) -> None:
        self.cells = cells
        self.name = cells.names[position]
        self.codes, distinct = pd.factorize(cells.columns[position])
        self.distinct: list[Cell] = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        self.is_value = np.array([not may_be_missing(cell) for cell in self.distinct], dtype=bool)
        self.values = [cell for cell, keep in zip(self.distinct, self.is_value, strict=True) if keep]
        self.amounts, self.unit = without_unit(self.values)

    @cached_property
    def numerals(self) -> dict[str, list[str | None]]:
        """The values read with each decimal mark. Empty unless at least half the rows are numbers."""
        rows = np.bincount(self.codes)[self.is_value]
        numeric = np.array([is_number(cell) for cell in self.amounts], dtype=bool)
        if not numeric.any() or 2 * rows[numeric].sum() < rows.sum():
            return {}
        return {mark: [numeral(cell, mark) for cell in self.amounts] for mark in MARKS}

    @cached_property
    def marks(self) -> set[str]:
        return proved_marks(self.numerals["."], self.numerals[","]) if self.numerals else set()

    @cached_property
    def dates(self) -> dict[bool, list[str | None]]:
        """The values read day first and month first. Empty unless every one is a date."""
        if not self.values or not all(map(is_date, self.values)):
            return {}
        return {dayfirst: [iso_date(cell, dayfirst) for cell in self.values] for dayfirst in (True, False)}

    @cached_property
    def orders(self) -> set[bool]:
        """The values of `dayfirst` that some cell needs in order to be a date."""
        return {not dayfirst for dayfirst, reading in self.dates.items() if None in reading}

    @property
    def holds_codes(self) -> bool:
        words = [str(cell) for cell in self.values]
        return all(word.isdecimal() for word in words) and any(map(_CODE.fullmatch, words))

    def cite(self, value: int) -> str:
        """One of the values, and where it first occurs."""
        row = int(np.argmax(self.codes == np.flatnonzero(self.is_value)[value]))
        return f"{self.values[value]!r} in column {self.name!r} on {self.cells.place(row)}"

    def spread(self, parsed: Sequence[object] | np.ndarray, dtype: object = None) -> pd.Series:
        """An entry for each row from an entry for each value, with gaps at the rest."""
        positions = np.where(self.is_value, np.cumsum(self.is_value) - 1, -1)[self.codes]
        return pd.Series(parsed, dtype=dtype).reindex(positions).reset_index(drop=True)


def typed_frame(
    cells: Cells, options: Options, is_needed: Callable[[str], bool], keep_codes: bool = False
) -> pd.DataFrame:
    """The frame of these cells. An ambiguous column that is not needed stays text.

    With `keep_codes`, so do digits that a number would not spell the same, such as 007.
    """
    untyped = {
        position: _Column(cells, position)
        for position, column in enumerate(cells.columns)
        if column.dtype == object and cells.names[position]
    }
    marks = set(cells.decimal_marks).union(*(column.marks for column in untyped.values()))
    orders = set[bool]().union(*(column.orders for column in untyped.values()))
    typed = dict(zip(cells.names, cells.columns, strict=True))
    for column in untyped.values():
        needed = is_needed(column.name)
        try:
            if keep_codes and column.holds_codes:
                typed[column.name] = column.spread([str(cell) for cell in column.values])
            elif column.numerals:
                typed[column.name] = _numbers(column, options.decimal, marks)
            elif column.dates:
                typed[column.name] = _dates(column, options.dayfirst, orders)
            elif column.values and all(str(cell).lower() in _TRUTH for cell in column.values):
                truths = [_TRUTH[str(cell).lower()] for cell in column.values]
                typed[column.name] = column.spread(truths, bool if column.is_value.all() else "boolean")
            else:
                typed[column.name] = _text(column, needed)
        except DataError:
            if needed:
                raise
            typed[column.name] = _text(column, needed)
    labels = typed.pop("", None)
    frame = pd.DataFrame(typed)
    if labels is not None:
        frame.index = _row_labels(labels)
    return frame


def _numbers(column: _Column, given: str | None, file_marks: set[str]) -> pd.Series:
    reading = column.numerals[_decimal_mark(column, given, file_marks)]
    if column.unit == "%":
        # A workbook stores 12% as 0.12, and its export to CSV should read the same.
        reading = [text and repr(float(f"{text}e-2")) for text in reading]
    numbers = [text for text in reading if text is not None]
    if len(numbers) < len(reading):
        # The words stand out among plain numerals, for whoever uses the column to point at.
        return column.spread([text or cell for text, cell in zip(reading, column.values, strict=True)])
    if all(text.lstrip("+-").isdigit() and len(text) <= 20 and abs(int(text)) < 2**63 for text in numbers):
        return column.spread([int(text) for text in numbers], np.int64)
    return column.spread([float(text) for text in numbers], np.float64)


def _decimal_mark(column: _Column, given: str | None, file_marks: set[str]) -> str:
    by_point, by_comma = column.numerals["."], column.numerals[","]

    def needing(mark: str) -> str:
        ours, theirs = (by_point, by_comma) if mark == "." else (by_comma, by_point)
        return column.cite(next(at for at, text in enumerate(ours) if text and not theirs[at]))

    if given:
        for other in column.marks - {given}:
            raise DataError(
                f"{needing(other)} is not a number with {spelling('decimal', given)}. "
                "Correct the cell or the option."
            )
        return given
    if len(column.marks) == 2:
        raise DataError(
            f"{needing('.')} has a decimal point, but {needing(',')} has a decimal comma. "
            "Write the column one way."
        )
    # A file split by commas seldom has decimal commas, so a column such as "1,2" is not proof for the rest.
    evidence = column.marks or file_marks
    if not column.marks and evidence and column.cells.delimiter == ",":
        evidence = evidence | {"."}
    if len(evidence) == 1:
        return next(iter(evidence))
    # 1.234 is taken at face value unless something in the file speaks of decimal commas.
    suspect = ",." if evidence or column.cells.delimiter == ";" else ","
    for at, cell in enumerate(column.values):
        if by_point[at] != by_comma[at] and any(mark in str(cell) for mark in suspect):
            raise DataError(
                f"{column.cite(at)} is ambiguous, and the other numbers do not decide. "
                f"It is {by_point[at]} with {spelling('decimal', '.')} "
                f"and {by_comma[at]} with {spelling('decimal', ',')}."
            )
    return "."


def _dates(column: _Column, given: bool | None, file_orders: set[bool]) -> pd.Series:
    reading = [text for text in column.dates[_day_comes_first(column, given, file_orders)] if text]
    zoned = [has_zone(text) for text in reading]
    if any(zoned) and not all(zoned):
        raise DataError(
            f"{column.cite(zoned.index(True))} has a time zone, but {column.cite(zoned.index(False))} "
            "has none. Write the column one way."
        )
    try:
        stamps = pd.to_datetime(reading, format="ISO8601", utc=zoned[0])
    except pd.errors.OutOfBoundsDatetime as error:
        raise DataError(
            f"Column {column.name!r} of {column.cells.source} has a date that pandas cannot hold: "
            f"they run from {min(reading)} to {max(reading)}."
        ) from error
    return column.spread(stamps)


def _day_comes_first(column: _Column, given: bool | None, file_orders: set[bool]) -> bool:
    by_day, by_month = column.dates[True], column.dates[False]
    if given is not None:
        if None in column.dates[given]:
            raise DataError(
                f"{column.cite(column.dates[given].index(None))} is not a date with "
                f"{spelling('dayfirst', given)}. Correct the cell or the option."
            )
        return given
    if len(column.orders) == 2:
        raise DataError(
            f"{column.cite(by_month.index(None))} has the day first, but {column.cite(by_day.index(None))} "
            "has the month first. Write the column one way."
        )
    evidence = column.orders or file_orders
    if len(evidence) == 1:
        return next(iter(evidence))
    for at, cell in enumerate(column.values):
        # The countries that write 03.04.2021 all put the day first.
        if by_day[at] != by_month[at] and "." not in str(cell)[:3]:
            raise DataError(
                f"{column.cite(at)} is ambiguous, and the other dates do not decide. "
                f"It is {str(by_day[at])[:10]} with {spelling('dayfirst', True)} "
                f"and {str(by_month[at])[:10]} with {spelling('dayfirst', False)}."
            )
    return True


def _text(column: _Column, needed: bool) -> pd.Series:
    words = [str(cell) for cell in column.distinct]
    levels = set(words) - MISSING_IN_TEXT
    if not levels:
        return pd.Series(np.full(len(column.codes), np.nan))
    among_codes = all(_TWO_LETTER_CODE.fullmatch(level) for level in levels)
    if "NA" in words and among_codes and not column.cells.bare_na_is_missing:
        levels.add("NA")
        if needed:
            warn(
                f"Column {column.name!r} of {column.cells.source} holds two-letter codes, so 'NA' is read "
                "as one of them. If it means a missing value, leave those cells empty."
            )
    distinct = pd.Series([word if word in levels else np.nan for word in words])
    return distinct.take(column.codes).reset_index(drop=True)


def _row_labels(labels: np.ndarray) -> pd.Index:
    if labels.dtype != object:
        return pd.Index(labels)
    words = [tidy(str(label)) for label in labels]
    whole = all(re.fullmatch(r"-?\d{1,18}", word) for word in words)
    return pd.Index([int(word) for word in words] if whole else words)
