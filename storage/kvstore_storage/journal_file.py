"""The file under the journal: a real one on a server, and one in memory in the simulator."""

from __future__ import annotations

import errno
import fcntl
import os
import sys
from pathlib import Path
from typing import Protocol


class JournalFile(Protocol):
    """All that the journal asks of a file."""

    #: What error messages call it.
    path: Path

    def read_all(self) -> bytes: ...

    def read(self, size: int, offset: int) -> bytes: ...

    def write(self, data: bytes, offset: int) -> None:
        """Return once `data` is durable. A crash meanwhile may store any of its sectors."""

    def close(self) -> None: ...


class FlushedFile:
    """A real file, created if need be, whose every write is flushed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_DSYNC, 0o600)

    def read_all(self) -> bytes:
        return self.path.read_bytes()

    def read(self, size: int, offset: int) -> bytes:
        return os.pread(self._file, size, offset)

    def write(self, data: bytes, offset: int) -> None:
        while (written := os.pwrite(self._file, data, offset)) < len(data):  # The next try gives the cause.
            if not written:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            data, offset = data[written:], offset + written
        if sys.platform == "darwin":  # There, O_DSYNC leaves the data in the drive's cache.
            fcntl.fcntl(self._file, fcntl.F_FULLFSYNC)

    def close(self) -> None:
        os.close(self._file)
