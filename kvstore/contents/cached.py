"""Small tables of labelled rows that every write must look at, and that are therefore also kept in memory."""

from __future__ import annotations

from contextlib import suppress
from typing import Generic, Protocol, TypeVar

import msgspec

from kvstore.contents.labels import label, labels_of
from kvstore.keys import EVERYTHING, Span
from kvstore.store.checksums import Damaged
from kvstore.store.table import Table


class Labelled(Protocol):
    """A row that lies under a user's key, and belongs to whichever slice has that key."""

    @property
    def key(self) -> bytes: ...

    @property
    def name(self) -> bytes: ...


R = TypeVar("R", bound=Labelled)


def label_of(row: Labelled) -> bytes:
    return label(row.key, row.name)


class CachedTable(Generic[R]):
    """One such table."""

    def __init__(self, table: Table, kind: type[R]) -> None:
        self.table = table
        #: False while damage keeps the rows from being read.
        self.loaded = False
        #: Those of all slices, and leftovers too. So only `within` may decide anything.
        self.rows: dict[bytes, R] = {}
        self._decode = msgspec.msgpack.Decoder(kind).decode
        self.load()

    def load(self) -> None:
        with suppress(Damaged):
            rows = list(self.table.walk(EVERYTHING))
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

    def put(self, row: R) -> None:
        self.table.put(row_key := label_of(row), msgspec.msgpack.encode(row))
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

    def _cache(self, row_key: bytes, row: R | None) -> None:
        if row is None:
            self.rows.pop(row_key, None)
        else:
            self.rows[row_key] = row
