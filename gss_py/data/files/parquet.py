"""Reading a Parquet file, whose columns carry their own types."""

import base64
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from gss_py.data.column import in_sorted_order
from gss_py.data.files.cells import tidy
from gss_py.data.files.names import refuse_duplicates
from gss_py.data.files.source import import_extra
from gss_py.data.files.stacking import LARGEST_EXACT_INTEGER, exact_integers
from gss_py.data.files.wanted import Wanted
from gss_py.errors import DataError


def parquet_shape(path: Path) -> tuple[int, list[str]]:
    """The number of rows and the names, those of a stored index among them, from the footer alone."""
    with _opened(path) as file:
        described, names = _described(file), file.schema_arrow.names
        ranges = [index["name"] for index in described["index_columns"] if isinstance(index, dict)]
        nameless = {column.get("field_name") for column in described["columns"] if column["name"] is None}
        named = [tidy(str(name)) for name in [*ranges, *names] if name is not None and name not in nameless]
        return file.metadata.num_rows, named


def parquet_categoricals(path: Path) -> set[str]:
    """The columns that were categorical when they were written, also if they became the names of folders."""
    with _opened(path) as file:
        return set(_categoricals(file))


def parquet_blocks(path: Path, size: int | None, wanted: Wanted) -> Iterator[pd.DataFrame]:
    """The frame as it was stored, with its names trimmed: `size` rows at a time, or else whole."""
    with _opened(path, buffer_size=1 << 20, pre_buffer=False) as file:
        described, categoricals = _described(file), _categoricals(file)
        columns = [name for name in file.schema_arrow.names if wanted.is_read(tidy(name))]
        refuse_duplicates(map(tidy, columns), str(path))
        chosen = {"columns": columns, "use_pandas_metadata": True}
        stored = described["index_columns"] or [{}]
        labels = pd.RangeIndex(file.metadata.num_rows)
        if isinstance(stored[0], dict) and stored[0]:
            span = pd.RangeIndex(
                *(stored[0][end] for end in ("start", "stop", "step")), name=stored[0]["name"]
            )
            labels = span if len(span) == len(labels) else labels
        start = 0
        for batch in file.iter_batches(size, **chosen) if size else [file.read(**chosen)]:
            frame = _frame(batch, described)
            if isinstance(stored[0], dict):
                frame.index = labels[start : start + batch.num_rows]
            start += len(frame)
            yield _restored(frame, batch, categoricals, wanted)


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[Any]:
    parquet = import_extra("pyarrow.parquet", "parquet", path)
    arrow = import_extra("pyarrow", "parquet", path)
    try:
        with parquet.ParquetFile(path, **options) as file:
            yield file
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"{path} is damaged or is not a Parquet file: {error}") from error


def _described(file: Any) -> dict[str, Any]:
    """What pandas noted of the frame, except the nested Arrow types, which it cannot read back."""
    described = {"index_columns": [], "columns": [], **(file.schema_arrow.pandas_metadata or {})}
    return described | {"columns": [c for c in described["columns"] if "<" not in str(c.get("numpy_type"))]}


def _categoricals(file: Any) -> dict[str, tuple[bool, bool]]:
    """Whether each is ordered, and whether its writer chose the order of its levels.

    pyarrow restores only dictionaries of text, so the types are taken from what the writer noted.
    """
    import pyarrow as arrow

    stored = (file.metadata.metadata or {}).get(b"ARROW:schema")
    schema = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(stored))) if stored else file.schema_arrow
    found = {}
    for field in (field for field in schema if arrow.types.is_dictionary(field.type)):
        # A polars Enum declares its levels without ranking them.
        is_enum = any(b"ENUM" in key + value for key, value in (field.metadata or {}).items())
        found[tidy(field.name)] = field.type.ordered and not is_enum, field.type.ordered or is_enum
    for column in _described(file)["columns"]:
        if column["pandas_type"] == "categorical":
            found[tidy(str(column["name"]))] = bool((column.get("metadata") or {}).get("ordered")), True
    return found


def _frame(batch: Any, described: dict[str, Any]) -> pd.DataFrame:
    if batch.schema.pandas_metadata:
        batch = batch.replace_schema_metadata({"pandas": json.dumps(described)})
    return batch.to_pandas(date_as_object=False).rename(columns=lambda name: tidy(str(name)))


def _restored(
    frame: pd.DataFrame, batch: Any, categoricals: dict[str, tuple[bool, bool]], wanted: Wanted
) -> pd.DataFrame:
    """With what the conversion to pandas loses, and with a stored index as a column where it is asked for."""
    import pyarrow as arrow

    for level, stored in enumerate(frame.index.names):
        name = "" if stored is None else tidy(str(stored))
        if name and name not in frame and wanted.names is not None and wanted.is_needed(name):
            frame[name] = frame.index.get_level_values(level)
    for field, column in zip(batch.schema, batch.columns, strict=True):
        name = tidy(field.name)
        if name not in frame:
            continue
        is_decimal = arrow.types.is_decimal(field.type)
        if is_decimal or (arrow.types.is_integer(field.type) and frame[name].dtype == float):
            numbers = frame[name].astype(float)
            if (numbers.abs() < LARGEST_EXACT_INTEGER).eq(numbers.notna()).all():
                frame[name] = frame[name] if is_decimal and wanted.minds_spelling(name) else numbers
            elif not is_decimal:
                frame[name] = exact_integers(column.to_pylist(), gaps=True).array
    for name in categoricals.keys() & set(frame):
        ordered, declared = categoricals[name]
        levels = pd.Categorical(frame[name], ordered=ordered)
        frame[name] = levels if declared else in_sorted_order(levels)
    return frame
