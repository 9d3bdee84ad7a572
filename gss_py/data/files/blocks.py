"""A large file, or a folder of files, as a series of frames that are typed as the whole table would be."""

import os
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import closing, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gss_py.data.files.cells import Cells
from gss_py.data.files.columns import Typist
from gss_py.data.files.delimited import read_cells, refuse_doubt
from gss_py.data.files.evidence import Ambiguous
from gss_py.data.files.excel import read_sheet
from gss_py.data.files.folders import folder_columns, table_files
from gss_py.data.files.header import NoRows
from gss_py.data.files.layout import Layout, detect_layout
from gss_py.data.files.names import folded, named_columns
from gss_py.data.files.options import Options
from gss_py.data.files.parquet import parquet_blocks, parquet_shape
from gss_py.data.files.records import split_rows
from gss_py.data.files.source import detect_format, expanded, is_compressed, is_folder, local_file, reading
from gss_py.data.files.spool import Spool
from gss_py.data.files.stacking import stacked
from gss_py.data.files.totals import totals_note, without_last_row, without_totals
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


class Reread(Exception):
    """Later rows showed how earlier ones are written, so the pieces given so far do not count."""


class TableFiles:
    """The table at a path. In a folder, a row is labelled by its file and by its label there.

    Pieces hold the columns in `names`, spelt as given there; or all columns if they are read `to_copy`.
    """

    def __init__(
        self, path: str | os.PathLike[str], names: Collection[str], options: Options, to_copy: bool = False
    ) -> None:
        with reading(path):
            self.is_folder = is_folder(path)
            self.path = expanded(path) if self.is_folder else local_file(path)
            self.files, self._remark = table_files(self.path) if self.is_folder else ([self.path], None)
        self._spelling = {folded(name): name for name in names}
        self._options, self._to_copy = options, to_copy
        self._by_folder = folder_columns(self.path if self.is_folder else self.path.parent, self.files)
        # Files with other delimiters may have other decimal marks.
        self._typists: dict[str | None, Typist] = {}
        self._totals: dict[Path, str] = {}
        self._settled = False
        self._spool: Spool | None = None
        self._stamps = list(map(_stamp, self.files))

    def names(self) -> list[str]:
        """The names of the columns, by the first file."""
        file = self.files[0]
        with reading(file):
            kind = detect_format(file)
            try:
                if kind == "parquet":
                    names = parquet_shape(file)[1]
                else:
                    names = (read_sheet if kind == "excel" else detect_layout)(file, self._options).names
            except NoRows as error:
                names = error.names
        return list(dict.fromkeys(filter(None, [*names, *self._by_folder])))

    def pieces(self, description: str, keep: bool = False) -> Generator[Piece, None, None]:
        """One pass. The first may end with `Reread`. With `keep`, later passes need not parse text again."""
        for file, stamp in zip(self.files, self._stamps, strict=True):
            if _stamp(file) != stamp:
                raise DataError(f"{file} has changed since it was first read. Fit again once it is complete.")
        with meter(self._size, description) as advance:
            if self._spool is None:
                yield from self._parsed(keep, advance)
                return
            for piece in self._spool:
                yield piece
                advance(self._size / len(self._spool))

    def whole(self) -> Piece:
        """All the rows in one frame."""
        try:
            pieces = list(self.pieces("Reading"))
        except Reread:
            pieces = list(self.pieces("Reading"))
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

    def _parsed(self, keep: bool, advance: Callable[[float], object]) -> Iterator[Piece]:
        spool, first = Spool() if keep else None, None
        verdicts: dict[str | None, object] = {}
        stale = False
        for position, file in enumerate(self.files):
            start = 0
            for part in self._parts(file, advance):
                if isinstance(part, Cells):
                    frame, lines = self._typed(part), pd.Index(part.lines)
                    verdict = self._typist(part.delimiter).verdict
                    stale |= frame is None or verdicts.setdefault(part.delimiter, verdict) != verdict
                    if frame is not None and isinstance(frame.index, pd.RangeIndex) and "" not in part.names:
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
            for note in filter(None, [self._remark, *self._totals.values(), *notes]):
                warn(note)
            if stale:
                raise Reread
        if first is None:
            raise NoRows(f"{self.path} has no rows of data.", self.names())
        self._spool = spool if spool is not None and spool.whole else None

    def _typed(self, cells: Cells) -> pd.DataFrame | None:
        """The frame, or None if it has to wait for the evidence of later rows."""
        typist = self._typist(cells.delimiter)
        try:
            frame = typist.frame(cells, learn=not self._settled)
        except Ambiguous:
            if self._settled:
                raise
            return None
        # Until a column has a value, a dash in it may be a gap or a level.
        open_columns = (name for name in frame if self._is_needed(name) and not self._settled)
        undecided = any(
            not typist.evidence[name].values and frame[name].notna().any() for name in open_columns
        )
        return None if undecided else frame

    def _typist(self, delimiter: str | None) -> Typist:
        return self._typists.setdefault(delimiter, Typist(self._options, self._is_needed, self._to_copy))

    def _is_needed(self, name: str) -> bool:
        return folded(name) in self._spelling

    def _is_read(self, name: str) -> bool:
        return self._to_copy or self._is_needed(name)

    def _parts(self, file: Path, advance: Callable[[float], object]) -> Iterator[Cells | pd.DataFrame]:
        with reading(file):
            kind = detect_format(file)
            self._options.refuse_unsuited(kind, file)
            try:
                if kind == "parquet":
                    count, names = parquet_shape(file)
                    size = BLOCK_CELLS // max(sum(map(self._is_read, names)), 4)
                    for frame in parquet_blocks(file, size, self._is_read):
                        yield frame
                        advance(len(frame) / count * _bulk(file))
                elif kind == "excel":
                    yield without_totals(named_columns(read_sheet(file, self._options)))
                else:
                    yield from self._text_parts(detect_layout(file, self._options), advance)
            except NoRows:
                return

    def _text_parts(self, layout: Layout, advance: Callable[[float], object]) -> Iterator[Cells]:
        needed = set(self._spelling)
        refuse_doubt(layout, None if self._to_copy else needed)
        if not self._settled and not self._to_copy:
            self._typist(layout.delimiter).learn(self._other_columns(layout))
        with closing(layout.runs(BLOCK_CHARACTERS)) as runs:
            filled = (
                run for run in runs if run.run and run.run.strip(b" \t\n\x1a" + layout.delimiter.encode())
            )
            run = next(filled, None)
            while run is not None:
                following, cells = next(filled, None), self._cells(run)
                refuse_doubt(layout, needed, cells)
                if following is None and len(cells.lines) and self._ends_with_totals(layout, run, cells):
                    cells = without_last_row(cells)
                if len(cells.lines):
                    yield named_columns(cells)
                advance(len(run.run or b""))
                run = following

    def _cells(self, run: Layout) -> Cells:
        evidence = self._typist(run.delimiter).evidence
        as_text = [name for name, found in evidence.items() if not found.is_plain]
        wanted = list(filter(self._is_read, run.names)) or [next(filter(None, run.names))]
        return read_cells(run, self._options.decimal, self._to_copy, as_text, wanted)

    def _other_columns(self, layout: Layout) -> Cells:
        """The first rows of the columns that are not read, which may show the decimal mark."""
        others = [at for at, name in enumerate(layout.names) if name and not self._is_read(name)]
        rows = [row for row in layout.sample if len(row.cells) >= len(layout.names)]
        columns = [np.array([row.cells[at] for row in rows], dtype=object) for at in others]
        names = [layout.names[at] for at in others] if rows else []
        return Cells(str(layout.path), names, columns, np.array([row.line for row in rows]))

    def _ends_with_totals(self, layout: Layout, run: Layout, cells: Cells) -> bool:
        if not self._settled:
            line = int(cells.lines[-1])
            tail = (run.run or b"").split(b"\n", line - run.lines_above_data - 1)[-1].decode()
            last = next(split_rows(tail.splitlines(True), layout.delimiter, line, cells.source))
            whole = partial(read_cells, decimal=self._options.decimal)
            blocks = (block for block in map(whole, layout.runs(BLOCK_CHARACTERS)) if len(block.lines))
            if note := totals_note(last.cells, lambda: blocks):
                self._totals[layout.path] = note
        return layout.path in self._totals

    def _piece(self, frame: pd.DataFrame, lines: pd.Index, position: int) -> Piece:
        file = self.files[position]
        for name in self._by_folder:
            if name not in frame and self._is_read(name):
                frame[name] = self._by_folder[name].array.take(np.full(len(frame), position))
        frame = frame.loc[:, list(map(self._is_read, frame))]
        if not self._to_copy:
            found = [folded(name) for name in frame]
            frame.columns = [
                self._spelling[key] if found.count(key) == 1 else name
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
        codes, labels = np.arange(len(index)), index
    else:
        codes, labels = index.to_flat_index().factorize()
    return pd.MultiIndex(
        [[name], labels],
        [np.zeros(len(index), np.int8), codes],
        names=["file", index.name or "row"],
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
        return 0 if kind == "excel" else file.stat().st_size * (_COMPRESSION if is_compressed(file) else 1)
