"""Giving each column its type, with the whole file as evidence for how numbers and dates are written."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data.files.cells import MISSING_IN_TEXT, Cell, RawTable, may_be_missing, tidy
from gss_py.data.files.dates import has_zone, is_date, iso_date
from gss_py.data.files.evidence import Ambiguous, Evidence
from gss_py.data.files.numerals import MARKS, numeral, without_unit
from gss_py.data.files.options import ReadingOptions, spelling
from gss_py.data.files.stacking import exact_integers
from gss_py.data.files.wanted import Wanted
from gss_py.data.labels import TRUTHS, plain_label
from gss_py.data.times import read_elapsed
from gss_py.errors import DataError

_CODE = re.compile(r"0\d+|\d{16,}")
_PADDED = re.compile(r"^\+|^-?0\d|\.\d+0$|[eE]\d|\d{16}\.")
_LONGEST_INTEGER = 80
_TWO_LETTER_CODE = re.compile("[A-Z]{2}")


class _Column:
    """One untyped column. Each distinct cell is parsed once, however often it occurs."""

    def __init__(self, cells: RawTable, position: int, wanted: Wanted) -> None:
        self.cells = cells
        self.name = cells.names[position]
        self.codes, distinct = pd.factorize(cells.columns[position])
        self.distinct: list[Cell] = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        self.known, self.minds_spelling = wanted.levels(self.name), wanted.minds_spelling(self.name)
        self.is_value = np.array(
            [not may_be_missing(x) or x in self.known for x in self.distinct], dtype=bool
        )
        self.values = [cell for cell, keep in zip(self.distinct, self.is_value, strict=True) if keep]
        self.amounts, self.unit = without_unit(self.values)

    @cached_property
    def numerals(self) -> dict[str, list[str | None]]:
        """The values read with each decimal mark."""
        return {mark: [numeral(cell, mark) for cell in self.amounts] for mark in MARKS}

    @cached_property
    def dates(self) -> dict[bool, list[str | None]]:
        """The values read day first and month first. Empty unless every one is a date."""
        if not all(map(is_date, self.values)):
            return {}
        return {dayfirst: [iso_date(cell, dayfirst) for cell in self.values] for dayfirst in (True, False)}

    def evidence(self) -> Evidence:
        rows = np.bincount(self.codes)[self.is_value]
        point, comma = (np.array([text is not None for text in self.numerals[m]], dtype=bool) for m in MARKS)
        words = [str(cell) for cell in self.values]
        levels = {str(cell) for cell in self.distinct} - MISSING_IN_TEXT
        readings = list(zip(*self.dates.values(), strict=True))
        zoned = np.array([has_zone(str(by_day or by_month)) for by_day, by_month in readings], dtype=bool)
        every = {
            "date": bool(self.dates),
            # Only as pandas writes them, so that a label is spelt the same before and after.
            "duration": all(" days " in word and read_elapsed(word) is not None for word in words),
            "truth": all(word.lower() in TRUTHS for word in words),
            "digits": all(word.isdecimal() for word in words),
            "two letters": all(map(_TWO_LETTER_CODE.fullmatch, levels)),
        }
        some = {
            "code": every["digits"] and any(map(_CODE.fullmatch, words)),
            "two letters": bool(levels),
            "two numbers": any(a != b and a and b for a, b in zip(*self.numerals.values(), strict=True)),
            "two dates": any(by_day != by_month for by_day, by_month in readings),
        }
        spelt = {mark: list(filter(None, self.numerals[mark])) for mark in MARKS if self.minds_spelling}
        return Evidence(
            values=int(rows.sum()),
            numbers=int(rows[point | comma].sum()),
            marks=self._first({".": point & ~comma, ",": comma & ~point}),
            units=self._first({self.unit: point | comma}),
            orders=self._first(
                {not way: np.array([not d for d in read]) for way, read in self.dates.items()}
            ),
            zones=self._first({True: zoned, False: ~zoned}),
            padded=frozenset(mark for mark in spelt if any(map(_PADDED.search, spelt[mark]))),
            places=frozenset((mark, len(text.partition(".")[2])) for mark in spelt for text in spelt[mark]),
            every=frozenset(name for name, holds in every.items() if holds),
            some=frozenset(name for name, holds in some.items() if holds),
        )

    def _first(self, found: dict[Any, np.ndarray]) -> dict[Any, str]:
        return {way: self.cite(int(where.argmax())) for way, where in found.items() if where.any()}

    def cite(self, value: int) -> str:
        """One of the values, and where it first occurs."""
        row = int(np.argmax(self.codes == np.flatnonzero(self.is_value)[value]))
        return f"{self.values[value]!r} in column {self.name!r} on {self.cells.place(row)}"

    def spread(self, parsed: Sequence[object] | np.ndarray, dtype: object = None) -> pd.Series:
        """An entry for each row from an entry for each value, with gaps at the rest."""
        positions = np.where(self.is_value, np.cumsum(self.is_value) - 1, -1)[self.codes]
        return pd.Series(parsed, dtype=dtype).reindex(positions).reset_index(drop=True)


@dataclass(eq=False)
class Typist:
    """Types a table's cells, whole or block by block. An ambiguous column that is not needed stays text."""

    options: ReadingOptions
    wanted: Wanted
    evidence: dict[str, Evidence] = field(default_factory=dict)
    marks: frozenset[str] = frozenset()  # those proved by columns that came as numbers
    _notes: dict[str, str] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        """The warnings that later evidence has not overtaken."""
        return [note for name, note in self._notes.items() if self.evidence[name].holds_letter_codes]

    def frame(
        self, cells: RawTable, learn: bool = True, others: Callable[[], RawTable] | None = None
    ) -> pd.DataFrame:
        """The frame of these cells, by all the evidence so far. With `learn`, they add to it.

        So do the `others`, the columns that are not wanted, but only if these leave a doubt.
        """
        untyped = self._learn(cells) if learn else self._untyped(cells)
        if learn and others is not None and self._is_in_doubt(cells.names):
            self._learn(others())
        marks, orders = self._proved()
        typed = dict(zip(cells.names, cells.columns, strict=True))
        for name, column in untyped.items():
            evidence = self.evidence.get(name) or column.evidence()
            try:
                if evidence.kind == "number":
                    typed[name] = self._numbers(column, evidence, marks)
                elif evidence.kind == "duration":
                    typed[name] = column.spread(pd.to_timedelta(list(map(read_elapsed, column.values))))
                elif evidence.kind == "date":
                    typed[name] = _dates(column, evidence, self.options.dayfirst, orders)
                elif evidence.kind == "truth":
                    truths = [TRUTHS[str(cell).lower()] for cell in column.values]
                    typed[name] = column.spread(truths, bool if column.is_value.all() else "boolean")
                else:
                    typed[name] = self._text(column, evidence)
            except DataError:
                if self.wanted.is_needed(name):
                    raise
                typed[name] = self._text(column, evidence)
        labels = typed.pop("", None)
        frame = pd.DataFrame(typed, pd.RangeIndex(len(cells.lines)))
        if labels is not None:
            frame.index = _row_labels(labels)
        return frame

    def _untyped(self, cells: RawTable) -> dict[str, _Column]:
        return {
            name: _Column(cells, position, self.wanted)
            for position, name in enumerate(cells.names)
            if name and cells.columns[position].dtype == object
        }

    def _is_in_doubt(self, names: list[str]) -> bool:
        marks, orders = self._proved()
        shown = {fact for name in filter(None, names) for fact in self.evidence[name].some}
        return ("two numbers" in shown and not marks and self.options.decimal is None) or (
            "two dates" in shown and not orders and self.options.dayfirst is None
        )

    def _learn(self, cells: RawTable) -> dict[str, _Column]:
        untyped = self._untyped(cells)
        self.marks |= cells.decimal_marks
        for position, name in enumerate(cells.names):
            if name:
                found = untyped[name].evidence() if name in untyped else _bulk_evidence(cells, position)
                self.evidence[name] = self.evidence.get(name, Evidence()) + found
        return untyped

    @property
    def verdict(self) -> tuple[object, ...]:
        """Blocks that were typed under the same verdict were typed alike."""
        return self._proved(), {name: evidence.verdict for name, evidence in self.evidence.items()}

    def _proved(self) -> tuple[set[str], set[bool]]:
        found = self.evidence.values()
        return (
            set(self.marks).union(*(evidence.proved_marks for evidence in found)),
            set[bool]().union(*(evidence.proved_orders for evidence in found)),
        )

    def _numbers(self, column: _Column, evidence: Evidence, file_marks: set[str]) -> pd.Series:
        if len(evidence.units) > 1:
            second, first, *_ = evidence.units.values()
            raise DataError(f"{first} and {second} differ in their unit. Write the column one way.")
        mark = _decimal_mark(column, evidence, self.options.decimal, file_marks)
        reading = column.numerals[mark]
        if column.unit == "%":
            # A workbook stores 12% as 0.12, and its export to CSV should read the same.
            reading = [text and repr(float(f"{text}e-2")) for text in reading]
        numbers = [text for text in reading if text is not None]
        if evidence.numbers < evidence.values or len(numbers) < len(reading):
            # The words stand out among plain numerals, for whoever uses the column to point at.
            return self._text(column, evidence, dict(zip(column.values, reading, strict=True)))
        is_padded = self.wanted.is_factor(column.name) and mark in evidence.padded
        if not is_padded and any(isinstance(level, str) for level in column.known):
            # A spreadsheet turns 01 into 1, which as a number still finds its level.
            return column.spread(
                [x if x in column.known else plain_label(Decimal(x)) for x in numbers], object
            )
        if is_padded or self.wanted.copy == "csv" or (self.wanted.copy and evidence.holds_codes(mark)):
            return column.spread(numbers)
        if all(text.lstrip("+-").isdigit() and len(text) < _LONGEST_INTEGER for text in numbers):
            return column.spread(exact_integers([int(text) for text in numbers], not column.is_value.all()))
        return column.spread([float(text) for text in numbers], np.float64)

    def _text(
        self, column: _Column, evidence: Evidence, numerals: dict[Cell, str | None] | None = None
    ) -> pd.Series:
        words = [(numerals and numerals.get(cell)) or str(cell) for cell in column.distinct]
        levels = set(words) - (MISSING_IN_TEXT - column.known)
        is_doubtful = "NA" in words and "NA" not in levels
        if is_doubtful and evidence.holds_letter_codes and not column.cells.bare_na_is_missing:
            levels.add("NA")
            if self.wanted.is_needed(column.name):
                self._notes.setdefault(
                    column.name,
                    f"Column {column.name!r} of {column.cells.source} holds two-letter codes, so 'NA' is "
                    "read as one of them. If it means a missing value, leave those cells empty.",
                )
        if not levels:
            return pd.Series(np.full(len(column.codes), np.nan))
        distinct = pd.Series([word if word in levels else np.nan for word in words])
        return distinct.take(column.codes).reset_index(drop=True)


