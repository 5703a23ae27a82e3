"""A file of changes that are durable but not in LMDB yet.

An LMDB commit writes several scattered pages and flushes twice. An append here is one write and one flush,
into room that the file has from the start.

Each record begins a block, so a torn write cannot harm the one before it. It carries the *epoch*, a random
mark that every LMDB commit stores anew. That voids all the records at the very moment that LMDB holds them.
The commit also stores how the file begins, so that void records can be told from those of a wrong file.
"""

from __future__ import annotations

import errno
import fcntl
import os
import struct
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path

import msgspec

from kvstore_storage.directory import DirectoryRefused
from kvstore_storage.disk import TableChanges

FILE = "journal"
_EPOCH_BYTES = 16
_FILE_BYTES = 4 << 20
_BLOCK_BYTES = 4096
#: The epoch, then the length and the CRC-32 of the changes that follow.
_HEADER = struct.Struct(f">{_EPOCH_BYTES}sII")
_REMEDY = (
    "if a file was moved, put that very file back; otherwise empty the directory, so that this node joins "
    "anew. Never restore an older copy"
)


class Journal:
    def __init__(self, directory: Path, mark: bytes | None) -> None:
        """Read the records that follow the commit of `mark`. Before any commit, make an empty journal."""
        #: All that the records hold, in order.
        self.changes: list[TableChanges] = []
        self._path = directory / FILE
        self._epoch = mark and mark[:_EPOCH_BYTES]
        self._end = 0
        if mark and not self._path.exists():
            raise DirectoryRefused(f"{self._path} is missing; {_REMEDY}")
        self._file = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_DSYNC, 0o600)
        try:
            data = self._path.read_bytes()
            if mark:
                self._read(data, mark[:_EPOCH_BYTES], mark[_EPOCH_BYTES:])
            elif data.strip(b"\0"):
                raise DirectoryRefused(f"{directory} has a journal, but its data.mdb is lost; {_REMEDY}")
            else:
                self._write(bytes(_FILE_BYTES), 0)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        os.close(self._file)

    def append(self, changes: Sequence[TableChanges]) -> bool:
        """Flush `changes` as one record, unless they do not fit."""
        body = msgspec.msgpack.encode(changes)
        size = _whole_blocks(_HEADER.size + len(body))
        if self._epoch is None or self._end + size > _FILE_BYTES:
            return False
        record = _HEADER.pack(self._epoch, len(body), zlib.crc32(body)) + body
        self._write(record.ljust(size, b"\0"), self._end)
        self._end += size
        self.changes += changes
        return True

    def next_mark(self) -> bytes:
        """What the next commit is to store: a new epoch, and the one that the file begins with."""
        return os.urandom(_EPOCH_BYTES) + os.pread(self._file, _EPOCH_BYTES, 0)

    def start_over(self, mark: bytes) -> None:
        """LMDB has committed all of `changes`, together with `mark`."""
        self.changes, self._epoch, self._end = [], mark[:_EPOCH_BYTES], 0

    def _write(self, data: bytes, offset: int) -> None:
        if os.pwrite(self._file, data, offset) < len(data):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if sys.platform == "darwin":  # There, O_DSYNC leaves the data in the drive's cache.
            fcntl.fcntl(self._file, fcntl.F_FULLFSYNC)

    def _read(self, data: bytes, epoch: bytes, voided: bytes) -> None:
        if len(data) != _FILE_BYTES:
            raise DirectoryRefused(f"{self._path} has {len(data)} bytes, not {_FILE_BYTES}; {_REMEDY}")
        if not data.startswith((epoch, voided)):
            raise DirectoryRefused(f"{self._path} does not belong to the data.mdb beside it; {_REMEDY}")
        while data.startswith(epoch, self._end):
            _, length, checksum = _HEADER.unpack_from(data, self._end)
            body = data[self._end + _HEADER.size : self._end + _HEADER.size + length]
            if not body or zlib.crc32(body) != checksum:
                break
            self.changes += msgspec.msgpack.decode(body, type=list[TableChanges])
            self._end += _whole_blocks(_HEADER.size + length)
        # A crash can tear only the last record, which nobody was told of. A gap is damage.
        if any(data.startswith(epoch, at) for at in range(self._end + _BLOCK_BYTES, len(data), _BLOCK_BYTES)):
            raise DirectoryRefused(f"{self._path} is damaged at byte {self._end}; {_REMEDY}")


def _whole_blocks(size: int) -> int:
    return size + -size % _BLOCK_BYTES
