"""How an item is stored, scanned and sent between nodes: as a *row*, which is its key and its *record*.

    version   8 bytes, big-endian
    deadline  8 bytes, big-endian, in microseconds. Zero if the key does not expire.
    value     all the rest

A record stays bytes from the disk to the answer, since making an object of each would double a scan's cost.
Only this file knows the layout. A loop over many rows may unpack `HEADER` itself, to save a call for each.
"""

from __future__ import annotations

import struct
from typing import TypeAlias

Record: TypeAlias = bytes
Row: TypeAlias = tuple[bytes, Record]

HEADER = struct.Struct(">QQ")
_VALUE_AT = HEADER.size
_unpack = HEADER.unpack_from


def record_of(version: int, deadline_us: int, value: bytes) -> Record:
    return HEADER.pack(version, deadline_us) + value


def version_of(record: Record) -> int:
    version: int = _unpack(record)[0]
    return version


def deadline_of(record: Record) -> int:
    deadline_us: int = _unpack(record)[1]
    return deadline_us


def value_of(record: Record) -> bytes:
    return record[_VALUE_AT:]


def without_value(record: Record) -> Record:
    return record[:_VALUE_AT]


def with_version(record: Record, version: int) -> Record:
    return record_of(version, deadline_of(record), value_of(record))


def least_above(version: int) -> bytes:
    """Exactly those records sort below this that are no newer than `version`."""
    return (version + 1).to_bytes(8)


def with_deadline(record: Record, deadline_us: int) -> Record:
    return record_of(version_of(record), deadline_us, value_of(record))


def is_live(record: Record, now_us: int) -> bool:
    return not 0 < _unpack(record)[1] <= now_us


def size_of(key: bytes, record: Record) -> int:
    """As users count it: the bytes of the key and of the value."""
    return len(key) + len(record) - _VALUE_AT
