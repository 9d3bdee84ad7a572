"""A table of predictions as CSV or JSON, a piece at a time."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

import pandas as pd

from gss_py.errors import listing, warn
from gss_py.notes import Note

_ROWS_A_PIECE = 20_000
# A spreadsheet computes a cell that starts with one of these, and may split cells at semicolons or tabs.
_SIGNS = "[=+@＝＋＠－-]"
_FORMULA = re.compile(rf"^(?=[\s\ufeff]*{_SIGNS}|[\t\r])|(?<=[;\t\r\n])(?=\"*{_SIGNS})")
_SIGNED_NUMBER = re.compile(r"[-+][\d.,]*\d[\d.,]*([eE][-+]?\d+)?%?|-[Ii]nf")


def beside(data: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The data's row labels and columns, then the results, under names that the data do not use."""
    if not isinstance(data.index, pd.RangeIndex) or data.index.name is not None:
        names = ["" if name is None else str(name) for name in data.index.names]
        # A stored index that the model uses has been read as a column too.
        levels = ((name, data.index.get_level_values(at)) for at, name in enumerate(names) if name in data)
        data = data.drop(columns=[name for name, level in levels if data[name].tolist() == level.tolist()])
        data = data.reset_index(names=[_unused(name or "row", data) for name in names])
    renamed = {name: _unused(name, data) for name in results if name in data}
    if renamed:
        warn(
            Note(
                "columns_renamed",
                f"The data already have {listing(renamed)}, so the results are in "
                f"{listing(renamed.values())}.",
            )
        )
    return pd.concat([data, results.rename(columns=renamed).set_axis(data.index)], axis=1)


def _unused(name: str, data: pd.DataFrame) -> str:
    candidates = [name, *(f"{name}_{k}" for k in range(2, len(data.columns) + 3))]
    return next(candidate for candidate in candidates if candidate not in data)


def as_csv(blocks: Iterable[pd.DataFrame], delimiter: str) -> Iterator[str]:
    """Floats have all their digits, a gap is an empty cell, and no text can become a formula."""
    for number, table in enumerate(blocks):
        if number == 0:
            yield _lines([map(_cell, table.columns)], delimiter)
        for rows in _pieces(table):
            yield _lines((map(_cell, row) for row in rows), delimiter)


def as_json(blocks: Iterable[pd.DataFrame]) -> Iterator[str]:
    """An array with an object for each row. A gap is null."""
    separator = "\n"
    yield "["
    for table in blocks:
        for rows in _pieces(table):
            records = (dict(zip(table.columns, map(_json_value, row), strict=True)) for row in rows)
            yield separator + ",\n".join(json.dumps(record, default=str) for record in records)
            separator = ",\n"
    yield "\n]\n"


def _pieces(table: pd.DataFrame) -> Iterator[Iterator[tuple[Any, ...]]]:
    formats = {name: _date_format(column) for name, column in table.items() if column.dtype.kind == "M"}
    for start in range(0, len(table), _ROWS_A_PIECE):
        columns = []
        for name, column in table.iloc[start : start + _ROWS_A_PIECE].items():
            values = column.dt.strftime(formats[name]) if formats.get(name) else column
            if getattr(values.dtype, "numpy_dtype", values.dtype) == "float32":
                values = values.astype("float32").astype(str).astype(float)  # or 1.1 would gain digits
            columns.append(values.astype(object).where(column.notna(), None).tolist())
        yield zip(*columns, strict=True)


def _date_format(column: pd.Series) -> str | None:
    """Days alone, where no date has a time."""
    dates = pd.DatetimeIndex(column.dropna())
    return "%Y-%m-%d" if dates.tz is None and dates.is_normalized else None


def _lines(rows: Any, delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        # Whole numbers became floats only because their column has a gap.
        return repr(float(value)).removesuffix(".0")
    if value is None or isinstance(value, Decimal):
        return "" if value is None else format(value, "f")
    # Before Python 3.13 the writer would leave a carriage return unquoted.
    text = str(value).replace("\r\n", "\n").replace("\r", "\n")
    return text if isinstance(value, int) or _SIGNED_NUMBER.fullmatch(text) else _FORMULA.sub("'", text)


def _json_value(value: Any) -> Any:
    if isinstance(value, Decimal):
        return float(value) if Decimal(repr(float(value))) == value else format(value, "f")
    return None if isinstance(value, float) and not math.isfinite(value) else value
