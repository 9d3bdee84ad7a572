"""Finding a local file, telling its format from its first bytes, and opening it."""

import importlib
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import IO, Literal

from gss_py.errors import DataError, suggestion

Format = Literal["text", "excel", "parquet"]

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_ZIP = b"PK\x03\x04"
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d(1AY|\x17rE)", "lzma": rb"\xfd7zXZ", "zipfile": _ZIP}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"%PDF-": "a PDF document",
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
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise DataError(f"{path} cannot be read: {reason}.") from error


def local_file(path: str | os.PathLike[str]) -> Path:
    """The path of a regular file that exists and has something in it."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, not a {type(path).__name__}.")
    if _URL.match(str(path)):
        raise DataError("Only local files are read, not URLs. Download the file and give its path.")
    file = expanded(path)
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
        if stream.read(4) == _ZIP and _only_member(path) is None:
            return "excel"
    with open_bytes(path) as stream:
        start = stream.read(16)
    if start.startswith((b"PAR1\x15", _ZIP)) and compression(path):
        raise DataError(f"{path} holds a Parquet file, a workbook or an archive. Unpack it first.")
    if start.startswith(b"PAR1\x15"):
        return "parquet"
    for signature, description in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise DataError(f"{path} is {description}. Save the table as CSV, .xlsx or Parquet.")
    return "parquet" if path.suffix.lower() == ".parquet" else "text"


def compression(path: Path) -> str | None:
    """The module that unpacks the file."""
    with path.open("rb") as stream:
        start = stream.read(8)
    return next((module for module, signature in _COMPRESSIONS.items() if re.match(signature, start)), None)


def open_bytes(path: Path) -> IO[bytes]:
    """The bytes of a text file, unpacked if it is compressed."""
    module = compression(path)
    if module != "zipfile":
        return importlib.import_module(module).open(path) if module else path.open("rb")
    with zipfile.ZipFile(path) as archive:
        try:
            return archive.open(str(_only_member(path)))
        except RuntimeError as error:  # a password, or a rare method
            raise DataError(f"{path} cannot be unpacked here ({error}). Unpack it first.") from error


def _only_member(path: Path) -> str | None:
    """A workbook is a zip archive too, but of many files. macOS adds files of its own to any archive."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
        return names[0] if len(names) == 1 else None
    return None


def import_extra(module: str, extra: str, path: Path) -> ModuleType:
    """A library that only one format needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"Reading {path} needs {module.partition('.')[0]}. "
            f'Install it with `pip install ".[{extra}]"` in the gss_py folder, or save the table as CSV.'
        ) from error
