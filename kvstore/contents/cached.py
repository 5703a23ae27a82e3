"""Small tables of labelled rows that every write must look at, and that are therefore also kept in memory.

A digest of each table's labels is stored with it, so that a start notices if the disk has lost a row.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Generic, Protocol, TypeVar

import msgspec
from xxhash import xxh3_64_intdigest as hash_of
from zlib_ng.zlib_ng import crc32

from kvstore import gates
from kvstore.contents.labels import label, labels_of
from kvstore.damage import Damaged
from kvstore.keys import EVERYTHING, Span
from kvstore.store.store import Store


class Labelled(Protocol):
    """A row that lies under a user's key, and belongs to whichever slice has that key."""

    @property
    def key(self) -> bytes: ...

    @property
    def name(self) -> bytes: ...


R = TypeVar("R", bound=Labelled)


def label_of(row: Labelled) -> bytes:
    return label(row.key, row.name)


def _digest(row_keys: Iterable[bytes]) -> bytes:
    return b"%d" % sum(map(crc32, row_keys))


class CachedTable(Generic[R]):
    """One such table."""

    def __init__(self, store: Store, name: str, kind: type[R]) -> None:
        self.table = store.tables[name]
        self._store = store
        self._digest_row = b"digest of %b" % name.encode()
        #: False while damage keeps the rows from being read.
        self.loaded = False
        #: Those of all slices, and leftovers too. So only `within` may decide anything.
        self.rows: dict[bytes, R] = {}
        #: The sum of the hashes of all that has been `put` since the node started.
        self.noted = 0
        self._decode = msgspec.msgpack.Decoder(kind).decode
        self.load()
        store.before_everything.append(self._store_digest)

    def load(self) -> None:
        with suppress(Damaged):
            rows = list(self.table.walk(EVERYTHING))
            stored = self._store.tables["horizon"].get(self._digest_row)
            if stored and stored != _digest(row_key for row_key, _ in rows):
                raise self.table.stored.distrust(EVERYTHING)
            for row_key in list(self.rows):
                self._cache(row_key, None)
            for row_key, value in rows:
                self._cache(row_key, self._decode(value))
            self.loaded = True

    def within(self, span: Span) -> list[R]:
        """Those of one slice, in no particular order."""
        if not self.loaded:
            raise Damaged(self.table.name)
        return [row for row in self.rows.values() if row.key in span] if self.rows else []

    def encoded(self, span: Span) -> dict[bytes, bytes]:
        """One slice's rows. They are from memory, so no fault of the disk can touch them."""
        return {label_of(row): msgspec.msgpack.encode(row) for row in self.within(span)}

    def hashes(self, span: Span) -> dict[bytes, int]:
        return {row_key: hash_of(row) for row_key, row in self.encoded(span).items()}

    def put(self, row: R) -> None:
        self.table.put(row_key := label_of(row), encoded := msgspec.msgpack.encode(row))
        self.noted += hash_of(encoded)
        self._cache(row_key, row)

    def remove(self, row: R) -> None:
        self.overwrite(label_of(row), None)

    def rows_of(self, keys: Span) -> Span:
        return labels_of(keys)

    def replace(self, row_key: bytes, old: bytes | None, new: bytes | None) -> None:
        self.overwrite(row_key, new)

    def overwrite(self, row_key: bytes, new: bytes | None) -> None:
        self.table.put(row_key, new)
        self._cache(row_key, None if new is None else self._decode(new))

    def check(self, rows: Span) -> Span:
        stored = [row_key for row_key, _ in self.table.walk(rows)]
        if not self.loaded:
            raise Damaged(self.table.name)
        if stored != sorted(filter(rows.__contains__, self.rows)):
            raise self.table.stored.distrust(rows)
        return rows

    def recount(self, rows: Span) -> None:
        """`unload` has seen to that."""

    def unload(self) -> None:
        """The rows on disk are being mended, so they must be read anew."""
        self.loaded = False
        self._store.tables["horizon"].put(self._digest_row, None)

    def _store_digest(self) -> None:
        """Release 0.2 would leave it as it is, and change the rows."""
        horizon = self._store.tables["horizon"]
        digest = _digest(self.rows) if self.loaded and self._store.format >= gates.DIGESTS else None
        if digest and digest != horizon.get(self._digest_row):
            horizon.put(self._digest_row, digest)

    def _cache(self, row_key: bytes, row: R | None) -> None:
        if row is None:
            self.rows.pop(row_key, None)
        else:
            self.rows[row_key] = row