def _bulk_evidence(cells: RawTable, position: int) -> Evidence:
    numbers = cells.columns[position]
    present = numbers == numbers
    if not present.any():
        return Evidence()

    def cite(where: np.ndarray) -> str:
        row = int(where.argmax())
        return f"{numbers[row]} in column {cells.names[position]!r} on {cells.place(row)}"

    count, fractions = int(present.sum()), present & (numbers != np.rint(numbers))
    marks = dict.fromkeys(cells.decimal_marks, cite(fractions)) if fractions.any() else {}
    return Evidence(count, count, marks, {"": cite(present)}, every=frozenset())


def _decimal_mark(column: _Column, evidence: Evidence, given: str | None, file_marks: set[str]) -> str:
    by_point, by_comma, own = column.numerals["."], column.numerals[","], evidence.marks
    if given:
        for other in own.keys() - {given}:
            raise DataError(
                f"{own[other]} is not a number with {spelling('decimal', given)}. "
                "Correct the cell or the option."
            )
        return given
    if len(own) == 2:
        raise DataError(
            f"{own['.']} has a decimal point, but {own[',']} has a decimal comma. Write the column one way."
        )
    # A file split by commas seldom has decimal commas, so a column such as "1,2" is not proof for the rest.
    marks = set(own) or file_marks
    if not own and marks and column.cells.delimiter == ",":
        marks = marks | {"."}
    if len(marks) == 1:
        return next(iter(marks))
    # 1.234 is taken at face value unless something in the file speaks of decimal commas.
    suspect = ",." if marks or column.cells.delimiter == ";" else ","
    for at, cell in enumerate(column.values):
        if by_point[at] != by_comma[at] and any(mark in str(cell) for mark in suspect):
            raise Ambiguous(
                f"{column.cite(at)} is ambiguous, and the other numbers do not decide. "
                f"It is {by_point[at]} with {spelling('decimal', '.')} "
                f"and {by_comma[at]} with {spelling('decimal', ',')}."
            )
    return "."


