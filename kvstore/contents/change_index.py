"""The index of the past by version: which keys changed when, how, and by whom. It holds no values.

A row's key is a *bucket*, which is a quarter second of versions, and then the label of the user's key and the
version. So a reader of some keys takes one seek for each bucket, and never sees its neighbours' changes.

A part of a transaction that is applied *late*, after its slice has gone past the commit's version, has two
rows. Feeds go by the one under that version. Watches do not wait for parts, so they go by the other, which
lies under the version that the slice had reached.
"""

from __future__ import annotations

import struct
from enum import IntFlag
from functools import lru_cache
from typing import NamedTuple

from kvstore.contents.labels import key_and_suffix, label, labels_of
from kvstore.keys import EVERYTHING, Span
from kvstore.records import Row
from kvstore.store.table import Table

_BUCKET_BITS = 18
_BUCKET_BYTES = 6
_VERSION_BYTES = 8
#: The kind, and for the second row of a late change, its commit's version. The token's name follows.
_HEAD = struct.Struct(">BQ")
_MOST_SEEKS = 250


class Kind(IntFlag):
    """A change that is none of the first three is a put."""

    DELETE = 1
    TOUCH = 2
    EXPIRED = 4
    #: The key was absent, so there is no replaced record.
    CREATED = 8
    #: Watches get it from its second row.
    LATE = 16


class Indexed(NamedTuple):
    """One row. They sort by version."""

    #: Where the row lies.
    place: int
    key: bytes
    kind: int
    #: The change's own. It is `place`, but for the second row of a late change.
    version: int
    by: str


def bucket_of(version: int) -> bytes:
    return (version >> _BUCKET_BITS).to_bytes(_BUCKET_BYTES)


def row_key(key: bytes, version: int) -> bytes:
    return bucket_of(version) + label(key, version.to_bytes(_VERSION_BYTES))


def label_in(row_key: bytes) -> bytes:
    return row_key[_BUCKET_BYTES:]


def version_in(row_key: bytes) -> int:
    """Of a row of this table, or of the replaced records."""
    return int.from_bytes(row_key[-_VERSION_BYTES:])


def last_beside(version: int) -> int:
    """The last version of the same bucket."""
    return version | ((1 << _BUCKET_BITS) - 1)


@lru_cache(maxsize=256)
def row_value(kind: int, by: str, late_version: int = 0) -> bytes:
    return _HEAD.pack(kind, late_version) + by.encode()


def parsed(row: Row) -> Indexed:
    (kind, late_version), place = _HEAD.unpack_from(row[1]), version_in(row[0])
    key = key_and_suffix(label_in(row[0]))[0]
    return Indexed(place, key, kind, late_version or place, row[1][_HEAD.size :].decode())


def rows_between(after: int, through: int) -> Span:
    """The buckets that hold these versions, and perhaps some on each side."""
    return Span(bucket_of(after + 1), bucket_of(last_beside(through) + 1))


def scan(table: Table, keys: Span, rows: Span, limit: int, max_bytes: int) -> tuple[list[Row], Span | None]:
    """As `Table.scan` of `rows`, but only those that belong to `keys`."""
    if keys == EVERYTHING:
        return table.scan(rows, limit, max_bytes)
    labels, found = labels_of(keys), list[Row]()
    rest: Span | None = rows
    for _ in range(_MOST_SEEKS):
        if rest is None or limit <= 0:
            break
        first, further = table.scan(rest, 1, 1)
        if not first:
            rest = further
            continue
        bucket = first[0][0][:_BUCKET_BYTES]
        whole = Span.of_prefix(bucket)
        own = rest & Span(bucket + labels.start, whole.end if labels.end is None else bucket + labels.end)
        part, left = ([], None) if own.empty else table.scan(own, limit, max_bytes)
        found, limit = found + part, limit - len(part)
        rest = Span(left.start, rest.end) if left else rest.beyond(whole)
    return found, rest


def unfinished_from(rest: Span) -> int:
    """The first version of the bucket in which a scan has stopped."""
    return int.from_bytes(rest.start[:_BUCKET_BYTES].ljust(_BUCKET_BYTES, b"\0")) << _BUCKET_BITS
