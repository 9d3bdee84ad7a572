"""Visiting a table block by block: the pieces of files in turn, or Dask's partitions wherever they are."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, Self, TypeVar
from uuid import uuid4

import pandas as pd

from gss_py.data.files.blocks import Piece, Reread, TableFiles, is_large
from gss_py.data.files.options import Options
from gss_py.data.files.stacking import stacked
from gss_py.data.large.tally import Tally
from gss_py.data.table import is_dask, require_columns
from gss_py.errors import DataError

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
    def select(self, wanted: Sequence[str]) -> Self:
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
        raise DataError(f"In {place}: {error}") from None


def _visit(work: Callable[[Block], Result], block: Block) -> Result:
    with located(block.place):
        return work(block)


class FileBlocks(Blocks):
    """With `by_line`, rows are labelled by their lines in the file."""

    loader, is_lazy = "gss.read_table", False

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: Options | None = None,
        by_line: bool = False,
        wanted: Sequence[str] = (),
    ) -> None:
        self._options, self._by_line = options or Options(), by_line
        self._files = TableFiles(path, wanted, self._options)
        self.title = str(self._files.path)

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return self._files.names()

    def select(self, wanted: Sequence[str]) -> Self:
        require_columns(self.names, wanted, loose=True)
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

    def select(self, wanted: Sequence[str]) -> Self:
        for name in (name for name in wanted if name not in self.names and name == self.frame.index.name):
            raise DataError(f"{name!r} is the data's index, not a column. Pass data.reset_index().")
        require_columns(self.names, wanted, loose=False)
        return replace(self, frame=self.frame[[key for key in self.frame.columns if str(key) in wanted]])

    def fold(
        self, work: Callable[[Block], Result], combine: Callable[[Result, Result], Result], description: str
    ) -> Result:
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
