"""Reading the cells of one sheet of an .xlsx workbook."""

import datetime
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from gss_py.data.files.cells import Cell, RawTable, is_blank
from gss_py.data.files.header import SAMPLE_ROWS, Row, find_header, gather
from gss_py.data.files.options import ReadingOptions, spelling
from gss_py.data.files.source import import_extra
from gss_py.data.files.wanted import Wanted
from gss_py.errors import DataError, listing, suggestion

_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"[<:]f[\s>/]")
_RECALCULATE = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
# A stored 0, as the formats of numbers, times and durations show it.
_ZEROS = (0, datetime.time(), datetime.timedelta())


def read_sheet(path: Path, options: ReadingOptions, wanted: Wanted) -> RawTable:
    """The cells of the chosen sheet, or of the only one that holds a table."""
    with _workbook(path, results=True) as book:
        sheet = _choose_sheet(book.worksheets, options.sheet, path)
        source = f"{path} (sheet {sheet.title!r})"
        rows = [row for row in _rows(sheet) if row.line >= (options.header_row or 1)]
        merged, has_formulas = _markup(sheet)
    width = max([*(len(row.cells) for row in rows), 0])
    rows = [row._replace(cells=[*row.cells, *[""] * (width - len(row.cells))]) for row in rows]
    header = find_header(rows[:SAMPLE_ROWS], options.header_row, source, "row")
    if has_formulas:
        unread = {at for at, name in enumerate(header.names, 1) if name and not wanted.is_read(name)}
        _refuse_uncomputed_formulas(path, sheet.title, header.row.line, unread, source)
    below = {row.line: list(row.cells) for row in rows if row.line > header.row.end}
    for span in merged:
        _fill(below, span)
    numbers = range(header.row.end + 1, rows[-1].line + 1) if wanted.empty_records else below
    columns, lines = gather((Row(at, below.get(at, []), at) for at in numbers), header.names, source, "row")
    return RawTable(source, header.names, columns, lines, unit="row")


@contextmanager
def _workbook(path: Path, *, results: bool) -> Iterator[Any]:
    """The workbook, with either the formulas or their stored results."""
    openpyxl = import_extra("openpyxl", "excel", path)
    # Given a path, openpyxl would judge the file by its extension.
    with path.open("rb") as stream, warnings.catch_warnings():
        # Its warnings are about styles and features that would be lost on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        try:
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=results)) as book:
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # some programs record a size that cuts the table short
                yield book
        except (DataError, MemoryError):
            raise
        except Exception as error:  # damage surfaces as any of a dozen errors of zip and XML
            raise DataError(
                f"{path} is damaged, or is a zip archive other than an .xlsx workbook ({error}). "
                "Unpack it, or save the table again as .xlsx or CSV."
            ) from error


def _choose_sheet(sheets: list[Any], wanted: str | int | None, path: Path) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        tables = [sheet for sheet in visible if _holds_table(sheet, 2)]
        tables = tables or [sheet for sheet in visible if _holds_table(sheet, 1)] or visible[:1]
        if len(tables) > 1:
            raise DataError(
                f"{path} has tables on the sheets {listing(repr(sheet.title) for sheet in tables)}. "
                f"Choose one, such as {spelling('sheet', tables[0].title)}."
            )
        return tables[0]
    folded = [title.strip().casefold() for title in titles]
    if isinstance(wanted, str) and wanted.strip().casefold() in folded:
        return sheets[folded.index(wanted.strip().casefold())]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise DataError(
        f"{path} has no sheet {wanted!r}. {spelling('sheet')} can be {listing(map(repr, titles), 20)}, or a "
        f"position from 1.{suggestion(wanted, titles)}"
    )


def _holds_table(sheet: Any, columns: int) -> bool:
    rows = islice(_rows(sheet), SAMPLE_ROWS)
    return sum(sum(not is_blank(cell) for cell in row.cells) >= columns for row in rows) > 1


def _rows(sheet: Any) -> Iterator[Row]:
    """The rows that are not blank."""
    for number, stored in enumerate(sheet.iter_rows(), 1):
        cells = list(map(_cell, stored))
        while cells and is_blank(cells[-1]):
            cells.pop()
        if cells:
            yield Row(number, cells, number)


def _cell(stored: Any) -> Cell:
    value = stored.value
    if isinstance(value, datetime.datetime):
        if value.year > 1900 or re.search("[dy]", stored.number_format, re.IGNORECASE):
            return value.isoformat(sep=" ").removesuffix(" 00:00:00")
        # A day or more in a format for times of day. Serial numbers count a 29 February 1900.
        value -= datetime.datetime(1899, 12, 31 if value.month < 3 else 30)
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    if type(value) is int and re.fullmatch("00+", stored.number_format):
        return str(value).zfill(len(stored.number_format))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)


def _markup(sheet: Any) -> tuple[list[Any], bool]:
    """The merged ranges, which openpyxl shows only on loading every cell; and whether there are formulas."""
    from openpyxl.worksheet.cell_range import CellRange

    with sheet._get_source() as stream:
        markup = stream.read()
    return [CellRange(span.decode()) for span in _MERGED.findall(markup)], bool(_FORMULA.search(markup))


def _fill(rows: dict[int, list[Cell]], span: Any) -> None:
    """A merged value belongs to all its cells, unless it has its row to itself, as a remark has."""
    first = rows.get(span.min_row, [])
    if sum(not is_blank(cell) for cell in first) > (span.max_col > span.min_col):
        for number in filter(rows.__contains__, range(span.min_row, span.max_row + 1)):
            for at in range(span.min_col - 1, min(span.max_col, len(first))):
                rows[number][at] = first[span.min_col - 1]


def _refuse_uncomputed_formulas(path: Path, title: str, top: int, unread: set[int], source: str) -> None:
    """A script stores no result for a formula, or stores 0 and asks for all to be computed on opening."""
    with zipfile.ZipFile(path) as archive:
        parts = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        is_provisional = any(map(_RECALCULATE.search, parts))
    by_column = defaultdict(list)
    with _workbook(path, results=False) as formulas, _workbook(path, results=True) as results:
        for rows in zip(*(book[title].iter_rows(min_row=top) for book in (formulas, results)), strict=True):
            for cell, result in zip(*rows, strict=True):
                if cell.data_type == "f" and cell.column not in unread:
                    by_column[cell.column].append(result)
        for cells in by_column.values():
            absent = [cell for cell in cells if cell.value is None and cell.data_type == "n"]
            if absent or (is_provisional and all(cell.value in _ZEROS for cell in cells)):
                raise DataError(
                    f"Cell {(absent or cells)[0].coordinate} of {source} holds a formula that was never "
                    "computed. Open the workbook in a spreadsheet program, recalculate it and save it."
                )
