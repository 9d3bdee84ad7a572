"""Finding a local file, telling its format from its first bytes, and opening it."""

import gzip
import importlib
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO, Literal, cast

from gss_py.errors import DataError, suggestion

Format = Literal["text", "excel", "parquet"]

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"%PDF-": "a PDF document",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"SQLite format": "an SQLite database",
    b"ARROW1": "an Arrow (Feather) file",
    b"<?xml": "an XML document",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b'{"': "a JSON document",
    b"[{": "a JSON document",
}


def expanded(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser fails on Excel's "~$book.xlsx"


def is_folder(path: object) -> bool:
    # An empty path would mean the current folder.
    with reading(path):
        return isinstance(path, str | os.PathLike) and path != "" and expanded(path).is_dir()


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Within it, a file that cannot be read is a `DataError`."""
    try:
        yield
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise DataError(f"{path} cannot be read: {reason}.") from error


def local_file(path: str | os.PathLike[str]) -> Path:
    """The path of a regular file that exists and has something in it."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not a {type(path).__name__}.")
    if _URL.match(str(path)):
        raise DataError("Only local files are read, not URLs. Download the file and give its path.")
    file = expanded(path)
    if file.is_dir():
        raise DataError(f"{file} is a folder. Give the path of a file in it.")
    if not file.exists():
        neighbours = [entry.name for entry in file.parent.glob(f"*{file.suffix}")]
        raise DataError(f"There is no file {file}.{suggestion(file.name, neighbours)}")
    if not file.is_file():
        raise DataError(f"{file} is a pipe or a device, which cannot be read twice. Save it to a file first.")
    if file.stat().st_size == 0:
        raise DataError(f"{file} is empty.")
    return file


def detect_format(path: Path) -> Format:
    """The format by content, since files are often renamed or exported under the wrong extension."""
    with path.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(b"PK\x03\x04"):
        return "excel"
    if start.startswith(b"PAR1\x15"):
        return "parquet"
    for signature, description in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise DataError(f"{path} is {description}. Save the table as CSV, .xlsx or Parquet.")
    return "parquet" if path.suffix.lower() == ".parquet" else "text"


def is_compressed(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == _GZIP


def open_bytes(path: Path) -> IO[bytes]:
    """The bytes of a text file, unpacked if it is compressed."""
    return cast(IO[bytes], gzip.open(path)) if is_compressed(path) else path.open("rb")


def import_extra(module: str, extra: str, path: Path) -> ModuleType:
    """A library that only one format needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"Reading {path} needs {module.partition('.')[0]}. "
            f'Install it with `pip install ".[{extra}]"` in the gss_py folder, or save the table as CSV.'
        ) from error
