"""Find the wanted columns in a frame, a mapping or a file, and line them up row by row."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data import polars_frames
from gss_py.data.column import Column, read_column
from gss_py.data.files import read_numbered
from gss_py.data.files.blocks import TableFiles
from gss_py.data.files.options import ReadingOptions
from gss_py.data.files.wanted import Wanted
from gss_py.errors import DataError, listing, suggestion
from gss_py.formula import Expression

# A copy of fewer rows costs little, and is safe even from writes that go around pandas.
_MOST_ROWS_COPIED = 2_000_000


@dataclass(frozen=True, eq=False)
class Table:
    columns: dict[str, Column]  # the wanted ones
    names: list[str]  # of all the data's columns
    index: pd.Index
    labelled: bool  # whether the index is the user's own, rather than a count of the rows

    def beside(self, title: str, values: Any) -> Column:
        """Values that were given apart from the data, as one more column."""
        return _line_up(title, values, self.index, self.labelled)

    def filled_with(self, fills: Mapping[str, Any]) -> "Table":
        changed = {name: self.columns[name].filled_with(fills[name]) for name in fills.keys() & self.columns}
        return replace(self, columns=self.columns | changed) if changed else self

    def complete(self) -> np.ndarray:
        """Which rows have no gap in any of the wanted columns."""
        complete = np.ones(len(self.index), dtype=bool)
        for column in self.columns.values():
            if column.gaps is not None:
                complete &= ~column.gaps
        return complete

    def locate(self, kept: np.ndarray | None) -> tuple[np.ndarray | None, pd.Index]:
        """The positions of the kept rows (None if that is all of them), and a copy of their labels."""
        if kept is None or kept.all():
            return None, self.index.view() if type(self.index) is pd.RangeIndex else self.index.copy(
                deep=True
            )
        positions = np.flatnonzero(kept)
        return positions, self.index.take(positions)


def columns_read(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def open_table(data: Any, columns: Wanted | Iterable[str]) -> Table:
    """A file is read better for knowing what its columns are `Wanted` for."""
    request = columns if isinstance(columns, Wanted) else Wanted(list(columns))
    wanted = list(dict.fromkeys(request.names or ()))
    if isinstance(data, str | os.PathLike):
        frame, _, names = read_numbered(data, request, ReadingOptions())
        require_columns(names, wanted, loose=True)
        return replace(_from_pandas(frame, wanted, loose=True), names=names)
    if isinstance(data, pd.DataFrame):
        table = _from_pandas(frame := with_index_columns(data, wanted), wanted, loose=False)
        return table if frame is data else replace(table, names=table.names[: data.shape[1]])
    if isinstance(data, Mapping):
        return _from_mapping(data, wanted)
    if isinstance(data, pd.Series):
        return _from_series(data, wanted)
    if isinstance(data, list | tuple) and all(isinstance(record, Mapping) for record in data):
        # A record that lacks a key has a gap there.
        keys = dict.fromkeys(key for record in data for key in record) if data else wanted
        return _from_mapping({key: [record.get(key) for record in data] for key in keys}, wanted)
    if polars_frames.is_polars(data, "DataFrame", "LazyFrame"):
        return _from_polars(data, wanted)
    if is_dask(data):
        raise DataError("This needs all the rows in memory, not a Dask frame. Pass data.compute().")
    raise DataError(
        "data must be a pandas, polars or Dask data frame, a mapping of column names to arrays, a list of "
        f"records, or the path of a file, not {type(data).__name__}. For arrays, write {{'x': x, 'y': y}}."
    )


def is_dask(data: object) -> bool:
    # Whoever holds a Dask frame has imported Dask already.
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def column_names(data: Any) -> list[str]:
    """The names that can be asked for, without reading the rows of a Dask frame or a file."""
    if is_dask(data) or isinstance(data, pd.DataFrame):
        levels = (data._meta if is_dask(data) else data).index.names
        return list(dict.fromkeys(str(key) for key in [*data.columns, *levels] if key is not None))
    if isinstance(data, str | os.PathLike):
        return TableFiles(data, Wanted(()), ReadingOptions()).names()
    return open_table(data, []).names


def with_index_columns(frame: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """The frame, in which the wanted levels of the index are columns too."""
    for name in wanted:
        if name in frame.index.names and name not in map(str, frame.columns):
            frame = frame.copy(deep=False)
            frame[name] = frame.index.get_level_values(frame.index.names.index(name))
    return frame


def require_columns(names: list[str], wanted: Iterable[str], loose: bool) -> None:
    for name in wanted:
        _find(name, names, loose)


def under_names(frame: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """A file's frame, in which the wanted columns that differ by case or spaces also go by these names."""
    names, frame = list(frame.columns), frame.copy(deep=False)
    for name in wanted:
        if name not in names and _matches(name, names, loose=True):
            frame[name] = frame[names[_find(name, names, loose=True)]]
    return frame


def _from_pandas(frame: pd.DataFrame, wanted: list[str], loose: bool) -> Table:
    keys = frame.columns.tolist()
    names, index = [str(key) for key in keys], frame.index
    columns = {}
    for name in wanted:
        title, series = f"Column {name!r}", frame[keys[_find(name, names, loose)]]
        columns[name] = read_column(title, _to_array(title, series), index)
        if len(series) > _MOST_ROWS_COPIED and series.dtype == np.float64 and _copies_on_write():
            columns[name] = replace(columns[name], values=np.asarray(_Borrowed(series)), lasting=True)
    return Table(columns, names, index, labelled=True)


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True


