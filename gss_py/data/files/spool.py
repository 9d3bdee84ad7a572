"""Parsed blocks kept in a nameless temporary file, since reading them back is far quicker than parsing."""

import os
import pickle
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import IO, Any

# /tmp is often held in memory.
_ON_DISK = "/var/tmp"


class Spool:
    """It gives up, and is no longer `whole`, rather than take half of the free space."""

    def __init__(self) -> None:
        self.whole = True
        self._file: IO[bytes] | None = None
        self._sizes: list[int] = []
        self._room = 0
        self._lock = threading.Lock()

    def add(self, block: Any) -> None:
        if not self.whole:
            return
        content = pickle.dumps(block, pickle.HIGHEST_PROTOCOL)
        try:
            file = self._file or self._open()
            self._room -= len(content)
            self.whole = self._room > 0 and file.write(content) == len(content)
        except OSError:
            self.whole = False
        self._sizes.append(len(content))
        if not self.whole and self._file:
            self._file.close()

    def __len__(self) -> int:
        return len(self._sizes)

    def __iter__(self) -> Iterator[Any]:
        start = 0
        for size in self._sizes:
            assert self._file is not None
            with self._lock:
                self._file.seek(start)
                content = self._file.read(size)
            start += size
            # Only this process has ever had the file, so what is unpickled is what it wrote.
            yield pickle.loads(content)

    def _open(self) -> IO[bytes]:
        usual = (
            "TMPDIR" in os.environ
            or tempfile.tempdir not in (None, "/tmp")
            or not os.access(_ON_DISK, os.W_OK)
        )
        folder = tempfile.gettempdir() if usual else _ON_DISK
        self._room = shutil.disk_usage(folder).free // 2
        self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115 - closed with the spool
        weakref.finalize(self, self._file.close)
        return self._file
