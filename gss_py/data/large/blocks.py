"""Visiting a table block by block: the pieces of files in turn, or Dask's partitions wherever they are."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, Self, TypeVar
from uuid import uuid4

import pandas as pd

from gss_py.data.column import in_sorted_order
from gss_py.data.files.blocks import Piece, Reread, TableFiles, is_large
from gss_py.data.files.options import ReadingOptions
from gss_py.data.files.stacking import LARGEST_EXACT_INTEGER, stacked
from gss_py.data.files.wanted import Wanted
from gss_py.data.large.tally import Tally
from gss_py.data.table import column_names, is_dask, require_columns, with_index_columns
from gss_py.errors import DataError, marked
from gss_py.progress import activity

Result = TypeVar("Result")
Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)

# How many results a task of the tree combines.
_FAN_IN = 4
# Each block has a fixed cost, so the files of a folder are put together up to this many rows.
_FEWEST_ROWS = 50_000


class Block(NamedTuple):
    frame: pd.DataFrame
    number: int
    place: str  # for messages


class Blocks(ABC):
    """`names` are those of all the table's columns. A block may hold only the ones that were selected."""

    names: list[str]
    title: str
    loader: str  # the call that would hold it whole
    is_lazy: bool

    @abstractmethod
    def select(self, wanted: Wanted) -> Self:
        """The blocks of these columns, which must exist."""

    @abstractmethod
    def fold(
        self, work: Callable[[Block], Result], combine: Callable[[Result, Result], Result], description: str
    ) -> Result:
        """`work` on every block, with the results combined in order."""

    @abstractmethod
    def map(self, work: Callable[[pd.DataFrame], Labelled], example: Labelled) -> Any:
        """`work` on every block, with the results end to end: lazily for Dask. `example` shows their type."""

    @abstractmethod
    def place(self, number: int) -> str:
        """The name of a block."""


def open_blocks(data: Any) -> Blocks | None:
    """None for data that are to be held whole."""
    if isinstance(data, Blocks):
        return data
    if is_dask(data):
        return Partitions(data)
    return FileBlocks(data) if is_large(data) else None


@contextmanager
def located(place: str) -> Iterator[None]:
    """Within it, an error about the data says which block it is in."""
    try:
        yield
    except DataError as error:
        raise DataError(f"In {place}: {marked(error)}") from None


def _visit(work: Callable[[Block], Result], block: Block) -> Result:
    with located(block.place):
        return work(block)


class FileBlocks(Blocks):
    """With `by_line`, rows are labelled by their lines in the file."""

    loader, is_lazy = "gss.read_table", False

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: ReadingOptions | None = None,
        by_line: bool = False,
        wanted: Wanted | None = None,
    ) -> None:
        self._options, self._by_line = options or ReadingOptions(), by_line
        self._files = TableFiles(path, wanted or Wanted(()), self._options)
        self.title = str(self._files.path)

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return self._files.names()

    def select(self, wanted: Wanted) -> Self:
        require_columns(self.names, wanted.names or (), loose=True)
        return type(self)(self._files.path, self._options, self._by_line, wanted)

    def fold(
        self, work: Callable[[Block], Result], combine: Callable[[Result, Result], Result], description: str
    ) -> Result:
        return self._read(
            lambda blocks: reduce(combine, map(partial(_visit, work), blocks)), description, True
        )

    def map(self, work: Callable[[pd.DataFrame], Labelled], example: Labelled) -> Labelled:
        def joined(blocks: Iterator[Block]) -> Labelled:
            tally, parts = Tally(), []
            for block in blocks:
                with located(block.place), tally.block(len(block.frame)):
                    parts.append(work(block.frame))
            tally.warn()
            return pd.concat(parts)

        return self._read(joined, "Reading", False)

    def place(self, number: int) -> str:
        return self.title

    def _read(self, use: Callable[[Iterator[Block]], Result], description: str, keep: bool) -> Result:
        with suppress(Reread), closing(self._files.pieces(description, keep)) as pieces:
            return use(self._blocks(pieces))
        return self._read(use, description, keep)

    def _blocks(self, pieces: Iterator[Piece]) -> Iterator[Block]:
        waiting: list[pd.DataFrame] = []
        number, count = 0, 0
        for piece in pieces:
            waiting.append(piece.frame.set_axis(piece.lines) if self._by_line else piece.frame)
            count += len(piece.frame)
            if count >= _FEWEST_ROWS or not self._files.is_folder:
                yield Block(stacked(waiting), number, self.title)
                waiting, number, count = [], number + 1, 0
        if waiting:
            yield Block(stacked(waiting), number, self.title)


