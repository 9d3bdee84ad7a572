"""Reading the cells of one sheet of an .xlsx workbook."""

import datetime
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from gss_py.data.files.cells import Cell, Cells, is_blank
from gss_py.data.files.header import SAMPLE_ROWS, Row, find_header, gather
from gss_py.data.files.options import Options, spelling
from gss_py.data.files.source import import_extra
from gss_py.errors import DataError, listing, suggestion


def read_sheet(path: Path, options: Options) -> Cells:
    """The cells of the chosen sheet, or of the only one that holds a table."""
    with _workbook(path, results=True) as book:
        sheet = _choose_sheet(book.worksheets, options.sheet, path)
        source = f"{path} (sheet {sheet.title!r})"
        uncomputed: set[tuple[int, int]] = set()
        rows = [row for row in _rows(sheet, uncomputed) if row.line >= (options.header_row or 1)]
    if uncomputed:
        _refuse_uncomputed_formulas(path, sheet.title, uncomputed, source)
    width = max((len(row.cells) for row in rows), default=0)
    rows = [row._replace(cells=[*row.cells, *[""] * (width - len(row.cells))]) for row in rows]
    header = find_header(rows[:SAMPLE_ROWS], options.header_row, source, "row")
    columns, lines = gather((row for row in rows if row.line > header.row.end), header.names, source, "row")
    return Cells(source, header.names, columns, lines, unit="row")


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
        f"{path} has no sheet {wanted!r}. sheet (--sheet) can be {listing(map(repr, titles), 20)}, or a "
        f"position from 1.{suggestion(wanted, titles)}"
    )


def _holds_table(sheet: Any, columns: int) -> bool:
    rows = islice(_rows(sheet, set()), SAMPLE_ROWS)
    return sum(sum(not is_blank(cell) for cell in row.cells) >= columns for row in rows) > 1


def _rows(sheet: Any, valueless: set[tuple[int, int]]) -> Iterator[Row]:
    """The rows that are not blank. Cells that are stored without a value are added to `valueless`."""
    for number, stored in enumerate(sheet.iter_rows(), 1):
        valueless.update(
            (cell.row, cell.column)
            for cell in stored
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
        )
        cells = [_cell(cell.value) for cell in stored]
        while cells and is_blank(cells[-1]):
            cells.pop()
        if cells:
            yield Row(number, cells, number)


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)


def _refuse_uncomputed_formulas(path: Path, title: str, valueless: set[tuple[int, int]], source: str) -> None:
    """A workbook written by a script has formulas without results, which would pass for gaps."""
    with _workbook(path, results=False) as book:
        for stored in book[title].iter_rows():
            for cell in stored:
                if cell.data_type == "f" and (cell.row, cell.column) in valueless:
                    raise DataError(
                        f"Cell {cell.coordinate} of {source} holds a formula that was never computed. "
                        "Open the workbook in a spreadsheet program and save it."
                    )
