"""Reading a Parquet file, whose columns carry their own types."""

from pathlib import Path

import pandas as pd

from gss_py.data.files.cells import tidy
from gss_py.data.files.header import NoRows
from gss_py.data.files.names import refuse_duplicates
from gss_py.data.files.source import import_extra
from gss_py.errors import DataError


def read_parquet(path: Path) -> pd.DataFrame:
    """The frame as it was stored, with its names trimmed and its decimals as floats."""
    parquet = import_extra("pyarrow.parquet", "parquet", path)
    arrow = import_extra("pyarrow", "parquet", path)
    try:
        with parquet.ParquetFile(path) as file:
            table = file.read()
        refuse_duplicates(map(tidy, table.column_names), str(path))
        frame = table.to_pandas(date_as_object=False)
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"{path} is damaged or is not a Parquet file: {error}") from error
    if frame.empty:
        raise NoRows(f"{path} has no rows of data.", [tidy(str(name)) for name in frame])
    for field in table.schema:
        if arrow.types.is_decimal(field.type) and field.name in frame:
            frame[field.name] = frame[field.name].astype(float)
    return frame.rename(columns=lambda name: tidy(str(name)))
