"""Reading a Parquet file, whose columns carry their own types."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from gss_py.data.files.cells import tidy
from gss_py.data.files.header import NoRows
from gss_py.data.files.names import refuse_duplicates
from gss_py.data.files.source import import_extra
from gss_py.errors import DataError


def read_parquet(path: Path) -> pd.DataFrame:
    """The frame as it was stored, with its names trimmed and its decimals as floats."""
    with _opened(path) as file:
        frame = _frame(file.read(), path)
    if frame.empty:
        raise NoRows(f"{path} has no rows of data.", list(frame))
    return frame


def parquet_shape(path: Path) -> tuple[int, list[str]]:
    """The number of rows and the names, from the footer alone."""
    with _opened(path) as file:
        return file.metadata.num_rows, list(_frame(file.schema_arrow.empty_table(), path))


def parquet_blocks(path: Path, size: int, is_wanted: Callable[[str], bool]) -> Iterator[pd.DataFrame]:
    """The frame of `read_parquet`, `size` rows at a time."""
    with _opened(path, buffer_size=1 << 20, pre_buffer=False) as file:
        columns = [name for name in file.schema_arrow.names if is_wanted(tidy(name))]
        stored = (file.schema_arrow.pandas_metadata or {}).get("index_columns") or [{}]
        labels = pd.RangeIndex(file.metadata.num_rows)
        if isinstance(stored[0], dict) and stored[0]:
            span = pd.RangeIndex(
                *(stored[0][end] for end in ("start", "stop", "step")), name=stored[0]["name"]
            )
            labels = span if len(span) == len(labels) else labels
        start = 0
        for batch in file.iter_batches(size, columns=columns, use_pandas_metadata=True):
            frame = _frame(batch, path)
            if isinstance(stored[0], dict):
                frame.index = labels[start : start + len(frame)]
            start += len(frame)
            yield frame


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[Any]:
    parquet = import_extra("pyarrow.parquet", "parquet", path)
    arrow = import_extra("pyarrow", "parquet", path)
    try:
        with parquet.ParquetFile(path, **options) as file:
            yield file
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"{path} is damaged or is not a Parquet file: {error}") from error


def _frame(table: Any, path: Path) -> pd.DataFrame:
    arrow = import_extra("pyarrow", "parquet", path)
    refuse_duplicates(map(tidy, table.schema.names), str(path))
    frame = table.to_pandas(date_as_object=False)
    for field in table.schema:
        if arrow.types.is_decimal(field.type) and field.name in frame:
            frame[field.name] = frame[field.name].astype(float)
    return frame.rename(columns=lambda name: tidy(str(name)))
