"""What clients ask of a node and what they get back, in the node's own terms."""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import Annotated

import msgspec

from kvstore.keys import Key, Natural, Span, Value

#: Values of `if_version`, besides a version and None (no condition).
ABSENT = 0
PRESENT = -1

_RequestId = Annotated[bytes, msgspec.Meta(max_length=32)]
_Positive = Annotated[int, msgspec.Meta(ge=1)]


class Put(msgspec.Struct, frozen=True, array_like=True, tag=0, gc=False):
    key: Key
    value: Value
    if_version: int | None = None
    #: If not empty, at most 32 bytes under which the slice remembers its answer for this key.
    request_id: _RequestId = b""
    ttl_us: Natural = 0
    #: A deadline on the wall clock, for a put that has no `ttl_us`.
    expires_us: Natural = 0


class Delete(msgspec.Struct, frozen=True, array_like=True, tag=1, gc=False):
    key: Key
    if_version: int | None = None
    request_id: _RequestId = b""


class Get(msgspec.Struct, frozen=True, gc=False):
    key: bytes


Write = Put | Delete


class Effect(IntEnum):
    CREATED = 0
    REPLACED = 1
    DELETED = 2
    NOTHING_TO_DELETE = 3
    CONDITION_FAILED = 4


class Outcome(msgspec.Struct, frozen=True, array_like=True, gc=False):
    effect: Effect
    #: The version written. For a failed condition, the key's version, or 0 if it is absent.
    version: int


class Item(msgspec.Struct, frozen=True, array_like=True, gc=False):
    key: bytes
    value: bytes
    version: int
    #: Zero if the key does not expire.
    expires_us: int = 0


#: An item is stored, and scanned, as a row: its key, and this header (version, expires_us) before its value.
HEADER = struct.Struct(">QQ")
Row = tuple[bytes, bytes]


def item_of(key: bytes, record: bytes) -> Item:
    return Item(key, record[HEADER.size :], *HEADER.unpack_from(record))


class Scan(msgspec.Struct, frozen=True, array_like=True, gc=False):
    span: Span
    limit: _Positive = 1000
    #: A page ends with the row that takes it past this size.
    max_bytes: _Positive = 4 << 20
    reverse: bool = False
    keys_only: bool = False
    #: If not empty, keys with this after their first `prefix_length` bytes fold into one row.
    delimiter: bytes = b""
    prefix_length: Natural = 0
    stale: bool = False


class Page(msgspec.Struct, frozen=True, array_like=True, gc=False):
    #: A folded prefix has an empty record. With `keys_only`, a record is its header alone.
    rows: list[Row]
    #: The span to scan next, or None after the last row.
    rest: Span | None


class Change(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """One event of a watch."""

    key: bytes
    version: int
    #: None for a delete.
    value: bytes | None
    #: For a put, its deadline or zero. For a delete, not zero if the key expired.
    expires_us: int = 0


class Failure(Exception):
    """A request that was not served. `code` is one of the error codes of the HTTP interface."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
