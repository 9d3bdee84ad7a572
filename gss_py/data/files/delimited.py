"""Reading the cells of a text file whose layout is known."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gss_py.data.files.cells import MISSING_IN_TEXT, RawTable, is_blank, tidy
from gss_py.data.files.encoding import BLOCK_SIZE
from gss_py.data.files.header import SAMPLE_COLUMNS, SAMPLE_ROWS, gather
from gss_py.data.files.layout import Dialect
from gss_py.data.files.names import folded
from gss_py.data.files.numerals import PLAIN, numeral, proved_marks
from gss_py.data.files.records import split_rows
from gss_py.data.files.stacking import LARGEST_EXACT_INTEGER
from gss_py.errors import DataError

_QUOTED = re.compile(rb'"[^"\n]*"')
_WHOLE = re.compile(r"[+-]?\d+")
_RESPELT = re.compile(r"\0 *(\+|-?0\d|-?\d{16})|[.,]\d*0 *\0|[eE]\d")
_FEWEST_ROWS_IN_BULK = SAMPLE_ROWS // 2
_NO_MARK = "\x1e"
# Before 3.1 the default converter can miss the last digit. From then on it is exact, and the option warns.
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


@dataclass(frozen=True)
class _PlainColumns:
    """The columns whose sample is all plain numbers. They can be converted in bulk, which is far quicker."""

    numeric: set[int]
    whole: set[int]
    mark: str


def read_cells(
    layout: Dialect,
    decimal: str | None,
    is_read: Callable[[str], bool] = lambda name: True,
    is_text: Callable[[str], bool] = lambda name: False,
    empty_records: bool = False,
    to_copy: bool = False,
) -> RawTable:
    """The cells of the columns that are read: by pandas if the file is long and regular, or else row by row.

    Plain numbers are converted, except in the columns that are to stay text. In a table `to_copy`, only
    fractions are, and only if a float would spell them the same.
    """
    source = str(layout.path)
    used = [at for at, name in enumerate(layout.names) if is_read(name)]
    plain = _plain_columns(layout, decimal, [at for at in used if not is_text(layout.names[at])])
    early = _PlainColumns(set(), set(), plain.mark) if to_copy else plain
    in_bulk = len(layout.sample) >= _FEWEST_ROWS_IN_BULK
    columns = _read_regular(layout, early, used, empty_records) if in_bulk else None
    if columns is None:
        with layout.open_data() as text:
            rows = split_rows(text, layout.delimiter, layout.lines_above_data + 1, source, empty_records)
            gathered, lines = gather(rows, layout.names, source, "line")
        columns = {at: gathered[at] for at in used}
    else:
        lines = layout.lines_above_data + 1 + np.arange(len(columns[used[0]]))
    for at in plain.numeric - plain.whole if to_copy else plain.numeric:
        if columns[at].dtype == object and not (
            to_copy and _RESPELT.search("\0".join(["", *columns[at], ""]))
        ):
            numbers = _as_floats(columns[at], plain.mark)
            if numbers is not None and not (at in plain.whole and _may_be_rounded(numbers)):
                columns[at] = numbers
    for at in plain.whole:
        numbers = columns[at]
        if numbers.dtype != object and (numbers == np.rint(numbers)).all():
            columns[at] = numbers.astype(np.int64)
    shows_mark = any(columns[at].dtype != object for at in plain.numeric - plain.whole)
    return RawTable(
        source,
        [layout.names[at] for at in used],
        [columns[at] for at in used],
        lines,
        decimal_marks=frozenset([plain.mark] if shows_mark else []),
        delimiter=layout.delimiter,
        bare_na_is_missing=layout.bare_na_is_missing,
    )


def refuse_doubt(layout: Dialect, needed: set[str] | None, cells: RawTable | None = None) -> None:
    """Stop if the code page is a guess that could spoil a needed column of the cells, or hide its name."""
    if layout.encoding.doubt is None:
        return
    if needed is None or not all(name.isascii() for name in needed - set(map(folded, layout.names))):
        raise DataError(layout.encoding.doubt)
    if cells is not None and any(
        folded(name) in needed and column.dtype == object and not "".join(column).isascii()
        for name, column in zip(cells.names, cells.columns, strict=True)
    ):
        raise DataError(layout.encoding.doubt)


def _plain_columns(layout: Dialect, decimal: str | None, among: list[int]) -> _PlainColumns:
    width = len(layout.names)
    rows = [row.cells for row in layout.sample if len(row.cells) >= width]
    if len(rows) < _FEWEST_ROWS_IN_BULK:
        return _PlainColumns(set(), set(), _NO_MARK)

    def sample(at: int) -> list[str]:
        return [cell for cell in (tidy(str(row[at])) for row in rows) if cell not in MISSING_IN_TEXT]

    samples = {at: cells for at in among if (cells := sample(at))}
    whole = {at for at, cells in samples.items() if all(map(_WHOLE.fullmatch, cells))}
    mark = decimal or _sampled_mark(list(samples.values()))
    if mark is None and len(whole) < len(samples):
        mark = _sampled_mark([*samples.values(), *map(sample, range(min(width, SAMPLE_COLUMNS)))])
    if mark is None:
        # A later 1.000 must not pass for 1, so the parser is given a mark that it will never meet.
        return _PlainColumns(whole, whole, "." if layout.delimiter == "," else _NO_MARK)
    numeric = {
        at for at, cells in samples.items() if layout.names[at] and all(map(PLAIN[mark].fullmatch, cells))
    }
    return _PlainColumns(numeric | whole, whole, mark)


def _read_regular(
    layout: Dialect, plain: _PlainColumns, used: list[int], empty_records: bool
) -> dict[int, np.ndarray] | None:
    """The columns as pandas reads them, or None if it might have misread them."""
    count = _count_regular_lines(layout)
    if count is None:
        return None
    some = len(used) < len(layout.names)
    try:
        with layout.open_data() as text:
            frame = pd.read_csv(
                text,
                sep=layout.delimiter,
                header=None,
                nrows=count,
                usecols=used if some else None,
                dtype={at: np.float64 if at in plain.numeric else object for at in used},
                decimal=plain.mark,
                keep_default_na=False,
                na_values={at: list(MISSING_IN_TEXT) for at in plain.numeric},
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT_FLOATS,
            )
    except ValueError:  # a cell below the sample is not a plain number
        return None
    columns = {at: frame[at].to_numpy() for at in frame}
    if frame.shape != (count, len(used)):
        return None
    if _may_have_blank_rows(list(columns.values())) and (not empty_records or len(layout.names) == 1):
        # Only the other columns can tell a blank row from one with gaps.
        every = _read_regular(layout, plain, list(range(len(layout.names))), False) if some else None
        return every and {at: every[at] for at in used}
    return None if any(_may_be_rounded(columns[at]) for at in plain.whole) else columns


def _as_floats(column: np.ndarray, mark: str) -> np.ndarray | None:
    """The column as floats, if it has nothing but plain numbers and gaps."""
    text = "\0".join("nan" if cell in MISSING_IN_TEXT else cell for cell in column)
    # `float` alone would also accept underscores, and points where the mark is a comma.
    if re.search(rf"[^-+0-9eEna \0{mark}]", text):
        return None
    try:
        return np.fromiter(map(float, text.replace(mark, ".").split("\0")), np.float64, len(column))
    except ValueError:
        return None


def _may_be_rounded(integers: np.ndarray) -> bool:
    """Long identifiers lose digits as floats."""
    return bool((np.abs(integers) >= LARGEST_EXACT_INTEGER).any())


def _sampled_mark(samples: list[list[str]]) -> str | None:
    """The decimal mark, if the columns of numbers prove one and only one."""
    marks: set[str] = set()
    for cells in samples:
        by_point, by_comma = ([numeral(cell, mark) for cell in cells] for mark in ".,")
        if all(by_point) or all(by_comma):
            marks |= proved_marks(by_point, by_comma)
    return marks.pop() if len(marks) == 1 else None


def _count_regular_lines(layout: Dialect) -> int | None:
    """The number of lines of data, if each is one row of the right width. pandas would pad a short one."""
    if layout.delimiter == " " or not layout.delimiter.isascii():
        return None
    delimiter = layout.delimiter.encode()
    content = bytes(set(range(256)) - set(delimiter + b'"\n'))
    expected = delimiter * (len(layout.names) - 1) + b"\n"
    count = 0
    with layout.open_data() as text:
        block = text.read(BLOCK_SIZE) + text.readline()
        while block:
            following = text.read(BLOCK_SIZE) + text.readline()
            if not following:
                block = block.rstrip("\n") + "\n"
            skeleton = block.encode().translate(None, content)
            if b'"' in skeleton:
                skeleton = _QUOTED.sub(b"", skeleton.replace(b'""', b""))
            lines = len(skeleton) // len(expected)
            if skeleton != expected * lines:
                return None
            count, block = count + lines, following
    return count


def _may_have_blank_rows(columns: list[np.ndarray]) -> bool:
    rows = np.arange(len(columns[0]))
    for column in sorted(columns, key=lambda column: column.dtype == object):
        cells = column[rows]
        blank = (
            [pd.isna(cell) or is_blank(cell) for cell in cells] if cells.dtype == object else np.isnan(cells)
        )
        rows = rows[np.asarray(blank, dtype=bool)]
    return len(rows) > 0