@dataclass(eq=False)
class Partitions(Blocks):
    """Work runs on whatever scheduler is current, and only its combined result comes back."""

    frame: Any
    loader = ".compute()"
    is_lazy = True

    def __post_init__(self) -> None:
        self.names, self.title = [str(key) for key in self.frame.columns], "the Dask frame"

    def select(self, wanted: Wanted) -> Self:
        names = list(wanted.names or ())
        require_columns(column_names(self.frame), names, loose=False)
        frame = self.frame[[key for key in self.frame.columns if str(key) in names]]
        restore = partial(_restored, wanted, dict(frame.dtypes))
        return replace(
            self, frame=frame.map_partitions(restore, meta=restore(frame._meta), enforce_metadata=False)
        )

    def fold(
        self, work: Callable[[Block], Result], combine: Callable[[Result, Result], Result], description: str
    ) -> Result:
        with activity(description):
            return self.lazy_fold(work, combine, description).compute()

    def lazy_fold(
        self, work: Callable[[Block], Result], combine: Callable[[Result, Result], Result], description: str
    ) -> Any:
        from dask.delayed import delayed

        visit, merge = delayed(_visit_partition, pure=False), delayed(reduce, pure=False)
        # The names are what Dask's dashboard shows.
        name, shared = f"{description.split()[0].lower()}-{uuid4().hex}", _shared(work)
        parts = enumerate(self.frame.to_delayed())
        level = [visit(shared, part, number, dask_key_name=(name, number)) for number, part in parts]
        shared = _shared(combine)
        while len(level) > 1:
            level = [merge(shared, level[start : start + _FAN_IN]) for start in range(0, len(level), _FAN_IN)]
        return level[0]

    def map(self, work: Callable[[pd.DataFrame], Labelled], example: Labelled) -> Any:
        from dask.dataframe.utils import make_meta

        meta = example.iloc[:0].set_axis(make_meta(self.frame).index)
        return self.frame.map_partitions(_map_partition, _shared(work), meta=meta, enforce_metadata=False)

    def place(self, number: int) -> str:
        return _partition(number)


def _restored(wanted: Wanted, promised: dict[Any, Any], frame: pd.DataFrame) -> pd.DataFrame:
    """A partition with the types that its Parquet file was written with, and a wanted index as a column."""
    from dask.dataframe.utils import UNKNOWN_CATEGORIES

    frame = with_index_columns(frame, wanted.names or ()).copy(deep=False)
    for key, dtype in promised.items():
        if isinstance(dtype, pd.CategoricalDtype):
            levels = pd.Categorical(frame[key], ordered=dtype.ordered or None)
            # Parquet keeps the order of text alone. Dask promises no categories where pandas declared none.
            if UNKNOWN_CATEGORIES in dtype.categories and levels.categories.dtype.kind not in "OU":
                levels = levels.reorder_categories(levels.categories.sort_values())
            frame[key] = levels if len(dtype.categories) else in_sorted_order(levels)
        elif dtype.kind in "iu" and frame[key].dtype.kind == "f" and wanted.is_factor(str(key)):
            for value in frame[key][frame[key].abs() >= LARGEST_EXACT_INTEGER]:
                raise DataError(
                    f"Column {key!r} has gaps, for which Dask has rounded its long integers, as to {value}. "
                    'Read it with dtype_backend="pyarrow", or give the path of the files as the data.'
                )
    return frame


def _partition(number: int) -> str:
    return f"partition {number}"


def _shared(function: Callable[..., Any]) -> Any:
    """One task holds the function and all that it carries, so that each worker gets them once."""
    from dask.delayed import delayed

    return delayed(function, name=f"work-{uuid4().hex}", traverse=False)


def _visit_partition(work: Callable[[Block], Result], frame: pd.DataFrame, number: int) -> Result:
    return _visit(work, Block(frame, number, _partition(number)))


def _map_partition(
    frame: pd.DataFrame, work: Callable[[pd.DataFrame], Labelled], partition_info: Any = None
) -> Labelled:
    return _visit_partition(lambda block: work(block.frame), frame, (partition_info or {}).get("number", 0))
