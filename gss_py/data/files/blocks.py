"""A file, or a folder of files, as a series of frames that are typed as the whole table would be."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gss_py.data.files.cells import RawTable, is_blank
from gss_py.data.files.columns import Typist
from gss_py.data.files.delimited import read_cells, refuse_doubt
from gss_py.data.files.evidence import Ambiguous
from gss_py.data.files.excel import read_sheet
from gss_py.data.files.folders import folder_columns, table_files
from gss_py.data.files.header import NoRows, Row
from gss_py.data.files.layout import Dialect, detect_layout
from gss_py.data.files.names import folded, named_columns
from gss_py.data.files.options import ReadingOptions
from gss_py.data.files.parquet import parquet_blocks, parquet_categoricals, parquet_shape
from gss_py.data.files.source import compression, detect_format, expanded, is_folder, local_file, reading
from gss_py.data.files.spool import Spool
from gss_py.data.files.stacking import stacked
from gss_py.data.files.totals import MOST_SUMMARY_ROWS, summary_rows
from gss_py.data.files.wanted import Wanted
from gss_py.errors import DataError, listing, warn
from gss_py.progress import meter

# Beyond this many bytes, of text or of unpacked values, a table is not held whole.
LARGEST_WHOLE = 128 << 20
BLOCK_CHARACTERS = 16 << 20
BLOCK_CELLS = 2 << 20
_COMPRESSION = 4


class Piece(NamedTuple):
    frame: pd.DataFrame
    lines: pd.Index  # as an editor shows them; in Parquet, a count from 1
    file: Path


class _Untyped(NamedTuple):
    cells: RawTable
    others: Callable[[], RawTable] | None  # reads the columns that are not wanted


class Reread(Exception):
    """Later rows showed how earlier ones are written, so the pieces given so far do not count."""


class TableFiles:
    """The table at a path. In a folder, a row is labelled by its file and by its label there.

    Pieces hold the columns that are wanted, spelt as they were asked for unless the table is to be copied.
    """

    def __init__(self, path: str | os.PathLike[str], wanted: Wanted, options: ReadingOptions) -> None:
        with reading(path):
            self.is_folder = is_folder(path)
            self.path = expanded(path) if self.is_folder else local_file(path)
            self.files, self._remarks = table_files(self.path) if self.is_folder else ([self.path], [])
            self._by_folder = pd.DataFrame()
            if self.is_folder:
                stored = (
                    parquet_categoricals(self.files[0]) if detect_format(self.files[0]) == "parquet" else ()
                )
                self._by_folder = folder_columns(self.path, self.files, wanted, stored)
        self._wanted, self._options = wanted, options
        self._names: list[str] | None = None
        # Files with other delimiters may have other decimal marks.
        self._typists: dict[str | None, Typist] = {}
        self._summaries: dict[Path, list[int]] = {}
        self._settled = False
        self._spool: Spool | None = None
        self._stamps = list(map(_stamp, self.files))

    def names(self) -> list[str]:
        """The names of the columns, by the first file."""
        if self._names is None:
            file = self.files[0]
            with reading(file):
                kind = detect_format(file)
                if kind == "parquet":
                    self._names = parquet_shape(file)[1]
                elif kind == "excel":
                    self._names = read_sheet(file, self._options, Wanted(())).names
                else:
                    self._names = detect_layout(file, self._options).names
        return list(dict.fromkeys(filter(None, [*self._names, *self._by_folder])))

    def pieces(
        self, description: str, keep: bool = False, whole: bool = False
    ) -> Generator[Piece, None, None]:
        """One pass. The first may end with `Reread`. With `keep`, later passes need not parse text again.

        With `whole`, all the pieces will be held at once, so they need not be small.
        """
        for file, stamp in zip(self.files, self._stamps, strict=True):
            if _stamp(file) != stamp:
                raise DataError(f"{file} has changed since it was first read. Fit again once it is complete.")
        with meter(self._size, description) as advance:
            if self._spool is None:
                yield from self._parsed(keep, whole, advance)
                return
            for piece in self._spool:
                yield piece
                advance(self._size / len(self._spool))

    def whole(self) -> Piece:
        """All the rows in one frame."""
        try:
            pieces = list(self.pieces("Reading", whole=True))
        except Reread:
            pieces = list(self.pieces("Reading", whole=True))
        lines = pieces[0].lines.append([piece.lines for piece in pieces[1:]])
        return Piece(stacked([piece.frame for piece in pieces]), lines, self.path)

    def settle(self) -> None:
        """Read as much as is needed to be sure that no later pass ends with `Reread`."""
        if not self._settled and any(detect_format(file) != "parquet" for file in self.files):
            with suppress(Reread, NoRows):
                for _ in self.pieces("Checking"):
                    pass

    @cached_property
    def _size(self) -> int:
        return sum(map(_bulk, self.files))

    def _parsed(self, keep: bool, whole: bool, advance: Callable[[float], object]) -> Iterator[Piece]:
        spool, first = Spool() if keep else None, None
        verdicts: dict[str | None, object] = {}
        stale = False
        for position, file in enumerate(self.files):
            start = 0
            for part in self._parts(file, whole, advance):
                if isinstance(part, _Untyped):
                    cells = part.cells
                    frame, lines = self._typed(part), pd.Index(cells.lines)
                    verdict = self._typist(cells.delimiter).verdict
                    stale |= frame is None or verdicts.setdefault(cells.delimiter, verdict) != verdict
                    if frame is not None and "" not in cells.names:
                        frame.index += start
                else:
                    frame, lines, spool = part, pd.RangeIndex(start + 1, start + 1 + len(part)), None
                start += len(lines)
                if frame is None:
                    continue
                piece = self._piece(frame, lines, position)
                first = first or Piece(piece.frame.iloc[:0].copy(), lines[:0], file)
                piece = _with_columns_of(first, piece)
                if spool is not None and not stale:
                    spool.add(piece)
                yield piece
        if not self._settled:
            self._settled = True
            notes = [note for typist in self._typists.values() for note in typist.notes]
            for note in dict.fromkeys([*self._remarks, *notes]):
                warn(note)
            if stale:
                raise Reread
        if first is None:
            raise NoRows(f"{self.path} has no rows of data.")
        self._spool = spool if spool is not None and spool.whole else None

    def _typed(self, part: _Untyped) -> pd.DataFrame | None:
        """The frame, or None if it has to wait for the evidence of later rows."""
        typist = self._typist(part.cells.delimiter)
        try:
            frame = typist.frame(part.cells, not self._settled, part.others)
        except Ambiguous:
            if self._settled:
                raise
            return None
        # Until a column has a value, a dash in it may be a gap or a level.
        open_columns = (name for name in frame if self._wanted.is_needed(name) and not self._settled)
        undecided = any(
            not typist.evidence[name].values and frame[name].notna().any() for name in open_columns
        )
        return None if undecided else frame

    def _typist(self, delimiter: str | None) -> Typist:
        return self._typists.setdefault(delimiter, Typist(self._options, self._wanted))

    def _parts(
        self, file: Path, whole: bool, advance: Callable[[float], object]
    ) -> Iterator[_Untyped | pd.DataFrame]:
        with reading(file):
            kind = detect_format(file)
            self._options.refuse_unsuited(kind, file)
            if kind == "parquet":
                count, names = parquet_shape(file)
                size = None if whole else BLOCK_CELLS // max(sum(map(self._wanted.is_read, names)), 4)
                for frame in parquet_blocks(file, size, self._wanted) if count else ():
                    yield frame
                    advance(len(frame) / count * _bulk(file))
            elif kind == "excel":
                sheet = read_sheet(file, self._options, self._wanted)
                names = sheet.names
                yield from self._sheet_parts(file, sheet)
            else:
                layout = detect_layout(file, self._options)
                names = layout.names
                yield from self._text_parts(layout, advance)
        self._names = self._names or names

    def _sheet_parts(self, file: Path, sheet: RawTable) -> Iterator[_Untyped]:
        def rows(positions: range) -> list[Row]:
            lines = sheet.lines.tolist()
            return [Row(lines[at], [column[at] for column in sheet.columns], lines[at]) for at in positions]

        every = range(len(sheet.lines))
        for edge in (every[::-1][: 2 * MOST_SUMMARY_ROWS], every[:1]):
            self._find_summaries(file, rows(edge), lambda: [sheet], sheet.unit, sheet.source)
        yield from self._untyped(file, sheet.names, sheet.only, sheet.only(self._reader(sheet.names)))

    def _text_parts(self, layout: Dialect, advance: Callable[[float], object]) -> Iterator[_Untyped]:
        wanted, decimal, source = self._wanted, self._options.decimal, str(layout.path)
        needed = None if wanted.names is None else set(wanted.spelling)
        refuse_doubt(layout, None if wanted.copy else needed)
        evidence, is_read = self._typist(layout.delimiter).evidence, self._reader(layout.names)

        def is_text(name: str) -> bool:
            return wanted.is_factor(name) or (name in evidence and not evidence[name].is_plain)

        def blocks() -> Iterator[RawTable]:
            return (read_cells(run, decimal) for run in layout.runs(BLOCK_CHARACTERS))

        self._find_summaries(layout.path, layout.sample[:1], blocks, "line", source)
        blank = b" \t\n\x1a" + (b"" if wanted.empty_records else layout.delimiter.encode())
        with closing(layout.runs(BLOCK_CHARACTERS)) as runs:
            filled = (run for run in runs if run.run and run.run.strip(blank))
            run = next(filled, None)
            while run is not None:
                following = next(filled, None)
                read = partial(
                    read_cells,
                    run,
                    decimal,
                    is_text=is_text,
                    empty_records=wanted.empty_records,
                    to_copy=bool(wanted.copy),
                )
                cells = read(is_read)
                refuse_doubt(layout, needed, cells)
                if following is None and len(cells.lines):
                    line = int(cells.lines[-2 * MOST_SUMMARY_ROWS :][0])
                    self._find_summaries(layout.path, run.rows_from(line)[::-1], blocks, "line", source)
                yield from self._untyped(layout.path, layout.names, read, cells)
                advance(len(run.run or b""))
                run = following

    def _reader(self, names: list[str]) -> Callable[[str], bool]:
        """Which columns are read. At least one must count the rows."""
        read = {name for name in names if name and self._wanted.is_read(name)} or {next(filter(None, names))}
        return (read | {""}).__contains__

    def _untyped(
        self, file: Path, names: list[str], read: Callable[[Callable[[str], bool]], RawTable], cells: RawTable
    ) -> Iterator[_Untyped]:
        summaries, rest = self._summaries.get(file, []), set(names) - set(cells.names)
        cells = cells.without(summaries)
        if len(cells.lines):
            others = (lambda: read(rest.__contains__).without(summaries)) if rest else None
            yield _Untyped(named_columns(cells, names), others)

    def _find_summaries(
        self, file: Path, edge: list[Row], blocks: Callable[[], Iterable[RawTable]], unit: str, source: str
    ) -> None:
        found = self._summaries.setdefault(file, [])
        rows = [row for row in edge if row.line not in found and not all(map(is_blank, row.cells))]
        labels = {} if self._settled else summary_rows(rows, lambda: (c.without(found) for c in blocks()))
        found += labels
        self._remarks += [
            f"The row {label!r} on {unit} {line} of {source} summarises the others, and was left out."
            for line, label in sorted(labels.items())
        ]

    def _piece(self, frame: pd.DataFrame, lines: pd.Index, position: int) -> Piece:
        file, wanted = self.files[position], self._wanted
        for name in self._by_folder:
            if name not in frame and wanted.is_read(name):
                frame[name] = self._by_folder[name].array.take(np.full(len(frame), position))
        if wanted.names is not None and not wanted.copy:
            frame = frame.loc[:, list(map(wanted.is_read, frame))]
            found = [folded(name) for name in frame]
            frame.columns = [
                wanted.spelling[key] if found.count(key) == 1 else name
                for name, key in zip(frame, found, strict=True)
            ]
        if self.is_folder:
            name = file.relative_to(self.path).as_posix()
            frame.index, lines = _in_file(name, frame.index), _in_file(name, lines)
        return Piece(frame, lines, file)


def is_large(path: object) -> bool:
    """Whether this is the path of a table that is too large to be held whole."""
    if not isinstance(path, str | os.PathLike):
        return False
    with reading(path):
        files = table_files(expanded(path))[0] if is_folder(path) else [local_file(path)]
    return sum(map(_bulk, files)) > LARGEST_WHOLE


def _in_file(name: str, index: pd.Index) -> pd.MultiIndex:
    if isinstance(index, pd.RangeIndex):
        labels, codes = [index], [np.arange(len(index))]
    else:
        stored = index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])
        labels, codes = stored.levels, stored.codes
    return pd.MultiIndex(
        [[name], *labels],
        [np.zeros(len(index), np.int8), *codes],
        names=["file", *(name or "row" for name in index.names)],
        verify_integrity=False,
    )


def _with_columns_of(first: Piece, piece: Piece) -> Piece:
    ours, theirs = list(piece.frame), list(first.frame)
    if ours == theirs:
        return piece
    for lacking, having in ((piece, first), (first, piece)):
        if absent := [repr(name) for name in having.frame if name not in lacking.frame]:
            raise DataError(
                f"{lacking.file} has no column {listing(absent)}, as {having.file} has. All the files in the "
                "folder are read as one table, so move any that are not part of it."
            )
    return piece._replace(frame=piece.frame[theirs])


def _stamp(file: Path) -> tuple[int, int]:
    with reading(file):
        status = file.stat()
    return status.st_size, status.st_mtime_ns


def _bulk(file: Path) -> int:
    """About how many bytes the file's table takes. A workbook has to be held whole, so it does not count."""
    with reading(file):
        kind = detect_format(file)
        if kind == "parquet":
            count, names = parquet_shape(file)
            return 8 * count * len(names)
        return 0 if kind == "excel" else file.stat().st_size * (_COMPRESSION if compression(file) else 1)
