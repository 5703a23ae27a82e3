"""A file of changes that are durable but not in LMDB yet.

An LMDB commit writes several scattered pages and flushes twice. An append here is one write and one flush,
into room that the file has from the start.

Each record begins a block, so a torn write cannot harm the one before it. It carries the *epoch*, a random
mark that every LMDB commit stores anew. That voids all the records at the very moment that LMDB holds them.
The commit also stores how the file begins, so that void records can be told from those of a wrong file.
"""

from __future__ import annotations

import os
import struct
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from kvstore_storage.directory import DirectoryRefused
from kvstore_storage.disk import TableChanges
from kvstore_storage.journal_file import FlushedFile, JournalFile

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
    """Writes records to its file, and after a crash reads back those that LMDB does not hold."""

    def __init__(
        self,
        file: JournalFile,
        mark: bytes | None,
        size: int = _FILE_BYTES,
        random_bytes: Callable[[int], bytes] = os.urandom,
    ) -> None:
        """Read the records that follow the commit of `mark`. Before any commit, make an empty journal."""
        #: All that the records hold, in order.
        self.changes: list[TableChanges] = []
        self._file = file
        self._path = file.path
        self._size = size
        self._random_bytes = random_bytes
        self._epoch = mark and mark[:_EPOCH_BYTES]
        self._end = 0
        try:
            data = file.read_all()
            if mark:
                self._read(data, mark[:_EPOCH_BYTES], mark[_EPOCH_BYTES:])
            elif data != bytes(len(data)):
                directory = self._path.parent
                raise DirectoryRefused(
                    f"{directory} has a journal, but its data.mdb is lost or damaged; {_REMEDY}"
                )
            else:
                file.write(bytes(size), 0)
        except BaseException:
            self.close()
            raise

    @classmethod
    def in_directory(cls, directory: Path, mark: bytes | None) -> Journal:
        path = directory / FILE
        if mark and not path.exists():
            raise DirectoryRefused(f"{path} is missing; {_REMEDY}")
        return cls(FlushedFile(path), mark)

    def close(self) -> None:
        self._file.close()

    def append(self, changes: Sequence[TableChanges]) -> bool:
        """Flush `changes` as one record, unless they do not fit."""
        body = msgspec.msgpack.encode(changes)
        size = _whole_blocks(_HEADER.size + len(body))
        if self._epoch is None or self._end + size > self._size:
            return False
        record = _HEADER.pack(self._epoch, len(body), zlib.crc32(body)) + body
        self._file.write(record.ljust(size, b"\0"), self._end)
        self._end += size
        self.changes += changes
        return True

    def next_mark(self) -> bytes:
        """What the next commit is to store: a new epoch, and the one that the file begins with."""
        return self._random_bytes(_EPOCH_BYTES) + self._file.read_start(_EPOCH_BYTES)

    def start_over(self, mark: bytes) -> None:
        """LMDB has committed all of `changes`, together with `mark`."""
        self.changes, self._epoch, self._end = [], mark[:_EPOCH_BYTES], 0

    def _read(self, data: bytes, epoch: bytes, voided: bytes) -> None:
        if len(data) != self._size:
            raise DirectoryRefused(
                f"{self._path} is damaged: it has {len(data)} bytes, not {self._size}; {_REMEDY}"
            )
        if not data.startswith((epoch, voided)):
            raise DirectoryRefused(
                f"{self._path} is damaged, or does not belong to the data.mdb beside it; {_REMEDY}"
            )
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
        if data.startswith(epoch, self._end):
            # The next record goes here, often with much the same bytes. Torn in its turn, it could fill the
            # holes of this one, which would come back after the node has acted on its absence.
            self._file.write(epoch.ljust(_BLOCK_BYTES, b"\0"), self._end)


def _whole_blocks(size: int) -> int:
    return size + -size % _BLOCK_BYTES