class _Borrowed:
    """Lends NumPy the memory of a series. While an array holds that, pandas writes only to a copy."""

    def __init__(self, series: pd.Series) -> None:
        self._series = series.copy(deep=False)
        self._values = np.ascontiguousarray(self._series.to_numpy())
        self.__array_interface__ = self._values.__array_interface__


def _from_polars(frame: Any, wanted: list[str]) -> Table:
    names = polars_frames.column_names(frame)
    series, count = polars_frames.collect(frame, [_find(name, names) for name in wanted])
    return _assemble(dict(zip(wanted, series, strict=True)), names, pd.RangeIndex(count), labelled=False)


def _from_mapping(mapping: Mapping[Any, Any], wanted: list[str]) -> Table:
    keys = list(mapping)
    names = [str(key) for key in keys]
    entries = {name: mapping[keys[_find(name, names)]] for name in wanted}
    # Single values are repeated, so where nothing else is wanted the other entries count the rows.
    sized = _arrays(entries.items()) or _arrays(mapping.items())
    lengths = {len(values) for values in sized.values()}
    if len(lengths) > 1:
        counts = listing((f"{name!r} has {len(values):,}" for name, values in sized.items()), most=10)
        raise DataError(f"The columns differ in length: {counts}. Each needs one value for every row.")
    for values in sized.values():
        if isinstance(values, pd.Series):
            return _assemble(entries, names, values.index, labelled=True)
    count = lengths.pop() if lengths else min(len(keys), 1)
    return _assemble(entries, names, pd.RangeIndex(count), labelled=False)


def _from_series(series: pd.Series, wanted: list[str]) -> Table:
    """The one column that is wanted, if the series has its name. Otherwise one row, labelled by its name."""
    keys = [] if wanted == [str(series.name)] and wanted[0] not in series.index else series.index.tolist()
    if not keys:
        return _from_pandas(series.to_frame(), wanted, loose=False)
    names, values = [str(key) for key in keys], series.tolist()
    index = pd.RangeIndex(1) if series.name is None else pd.Index([series.name])
    return _assemble({name: values[_find(name, names)] for name in wanted}, names, index, labelled=True)


def _arrays(entries: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    return {name: values for name, values in entries if not _is_single(values)}


def _is_single(values: Any) -> bool:
    return isinstance(values, str | bytes) or not isinstance(values, Sized) or getattr(values, "ndim", 1) == 0


def _assemble(entries: dict[str, Any], names: list[str], index: pd.Index, labelled: bool) -> Table:
    columns = {
        name: _line_up(f"Column {name!r}", values, index, labelled) for name, values in entries.items()
    }
    return Table(columns, names, index, labelled)


def _matches(name: str, names: list[str], loose: bool) -> list[int]:
    """A loose match, for files, ignores letter case and surrounding spaces."""
    found = [position for position, other in enumerate(names) if other == name]
    if not found and loose:
        folded = name.strip().casefold()
        found = [position for position, other in enumerate(names) if other.strip().casefold() == folded]
    return found


def _find(name: str, names: list[str], loose: bool = False) -> int:
    found = _matches(name, names, loose)
    if len(found) == 1:
        return found[0]
    if found:
        matches = listing(repr(names[position]) for position in found)
        raise DataError(
            f"{len(found)} columns go by the name {name!r}: {matches}. Rename or drop the others."
        )
    present = f"The columns are {listing(map(repr, names), most=12)}." if names else "They have no columns."
    raise DataError(f"The data have no column {name!r}.{suggestion(name, names)} {present}")


def _line_up(title: str, values: Any, index: pd.Index, labelled: bool) -> Column:
    if isinstance(values, float):
        return read_column(title, np.full(len(index), values), index)
    if _is_single(values):
        single = values.reshape(1) if isinstance(values, np.ndarray) else _to_array(title, [values])
        return read_column(title, single.repeat(len(index)), index)
    if isinstance(values, pd.Series) and not values.index.equals(index):
        values = _align(title, values, index, labelled)
    array = _to_array(title, values)
    if len(array) != len(index):
        raise DataError(f"{title} has {len(array):,} values, but the data have {len(index):,} rows.")
    return read_column(title, array, index)


def _align(title: str, series: pd.Series, index: pd.Index, labelled: bool) -> pd.Series:
    if labelled and index.is_unique and series.index.is_unique and index.nlevels == series.index.nlevels:
        positions = series.index.get_indexer(index)
        if (positions >= 0).all():
            return series.iloc[positions]
    raise DataError(
        f"{title} is a Series whose index differs from the data's, and the two cannot be matched by label. "
        "Give it the data's index, or pass its .to_numpy() to match rows by position."
    )


def _to_array(title: str, values: Any) -> Any:
    """One of the one-dimensional arrays that `read_column` takes."""
    if isinstance(values, pd.Series | pd.Index):
        array = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    elif isinstance(values, np.ma.MaskedArray | pd.api.extensions.ExtensionArray):
        array = values
    elif polars_frames.is_polars(values, "Series"):
        array = polars_frames.to_array(values)
    elif type(values).__module__ == "pyarrow.lib" and hasattr(values, "type"):
        array = pd.arrays.ArrowExtensionArray(values)
    elif hasattr(values, "__array__"):
        array = np.asarray(values)
    elif isinstance(values, Sequence):
        # NumPy's own choice of type would turn the NaN in ["a", nan] into a word.
        array = np.fromiter(values, dtype=object, count=len(values))
    else:
        raise DataError(f"{title} is a {type(values).__name__}. Give an array, a list or a Series.")
    if array.ndim != 1:
        raise DataError(
            f"{title} has shape {array.shape}. It must be one-dimensional: one value in each row."
        )
    return array
