"""The files of a folder that together hold one table."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from gss_py.data.files.cells import RawTable
from gss_py.data.files.columns import Typist
from gss_py.data.files.options import ReadingOptions
from gss_py.data.files.wanted import Wanted
from gss_py.errors import DataError, listing

_TABLE = re.compile(
    r"(.*)\.(csv|tsv|part|parquet|parq|pq|xlsx|xlsm)(\.(gz|gzip|bz2|xz|zip|zst|zstd|snappy|sz|br|brotli|lz4))?",
    re.IGNORECASE,
)
_MAYBE_TABLE = re.compile(r".*\.(txt|dat|tab|gz|zip|bz2|xz|zst|xls)|[^.]*", re.IGNORECASE)
_NO_TABLE = re.compile(
    r"(readme|licen[cs]e).*|.*\.(md|rst|html?|pdf|docx?|png|jpe?g|svg|py|r|ipynb|sh|sql|log|ya?ml|toml|ini|gss|crc)"
    r"|thumbs\.db",
    re.IGNORECASE,
)
# Writers keep their own records under such names, as in .part.crc; so does Excel, under ~$.
_HIDDEN = (".", "~$")
_LOGS = {
    "_delta_log": "a Delta Lake table",
    ".hoodie": "a Hudi table",
    "metadata/*.metadata.json*": "an Iceberg table",
    "snapshot/snapshot-*": "a Paimon table",
    "_spark_metadata": "the output of a Spark stream",
}
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def table_files(folder: Path) -> tuple[list[Path], list[str]]:
    """The tables in a folder and below it, with part 2 before part 10; and warnings of any passed over."""
    found = sorted(_walk(folder), key=_natural_order)
    sure = [file for file in found if _TABLE.fullmatch(file.name) and not _is_private(file, folder)]
    # Of the files that writers keep for themselves, such as _SUCCESS, only a table is worth a word.
    found = [
        file
        for file in found
        if _TABLE.fullmatch(file.name) or not (_is_private(file, folder) or _NO_TABLE.fullmatch(file.name))
    ]
    parts = sure or [f for f in found if _MAYBE_TABLE.fullmatch(f.name) and not _is_private(f, folder)]
    filled = [file for file in parts if _status(file).st_size]
    if not filled:
        raise DataError(f"{folder} is a folder with no CSV, Parquet or Excel file in it, or only empty ones.")
    # Of several ways to one file, that without links is kept.
    real = folder.resolve()
    by_directness = sorted(filled, key=lambda file: file.resolve() != real / file.relative_to(folder))
    distinct = set({_identity(file): file for file in reversed(by_directness)}.values())
    stems = {file: file.with_name(match[1]) for file in distinct if (match := _TABLE.fullmatch(file.name))}
    counts = Counter(stems.values())
    remarks = {
        "went unread. A file that is part of the table needs a name that ends in .csv, .tsv, .csv.gz, "
        ".parquet or .xlsx, and does not begin with _.": set(found) - set(parts),
        "went unread, being empty. Write again any that should have rows.": set(parts) - set(filled),
        "went unread, being linked to rows that were read already.": set(filled) - distinct,
        "differ only in their format, and all were read. If they hold the same rows, keep one.": {
            file for file, stem in stems.items() if counts[stem] > 1
        },
    }
    return [file for file in filled if file in distinct], [
        f"{listing(file.relative_to(folder) for file in found if file in files)} in {folder} {remark}"
        for remark, files in remarks.items()
        if files
    ]


def folder_columns(
    folder: Path, files: list[Path], wanted: Wanted, categorical: Collection[str]
) -> pd.DataFrame:
    """A row for each file, with the columns that are stored as names of folders, such as year=2021."""
    parts = [[part.partition("=") for part in file.relative_to(folder).parent.parts] for file in files]
    given = [{unquote(name): unquote(value) for name, sign, value in path if name and sign} for path in parts]
    names = list(dict.fromkeys(name for values in given for name in values))
    for name in names:
        for file in (file for file, values in zip(files, given, strict=True) if name not in values):
            raise DataError(f"{file} is not in a folder named {name}=…, as other files are. Move it.")
    columns = [np.array([row[name].replace(_NO_VALUE, "") for row in given], dtype=object) for name in names]
    cells = RawTable(str(folder), names, columns, np.arange(1, len(files) + 1), unit="file")
    factors = {**dict.fromkeys(categorical, ()), **wanted.factors}
    frame = Typist(ReadingOptions(), replace(wanted, names=(), factors=factors)).frame(cells)
    for name, column in zip(names, columns, strict=True):
        # A gap has a spelling of its own, so NA is a label.
        if (frame[name].isna() & (column != "")).any():
            frame[name] = pd.Series(column).where(column != "")
    return frame.astype({name: "category" for name in names if name in categorical})


def _walk(folder: Path) -> Iterator[Path]:
    """Links are followed, except back to a folder that leads here."""
    inner = folder.resolve()
    while "=" in inner.name or inner.name == "data":
        inner = inner.parent
        _refuse_log(inner)
    for parent, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        here = Path(parent).absolute()
        _refuse_log(here)
        above = {path.resolve() for path in (here, *here.parents)} if folders else set()
        folders[:] = [
            name
            for name in folders
            if (not name.startswith(_HIDDEN) or "=" in name) and (here / name).resolve() not in above
        ]
        yield from (Path(parent, name) for name in names if not name.startswith(_HIDDEN))


def _refuse_log(folder: Path) -> None:
    for pattern, kind in _LOGS.items():
        if any(folder.glob(pattern)):
            raise DataError(
                f"{folder} is {kind}: a log says which of its files count, and the others hold deleted or "
                "replaced rows. Load it with that format's own library and pass the frame, or export it to a "
                "new Parquet file."
            )


def _is_private(file: Path, folder: Path) -> bool:
    *folders, name = file.relative_to(folder).parts
    return name.startswith("_") or any(part.startswith("_") and "=" not in part for part in folders)


def _status(file: Path) -> os.stat_result:
    if not file.exists():
        raise DataError(f"{file} is a link that leads to no file. Restore the file, or delete the link.")
    return file.stat()


def _identity(file: Path) -> object:
    status = file.stat()
    # Some network drives number no file.
    return (status.st_dev, status.st_ino) if status.st_ino else file.resolve()


def _natural_order(file: Path) -> list[str | int]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", file.as_posix()))]


def _raise(error: OSError) -> None:
    raise error
