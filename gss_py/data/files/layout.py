"""How a text file is laid out: its encoding, delimiter and header. Nothing here holds the whole file."""

import csv
import io
import re
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TextIO

from gss_py.data.files.cells import is_blank, tidy
from gss_py.data.files.encoding import Encoding, detect_encoding
from gss_py.data.files.header import SAMPLE_ROWS, Header, Row, find_header, usual_width
from gss_py.data.files.numerals import is_number
from gss_py.data.files.options import ReadingOptions
from gss_py.data.files.records import NO_DELIMITER, split_rows
from gss_py.data.files.source import open_bytes
from gss_py.errors import DataError

# On a tie the earlier wins: commas are the likeliest to be part of the values.
_DELIMITERS = ("\t", ";", "|", ",")
_DECLARATION = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t ]*\s*', re.IGNORECASE)
_QUOTED_CELL = re.compile(r'"(?<![^\t;|, \n]")(?:[^"]++|"")*+"(?![^\t;|, \n])')
_SAMPLE_LINES = 10 * SAMPLE_ROWS


@dataclass(frozen=True)
class Dialect:
    """All that is needed to split a file, or any run of its lines, into named columns."""

    path: Path
    encoding: Encoding
    delimiter: str
    names: list[str]
    lines_above_data: int
    sample: list[Row]
    """The first rows of data."""
    bare_na_is_missing: bool
    run: bytes | None = None
    """Some of the lines, in UTF-8, which then stand for the data."""

    def open_data(self) -> TextIO:
        """The text from the line after the header."""
        if self.run is not None:
            return io.TextIOWrapper(io.BytesIO(self.run), "utf-8")
        text = _open_text(self.path, self.encoding)
        for _ in range(self.lines_above_data):
            text.readline()
        return text

    def runs(self, size: int) -> Generator["Dialect", None, None]:
        """The data in runs of whole rows. None is much under `size` characters, unless it is the only one."""
        above = self.lines_above_data
        with self.open_data() as text:
            run = self._run(text, size)
            while run:
                following = self._run(text, size)
                if len(following) < size:
                    run, following = run + following, ""
                yield replace(self, lines_above_data=above, run=run.encode())
                above, run = above + run.count("\n"), following

    def rows_from(self, line: int) -> list[Row]:
        """The last rows, from one that starts on this line."""
        with self.open_data() as text:
            lines = islice(text, line - self.lines_above_data - 1, None)
            return list(split_rows(lines, self.delimiter, line, str(self.path)))

    def _run(self, text: TextIO, size: int) -> str:
        run = text.read(size) + text.readline()
        # Whether a blank line is a record depends on what follows it.
        lines = [run[run.rfind("\n", 0, -1) + 1 :]]
        while lines[-1].isspace():
            lines.append(text.readline())
        run += "".join(lines[1:])
        return run + _rest_of_row(text) if run.count('"') % 2 and self._ends_in_quotes(run) else run

    def _ends_in_quotes(self, run: str) -> bool:
        """A quotation mark opens a cell only at its start, so the one in 5" nails does not."""
        cells = re.finditer(rf'(?<![^{re.escape(self.delimiter)}\n]) *"(?:[^"]++|"")*+("?)', run)
        return any(not cell[1] for cell in cells)


def _rest_of_row(text: TextIO) -> str:
    """The lines up to the one that closes an open quotation, unless that is too far for any cell."""
    rest = ""
    while rest.count('"') % 2 == 0 and len(rest) < csv.field_size_limit() and (line := text.readline()):
        rest += line
    return rest


def detect_layout(path: Path, options: ReadingOptions) -> Dialect:
    """The layout that the options and the file's first lines give."""
    encoding = detect_encoding(path, options.encoding)
    with _open_text(path, encoding) as text:
        lines = list(islice(text, min(options.header_row or 0, 10**9) + _SAMPLE_LINES))
    declared = _DECLARATION.fullmatch(lines[0]) if lines else None
    start = options.header_row or (2 if declared else 1)
    sample = _Sample(lines, start, options.header_row, str(path))
    delimiter = options.delimiter or (declared[1] if declared else sample.delimiter())
    header, rows = sample.table(delimiter)
    quotes_text = lines[header.row.line - 1].startswith('"') and not any('"NA"' in line for line in lines)
    return Dialect(path, encoding, delimiter, header.names, header.row.end, rows, quotes_text)


