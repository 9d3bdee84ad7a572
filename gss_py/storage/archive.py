"""The container: a zip of model.json and arrays/0.npy, arrays/1.npy and so on."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from gss_py.errors import GssError
from gss_py.storage.damage import Damaged, blaming_the_file, require
from gss_py.storage.paths import writing
from gss_py.storage.versions import FOREIGN, Document

NUMERIC_KINDS = "biufc"
_DOCUMENT = "model.json"
# Members are written uncompressed. This leaves room for a file that someone has packed again.
_MOST_GROWTH, _ALWAYS_ALLOWED = 20, 2**24
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)


def write(file: Path, document: Document, arrays: Sequence[np.ndarray]) -> None:
    with writing(file) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_entry(_DOCUMENT), json.dumps(document, allow_nan=False, separators=(",", ":")))
        for number, array in enumerate(arrays):
            with archive.open(
                _entry(f"arrays/{number}.npy"), "w", force_zip64=array.nbytes > 2**30
            ) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _entry(name: str) -> zipfile.ZipInfo:
    """It has no date, so that one model always gives the same bytes."""
    entry = zipfile.ZipInfo(name)
    entry.external_attr = 0o644 << 16
    return entry


def read(file: Path, accept: Callable[[Any], Document]) -> tuple[Document, list[np.ndarray]]:
    """`accept` sees the document before any array is read."""
    if file.exists() and not file.is_file():
        raise GssError("It is a folder or a device. Give the path of a saved model.")
    try:
        stream = file.open("rb")
    except OSError as error:
        raise GssError(f"{error.strerror}.") from error
    with stream, _opened(stream) as archive, blaming_the_file():
        _refuse_oversized(archive, file.stat().st_size)
        try:
            document = accept(json.loads(_unpacked(archive, _DOCUMENT)))
            count = sum(name.startswith("arrays/") and name.endswith(".npy") for name in archive.namelist())
            names = [f"arrays/{number}.npy" for number in range(count)]
            return document, [_read_array(name, _unpacked(archive, name)) for name in names]
        except _ZIP_FAULTS as error:
            raise Damaged(f"it cannot be unpacked ({error})") from error


def _opened(stream: IO[bytes]) -> zipfile.ZipFile:
    start = stream.read(64)
    require(start, "it is empty")
    try:
        archive = zipfile.ZipFile(stream)
    except (*_ZIP_FAULTS, ValueError) as error:
        # A zip's directory is at its end, but its first member's name is near its start.
        if start.startswith(b"PK") and (_DOCUMENT.encode() in start or len(start) < 64):
            raise Damaged("it is cut short") from error
        raise GssError(FOREIGN) from error
    if _DOCUMENT not in archive.namelist():
        raise GssError(FOREIGN)
    return archive


def _refuse_oversized(archive: zipfile.ZipFile, size: int) -> None:
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    if unpacked > max(_ALWAYS_ALLOWED, _MOST_GROWTH * size):
        raise GssError(
            f"Its {size:,} bytes would unpack to {unpacked:,}, which no saved model does. "
            "Use the file as it was saved, without packing it again."
        )
    # Python cannot limit how much the other methods unpack at once.
    methods = {member.compress_type for member in members}
    require(methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}, "it is packed by an unusual method")


def _unpacked(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the declared size, which has been checked; reading all of that verifies the checksum."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _read_array(name: str, content: bytes) -> np.ndarray:
    """NumPy would take as much memory as the header asks for, so that is checked against the member first."""
    stream = io.BytesIO(content)
    require(npy.read_magic(stream) == (1, 0), f"{name} is of an unknown kind")
    shape, _, dtype = npy.read_array_header_1_0(stream)
    require(dtype.kind in NUMERIC_KINDS, f"{name} holds {dtype} values instead of numbers")
    size = stream.tell() + math.prod(shape) * dtype.itemsize
    require(size == len(content), f"{name} does not hold an array of shape {shape}")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)
