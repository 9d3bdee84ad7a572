"""Reading the cells of a text file whose layout is known."""

import re

import numpy as np
import pandas as pd

from gss_py.data.files.cells import MISSING_IN_TEXT, Cells, is_blank, tidy
from gss_py.data.files.encoding import BLOCK_SIZE
from gss_py.data.files.header import SAMPLE_ROWS, gather
from gss_py.data.files.layout import Layout
from gss_py.data.files.numerals import PLAIN, numeral, proved_marks
from gss_py.data.files.records import split_rows

_QUOTED = re.compile(rb'"[^"\n]*"')
_WHOLE = re.compile(r"[+-]?\d+")
_LARGEST_EXACT_INTEGER = 2**53
# Before 3.1 the default converter can miss the last digit. From then on it is exact, and the option warns.
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


def read_cells(layout: Layout, decimal: str | None) -> Cells:
    """The file's cells: by pandas if the file is long and regular, and otherwise row by row."""
    source = str(layout.path)
    quick = _read_regular(layout, decimal) if len(layout.sample) > SAMPLE_ROWS // 2 else None
    if quick is None:
        with layout.open_data() as text:
            rows = split_rows(text, layout.delimiter, layout.lines_above_data + 1, source)
            columns, lines = gather(rows, layout.names, source, "line")
        marks: frozenset[str] = frozenset()
    else:
        columns, marks = quick
        lines = layout.lines_above_data + 1 + np.arange(len(columns[0]))
    return Cells(
        source,
        layout.names,
        columns,
        lines,
        decimal_marks=marks,
        semicolons=layout.delimiter == ";",
        bare_na_is_missing=layout.bare_na_is_missing,
    )


def _read_regular(layout: Layout, decimal: str | None) -> tuple[list[np.ndarray], frozenset[str]] | None:
    """The columns, with those of plain numbers converted, and their decimal mark. None if in any doubt."""
    count = _count_regular_lines(layout)
    if count is None or any(len(row.cells) != len(layout.names) for row in layout.sample):
        return None
    samples = [
        [cell for cell in (tidy(str(row.cells[at])) for row in layout.sample) if cell not in MISSING_IN_TEXT]
        for at in range(len(layout.names))
    ]
    mark, proved = _sampled_mark(samples, decimal)
    whole = {at for at, cells in enumerate(samples) if cells and all(map(_WHOLE.fullmatch, cells))}
    numeric = {at for at, cells in enumerate(samples) if cells and all(map(PLAIN[mark].fullmatch, cells))}
    # Row labels are numbers only if whole, and long identifiers would lose digits as floats.
    numeric -= {at for at, name in enumerate(layout.names) if not name} - whole
    numeric -= {at for at in whole if max(map(len, samples[at])) > 15}
    if not proved:
        numeric &= whole
    try:
        with layout.open_data() as text:
            frame = pd.read_csv(
                text,
                sep=layout.delimiter,
                header=None,
                nrows=count,
                dtype={at: np.float64 if at in numeric else object for at in range(len(layout.names))},
                decimal=mark,
                keep_default_na=False,
                na_values={at: list(MISSING_IN_TEXT) for at in numeric},
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT_FLOATS,
            )
    except ValueError:  # a cell below the sample is not a plain number
        return None
    columns = [frame[at].to_numpy() for at in frame]
    if len(frame) != count or len(columns) != len(layout.names) or _may_have_blank_rows(columns):
        return None
    for at in whole & numeric:
        known = columns[at][~np.isnan(columns[at])]
        exact = (known == np.rint(known)).all() and (np.abs(known) < _LARGEST_EXACT_INTEGER).all()
        if not exact and (not proved or np.abs(known).max() >= _LARGEST_EXACT_INTEGER):
            return None
        if exact and len(known) == count:
            columns[at] = columns[at].astype(np.int64)
    return columns, frozenset([mark] if numeric - whole else [])


def _sampled_mark(samples: list[list[str]], given: str | None) -> tuple[str, bool]:
    """The decimal mark of the columns of plain numbers, and whether it is beyond doubt."""
    if given:
        return given, True
    marks: set[str] = set()
    for cells in samples:
        by_point, by_comma = ([numeral(cell, mark) for cell in cells] for mark in ".,")
        if all(by_point) or all(by_comma):
            marks |= proved_marks(by_point, by_comma)
    return (marks.pop(), True) if len(marks) == 1 else (".", False)


def _count_regular_lines(layout: Layout) -> int | None:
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