def _open_text(path: Path, encoding: Encoding) -> TextIO:
    return io.TextIOWrapper(open_bytes(path), encoding.name)


@dataclass(frozen=True)
class _Sample:
    """The first lines of a file, to be split in each of the ways that it might be meant."""

    lines: list[str]
    start: int
    header_row: int | None
    source: str

    def rows(self, delimiter: str) -> list[Row]:
        rows: list[Row] = []
        try:
            rows.extend(
                islice(
                    split_rows(self.lines[self.start - 1 :], delimiter, self.start, self.source), SAMPLE_ROWS
                )
            )
        except DataError:
            # The sample may end inside a quoted cell. A real fault is met again when the data are read.
            if len(rows) < 2:
                raise
        return rows

    def table(self, delimiter: str) -> tuple[Header, list[Row]]:
        """The header and the rows below it."""
        rows = self.rows(delimiter)
        header = find_header(rows, self.header_row, self.source, "line")
        below = [row for row in rows if row.line > header.row.end]
        if self._has_row_names(header, below, delimiter):
            header = replace(header, names=["", *header.names])
        return header, below

    def _has_row_names(self, header: Header, below: list[Row], delimiter: str) -> bool:
        """R's write.table starts each row with a label, for which the header has no cell."""
        if not below or {usual_width(below), len(below[0].cells)} != {len(header.names) + 1}:
            return False
        labels = [row.cells[0] for row in below]
        if len(set(labels)) < len(labels) or any(map(is_blank, labels)):
            return False
        if self.lines[below[0].line - 1].startswith('"'):
            return self.lines[header.row.line - 1].startswith('"')
        # Unquoted, the extra cell could come of a closing delimiter, a decimal comma or a forgotten name.
        if delimiter == "," or all(is_blank(row.cells[-1]) for row in below):
            return False
        return all(str(label).isdigit() or not is_number(label) for label in labels)

    def delimiter(self) -> str:
        """The delimiter that gives the most rows one width."""
        agreement = {delimiter: self._agreement(delimiter) for delimiter in _DELIMITERS}
        best = max(agreement, key=agreement.__getitem__)
        if agreement[best] == 1:
            return best
        # R's quoted names break the tie between its spaces and its decimal commas.
        like_r = any(line.startswith('"') and '" "' in line for line in self.lines)
        if (self._agreement(" "), like_r) > (agreement[best], False) and self._is_split_by_spaces():
            return " "
        if agreement[best] > 0 and not self._is_one_column_of_numbers():
            return best
        # Short rows under a header of several names are ragged, not a single column.
        header, _ = self.table(NO_DELIMITER)
        line = self.lines[header.row.line - 1]
        return next((mark for mark in _DELIMITERS if mark in re.sub('"[^"]*"', "", line)), NO_DELIMITER)

    @cached_property
    def _unquoted(self) -> "_Sample":
        """With a letter for each quoted cell, so that the marks in it do not count."""
        text = _QUOTED_CELL.sub("q", "".join(self.lines[self.start - 1 :]))
        return replace(self, lines=io.StringIO(text).readlines(), start=1)

    def _agreement(self, delimiter: str) -> float:
        try:
            rows = self._unquoted.rows(delimiter)
        except DataError:
            return 0
        width = usual_width(rows) if rows else 1
        return sum(len(row.cells) == width for row in rows) / len(rows) if width > 1 else 0

    def _is_split_by_spaces(self) -> bool:
        """Labels have spaces in them too, so this takes quoted names or a column of numbers."""
        try:
            header, below = self.table(" ")
        except DataError:
            return False
        if not below or len(header.names) != usual_width(below):
            return False
        quoted = self.lines[header.row.line - 1].startswith('"')
        return quoted or any(is_number(cell) for cell in below[0].cells)

    def _is_one_column_of_numbers(self) -> bool:
        """Whether the commas are decimal marks or thousands separators."""
        try:
            _, below = self.table(NO_DELIMITER)
        except DataError:
            return False
        return 2 * sum(is_number(tidy(str(row.cells[0]))) for row in below) > len(below)
