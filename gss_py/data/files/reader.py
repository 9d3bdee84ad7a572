"""From a path to a frame."""

import os
from collections.abc import Collection
from typing import Any, NamedTuple

import pandas as pd

from gss_py.data.files.blocks import TableFiles
from gss_py.data.files.columns import Typist
from gss_py.data.files.delimited import read_cells, refuse_doubt
from gss_py.data.files.excel import read_sheet
from gss_py.data.files.header import NoRows
from gss_py.data.files.layout import detect_layout
from gss_py.data.files.names import folded, named_columns, refuse_duplicates
from gss_py.data.files.options import Options
from gss_py.data.files.parquet import read_parquet
from gss_py.data.files.source import detect_format, is_folder, local_file, reading
from gss_py.data.files.totals import without_totals
from gss_py.errors import warn


class Numbered(NamedTuple):
    frame: pd.DataFrame
    lines: pd.Index  # each row's line as an editor or a spreadsheet shows it; in Parquet, its count from 1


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
    """Read a local CSV, TSV, gzip-compressed text, Excel (.xlsx) or Parquet file.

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
    return _read(path, Options(encoding, delimiter, decimal, dayfirst, sheet, header_row), None).frame


def read_columns(path: str | os.PathLike[str], names: Collection[str], **options: Any) -> pd.DataFrame:
    """The frame of `read_table`, except that an ambiguous column outside `names` is left as text.

    Names match whatever their case and outer spaces. One that the file lacks is no error. The files
    of a folder are read as one table.
    """
    return read_numbered(path, names, **options).frame


def read_numbered(
    path: str | os.PathLike[str], names: Collection[str], *, to_copy: bool = False, **options: Any
) -> Numbered:
    """`read_columns`, with each row's place in the file.

    A table that is read `to_copy` into another file may have no rows, keeps the zeros of codes such as 007,
    and needs its encoding to be sure for every column.
    """
    try:
        if is_folder(path):
            return Numbered(*TableFiles(path, names, Options(**options), to_copy).whole()[:2])
        return _read(path, Options(**options), {folded(name) for name in names}, to_copy)
    except NoRows as error:
        if not to_copy:
            raise
        refuse_duplicates(error.names, str(path))
        return Numbered(pd.DataFrame(columns=error.names), pd.RangeIndex(0))


def _read(
    path: str | os.PathLike[str], options: Options, needed: set[str] | None, to_copy: bool = False
) -> Numbered:
    with reading(path):
        file = local_file(path)
        kind = detect_format(file)
        options.refuse_unsuited(kind, file)
        if kind == "parquet":
            frame = read_parquet(file)
            return Numbered(frame, pd.RangeIndex(1, len(frame) + 1))
        if kind == "excel":
            cells = read_sheet(file, options)
        else:
            layout = detect_layout(file, options)
            refuse_doubt(layout, None if to_copy else needed)
            cells = read_cells(layout, options.decimal, to_copy)
            refuse_doubt(layout, needed, cells)
    cells = without_totals(named_columns(cells))
    typist = Typist(options, lambda name: needed is None or folded(name) in needed, to_copy)
    frame = typist.frame(cells)
    for note in typist.notes:
        warn(note)
    return Numbered(frame, pd.Index(cells.lines))
