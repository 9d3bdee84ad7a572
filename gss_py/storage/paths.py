"""Files that the package writes: checked before the work starts, and never left half written."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from gss_py.errors import GssError

PathLike = str | os.PathLike[str]


def as_path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or not str(given) or "\0" in str(given):
        raise GssError(f"{given!r} will not do as a file's name: give a path.")
    return Path(os.path.expanduser(given))  # noqa: PTH111 - Path.expanduser fails on a name such as "~draft"


def output_path(given: Any) -> Path:
    """A path that can be written, as far as can be told without writing it."""
    file = as_path(given)
    try:
        if file.is_dir() or str(given).endswith(("/", os.sep)):
            raise GssError(f"{given} is a folder. Give the name of a file in it.")
        if not file.parent.is_dir():
            raise GssError(f"{file} cannot be written: there is no folder {file.parent}. Create it first.")
        needed = [file] if _is_device(file) else [file.resolve().parent, *[file] * file.exists()]
        if not all(os.access(place, os.W_OK) for place in needed):
            raise GssError(f"{file} cannot be written: permission is denied. Choose another place.")
    except OSError as error:
        raise _unwritable(file, error) from error
    return file


@contextmanager
def writing(file: Path) -> Iterator[IO[bytes]]:
    """A stream whose content takes the file's place if the block ends without an error."""
    try:
        with file.open("wb") if _is_device(file) else _replacing(file.resolve()) as stream:
            yield stream
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _unwritable(file, error) from error


@contextmanager
def _replacing(file: Path) -> Iterator[IO[bytes]]:
    draft = file.with_name(f".{uuid4().hex}.part")
    try:
        with draft.open("xb") as stream:
            # A file that its owner made private stays private.
            with suppress(OSError):
                shutil.copymode(file, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _is_device(file: Path) -> bool:
    """Such as a pipe or /dev/null, which must be written to and not replaced."""
    return file.exists() and not file.is_file()


def _unwritable(file: Path, error: OSError) -> GssError:
    return GssError(f"{file} cannot be written: {error.strerror or error}.")
