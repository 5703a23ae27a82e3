"""A file of changes that are durable but not in LMDB yet.

An LMDB commit writes several scattered pages and flushes twice. An append here is one write and one flush,
into room that the file has from the start.

Each record begins a block, so a torn write cannot harm the one before it. It carries an *epoch*, and LMDB
holds a *mark* that names the epoch which follows its last commit. A commit thus voids records at the very
moment that LMDB holds them. The mark also says how the file began then, so that void records can be told from
those of a wrong file.

From format 2 on, the file has two halves that take turns. One is *sealed* while a commit takes its records
in, and appends go on in the other. That one's epoch is a digest of the sealed records, so it follows only
from all of them.
"""

from __future__ import annotations

import os
import struct
import zlib
from collections.abc import Callable, Sequence
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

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
_encode = msgspec.msgpack.Encoder().encode


class Mark(NamedTuple):
    """What a commit stores of the journal."""

    epoch: bytes
    #: How each part of the file began: the whole of it, or its two halves.
    voided: tuple[bytes, ...]
    #: Where the records of `epoch` are.
    part: int = 0

    @classmethod
    def parse(cls, stored: bytes) -> Mark:
        epoch, first, second, part = (stored[at : at + _EPOCH_BYTES] for at in range(0, 64, _EPOCH_BYTES))
        return cls(epoch, (first, second), int(part != b"\0")) if second else cls(epoch, (first,))

    def __bytes__(self) -> bytes:
        return b"".join((self.epoch, *self.voided, bytes([self.part] * (len(self.voided) - 1))))


class Record(NamedTuple):
    """Changes, and what to write where so that the journal holds them."""

    changes: Sequence[TableChanges]
    data: bytes
    offset: int


class _Part:
    """The records of one epoch."""

    def __init__(self, epoch: bytes, number: int, size: int) -> None:
        self.epoch = epoch
        self.number = number
        self.size = size
        self.end = self.start = number * size
        self.changes: list[TableChanges] = []
        self._digest = blake2b(epoch, digest_size=_EPOCH_BYTES)

    def add(self, record: Record) -> None:
        self.changes += record.changes
        self.end += len(record.data)
        self._digest.update(record.data[: _HEADER.size])

    def successor(self) -> _Part:
        return _Part(self._digest.digest(), 1 - self.number, self.size)


class Journal:
    """Says where records go in its file, and after a crash reads back those that LMDB does not hold."""

    def __init__(
        self,
        file: JournalFile,
        mark: bytes | None,
        size: int = _FILE_BYTES,
        random_bytes: Callable[[int], bytes] = os.urandom,
    ) -> None:
        """Read the records that follow the commit of `mark`. Before any commit, make an empty journal."""
        self._file = file
        self._path = file.path
        self._size = size
        self._random_bytes = random_bytes
        self._mark = Mark(b"", ())
        self._open = _Part(b"", 0, 0)
        self._sealed: _Part | None = None
        try:
            data = file.read_all()
            if mark:
                self.start_over(Mark.parse(mark))
                self._read(data)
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

    @property
    def changes(self) -> list[TableChanges]:
        """All that the records hold, in order."""
        return self.sealed_changes + self._open.changes

    @property
    def sealed_changes(self) -> list[TableChanges]:
        return self._sealed.changes if self._sealed else []

    @property
    def has_halves(self) -> bool:
        return len(self._mark.voided) == 2

    @property
    def is_filling(self) -> bool:
        """Whether half of the room for appends is used."""
        return 2 * (self._open.end - self._open.start) >= self._open.size

    def record_of(self, changes: Sequence[TableChanges]) -> Record | None:
        """The next record, to `write` and then `add`. None if it does not fit."""
        body, part = _encode(changes), self._open
        size = _whole_blocks(_HEADER.size + len(body))
        if part.end + size > part.start + part.size:
            return None
        data = _HEADER.pack(part.epoch, len(body), zlib.crc32(body)) + body
        return Record(changes, data.ljust(size, b"\0"), part.end)

    def write(self, record: Record) -> None:
        """Flush it. This alone may be called from another thread."""
        self._file.write(record.data, record.offset)

    def add(self, record: Record) -> None:
        self._open.add(record)

    def seal(self) -> None:
        """Go on in the other half, if there are records to leave behind and that half is void."""
        if self._open.changes and not self._sealed:
            self._sealed, self._open = self._open, self._open.successor()

    def mark_after_sealed(self) -> Mark:
        """For a commit of `sealed_changes`."""
        voided = list(self._mark.voided)
        if self._sealed:
            voided[self._sealed.number] = self._sealed.epoch
        return Mark(self._open.epoch, tuple(voided), self._open.number)

    def drop_sealed(self, mark: Mark) -> None:
        """LMDB has committed `sealed_changes`, together with `mark`."""
        self._mark, self._sealed = mark, None

    def mark_after_all(self, halves: bool) -> Mark:
        """For a commit of `changes`, during which nothing may be written."""
        starts = (0, self._size // 2) if halves else (0,)
        voided = tuple(self._file.read(_EPOCH_BYTES, start) for start in starts)
        return Mark(self._random_bytes(_EPOCH_BYTES), voided)

    def start_over(self, mark: Mark) -> None:
        """LMDB has committed all of `changes`, together with `mark`."""
        self._mark, self._sealed = mark, None
        self._open = _Part(mark.epoch, mark.part, self._size // len(mark.voided))

    def _read(self, data: bytes) -> None:
        if len(data) != self._size:
            raise DirectoryRefused(
                f"{self._path} is damaged: it has {len(data)} bytes, not {self._size}; {_REMEDY}"
            )
        self._read_part(data, self._open)
        if self.has_halves:
            self._read_part(data, following := self._open.successor())
            if following.changes:
                self._sealed, self._open = self._open, following
        part = self._open
        if data.startswith(part.epoch, part.end, part.start + part.size):
            # The next record goes here, often with much the same bytes. Torn in its turn, it could fill the
            # holes of this one, which would come back after the node has acted on its absence.
            self._file.write(part.epoch.ljust(_BLOCK_BYTES, b"\0"), part.end)

    def _read_part(self, data: bytes, part: _Part) -> None:
        epoch, limit = part.epoch, part.start + part.size
        if not data.startswith((epoch, self._mark.voided[part.number]), part.start):
            raise DirectoryRefused(
                f"{self._path} is damaged, or does not belong to the data.mdb beside it; {_REMEDY}"
            )
        while data.startswith(epoch, part.end, limit):
            _, length, checksum = _HEADER.unpack_from(data, part.end)
            record = data[part.end : part.end + _whole_blocks(_HEADER.size + length)]
            body = record[_HEADER.size : _HEADER.size + length]
            if not body or zlib.crc32(body) != checksum:
                break
            part.add(Record(msgspec.msgpack.decode(body, type=list[TableChanges]), record, part.end))
        # A crash can tear only the last record, which nobody was told of. A gap is damage.
        if any(data.startswith(epoch, at) for at in range(part.end + _BLOCK_BYTES, limit, _BLOCK_BYTES)):
            raise DirectoryRefused(f"{self._path} is damaged at byte {part.end}; {_REMEDY}")


def _whole_blocks(size: int) -> int:
    return size + -size % _BLOCK_BYTES