def _dates(column: _Column, evidence: Evidence, given: bool | None, file_orders: set[bool]) -> pd.Series:
    reading = [text for text in column.dates[_day_comes_first(column, evidence, given, file_orders)] if text]
    if len(evidence.zones) == 2:
        raise DataError(
            f"{evidence.zones[True]} has a time zone, but {evidence.zones[False]} has none. "
            "Write the column one way."
        )
    try:
        stamps = pd.to_datetime(reading, format="ISO8601", utc=True in evidence.zones)
    except pd.errors.OutOfBoundsDatetime as error:
        raise DataError(
            f"Column {column.name!r} of {column.cells.source} has a date that pandas cannot hold: "
            f"they run from {min(reading)} to {max(reading)}."
        ) from error
    return column.spread(stamps)


def _day_comes_first(column: _Column, evidence: Evidence, given: bool | None, file_orders: set[bool]) -> bool:
    by_day, by_month, own = column.dates[True], column.dates[False], evidence.orders
    if given is not None:
        if (not given) in own:
            raise DataError(
                f"{own[not given]} is not a date with {spelling('dayfirst', given)}. "
                "Correct the cell or the option."
            )
        return given
    if len(own) == 2:
        raise DataError(
            f"{own[True]} has the day first, but {own[False]} has the month first. Write the column one way."
        )
    orders = set(own) or file_orders
    if len(orders) == 1:
        return next(iter(orders))
    for at, cell in enumerate(column.values):
        # The countries that write 03.04.2021 all put the day first.
        if by_day[at] != by_month[at] and "." not in str(cell)[:3]:
            raise Ambiguous(
                f"{column.cite(at)} is ambiguous, and the other dates do not decide. "
                f"It is {str(by_day[at])[:10]} with {spelling('dayfirst', True)} "
                f"and {str(by_month[at])[:10]} with {spelling('dayfirst', False)}."
            )
    return True


def _row_labels(labels: np.ndarray) -> pd.Index:
    if labels.dtype != object:
        return pd.Index(labels)
    words = [tidy(str(label)) for label in labels]
    whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", word) for word in words)
    return pd.Index([int(word) for word in words] if whole else words)
