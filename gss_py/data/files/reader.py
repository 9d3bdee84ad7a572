"""From a path to a frame."""

import os
from typing import NamedTuple

import pandas as pd

from gss_py.data.files.blocks import TableFiles
from gss_py.data.files.header import NoRows
from gss_py.data.files.options import ReadingOptions
from gss_py.data.files.wanted import Wanted


class Numbered(NamedTuple):
    frame: pd.DataFrame
    lines: pd.Index  # each row's line as an editor or a spreadsheet shows it; in Parquet, its count from 1
    names: list[str]  # of all the table's columns


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read a local CSV, TSV, compressed text, Excel (.xlsx) or Parquet file, or a folder of them.

    Each option is detected when it is left out. What the file cannot decide raises a `DataError` that names
    the line, the value and the option that settles it.

    Args:
        encoding: The text encoding, such as "cp1252".
        delimiter: One character, or "tab" or "space".
        decimal: "." or ",". The other mark then separates thousands.
        dayfirst: Whether 03/04/2021 is the third of April.
        sheet: A workbook's sheet, by name or by position from 1.
        header_row: The line or row that holds the names, counted from 1.
    """
    return read_numbered(
        path, Wanted(), ReadingOptions(encoding, delimiter, decimal, dayfirst, sheet, header_row)
    ).frame


def read_numbered(path: str | os.PathLike[str], wanted: Wanted, options: ReadingOptions) -> Numbered:
    """The wanted columns that the table has, with each row's place. A table to copy may have no rows."""
    files = TableFiles(path, wanted, options)
    try:
        frame, lines, _ = files.whole()
    except NoRows:
        if not wanted.copy:
            raise
        frame, lines = pd.DataFrame(columns=files.names()), pd.RangeIndex(0)
    return Numbered(frame, lines, files.names())
