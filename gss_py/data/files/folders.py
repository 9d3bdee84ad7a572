"""The files of a folder that together hold one table."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from gss_py.data.files.cells import Cells
from gss_py.data.files.columns import Typist
from gss_py.data.files.options import Options
from gss_py.errors import DataError, listing

_TABLE = re.compile(r".*\.((csv|tsv|part)(\.gz)?|parquet|parq|pq|xlsx|xlsm)", re.IGNORECASE)
_MAYBE_TABLE = re.compile(
    r"(?!readme|licen[cs]e)(.*\.(txt|dat|tab|gz|zip|bz2|xz|zst|xls)|[^.]*)", re.IGNORECASE
)
# Writers keep their own records under such names, as in _SUCCESS and .part.crc; so does Excel, under ~$.
_HIDDEN = (".", "_", "~$")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def table_files(folder: Path) -> tuple[list[Path], str | None]:
    """The tables in a folder and below it, with part 2 before part 10; and a warning of any passed over."""
    found = []
    for parent, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(_HIDDEN) or "=" in name]
        found += [Path(parent, name) for name in names if not name.startswith(_HIDDEN)]
    found = sorted((file for file in found if file.stat().st_size), key=_natural_order)
    sure = [file for file in found if _TABLE.fullmatch(file.name)]
    others = [file for file in found if _MAYBE_TABLE.fullmatch(file.name) and not _TABLE.fullmatch(file.name)]
    if not sure and not others:
        raise DataError(f"{folder} is a folder with no CSV, Parquet or Excel file in it.")
    if not sure or not others:
        return sure or others, None
    return sure, (
        f"{listing(file.relative_to(folder) for file in others)} in {folder} went unread. A file that is "
        "part of the table needs a name that ends in .csv, .tsv, .csv.gz, .parquet or .xlsx."
    )


def folder_columns(folder: Path, files: list[Path]) -> pd.DataFrame:
    """A row for each file, with the columns that are stored as names of folders, such as year=2021."""
    parts = [[part.partition("=") for part in file.relative_to(folder).parent.parts] for file in files]
    given = [{unquote(name): unquote(value) for name, sign, value in path if name and sign} for path in parts]
    names = list(dict.fromkeys(name for values in given for name in values))
    for name in names:
        for file in (file for file, values in zip(files, given, strict=True) if name not in values):
            raise DataError(f"{file} is not in a folder named {name}=…, as other files are. Move it.")
    columns = [np.array([row[name].replace(_NO_VALUE, "") for row in given], dtype=object) for name in names]
    cells = Cells(str(folder), names, columns, np.arange(1, len(files) + 1), unit="file")
    return Typist(Options(), lambda name: False).frame(cells)


def _natural_order(file: Path) -> list[str | int]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", file.as_posix()))]


def _raise(error: OSError) -> None:
    raise error
