"""Users' keys and values, with the tally and the index of deadlines that follow every change to them."""

from __future__ import annotations

import math
import struct
from contextlib import suppress
from typing import cast

from kvstore.contents.paging import STEP_BYTES, STEP_ROWS, Pager
from kvstore.contents.tallied import TalliedTable
from kvstore.contents.tally import FOR_EVER_US
from kvstore.damage import Damaged
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Page, Scan
from kvstore.records import HEADER, Record, Row, deadline_of, size_of, with_deadline
from kvstore.settings import Settings
from kvstore.store.store import Store

_NUMBER = struct.Struct(">Q")
_unpack_header, _HEADER_BYTES = HEADER.unpack_from, HEADER.size
MOST_OVERDUE = 2000


def as_unix_us(deadline_us: int, offset_us: int) -> int:
    return max(1, min(deadline_us + offset_us, (1 << 53) - 1))


def in_unix_time(record: Record, offset_us: int) -> bytes:
    """A record as users are to see it. A stored deadline is in its slice's time."""
    deadline_us = deadline_of(record) if record else 0
    return with_deadline(record, as_unix_us(deadline_us, offset_us)) if deadline_us else record


def postponed(record: Record, by_us: int) -> Record:
    return with_deadline(record, deadline_us + by_us) if (deadline_us := deadline_of(record)) else record


def _index_row(key: bytes, record: Record | None) -> bytes | None:
    """The item's row in the index of deadlines, if it has one."""
    return _NUMBER.pack(deadline_us) + key if record and (deadline_us := deadline_of(record)) else None


def _indexed_key(row: bytes) -> bytes:
    return row[_NUMBER.size :]


class Items(TalliedTable):
    """Reads and changes items. The indexes follow every change."""

    def __init__(self, store: Store, settings: Settings) -> None:
        super().__init__(store, settings, "items")
        self._ahead = store.ahead
        self._pager = Pager(self.table, store.reading, self.tally.past_expired)
        #: Keyed by deadline and key. The value is the item's size.
        self._deadlines = store.tables["deadlines"]
        #: No deadline is earlier than this, so a store without any pays nothing for them.
        self._earliest_us: float = 0
        with suppress(Damaged):
            self._find_earliest()

    def rows_of(self, keys: Span) -> Span:
        return keys

    def measure(self, span: Span) -> tuple[int, int]:
        """How many keys `span` holds, expired or not, and the bytes of those keys and their values."""
        return self.tally.measure(span)

    def replace(self, key: bytes, old: Record | None, new: Record | None) -> None:
        self.table.put(key, new)
        self._account_for(key, old, new)

    def replace_all(self, old: dict[bytes, Record | None], new: dict[bytes, Record | None]) -> None:
        """`old` has the present record of each key in `new`."""
        self.table.put_all(new)
        for key, record in new.items():
            self._account_for(key, old[key], record)

    def add_all(self, rows: dict[bytes, Record]) -> None:
        self.replace_all(dict.fromkeys(rows), cast("dict[bytes, Record | None]", rows))

    def _account_for(self, key: bytes, old: Record | None, new: Record | None) -> None:
        if old is not None and (due_us := _unpack_header(old)[1]):
            self._deadlines.put(_NUMBER.pack(due_us) + key, None)
        if new is None or not (due_us := _unpack_header(new)[1]):
            self.tally.note(key, old, new, FOR_EVER_US)
            return
        self._deadlines.put(_NUMBER.pack(due_us) + key, _NUMBER.pack(len(key) + len(new) - _HEADER_BYTES))
        self._earliest_us = min(self._earliest_us, due_us)
        self.tally.note(key, old, new, due_us)

    @property
    def has_deadlines(self) -> bool:
        """It may say so for a moment after the last has gone."""
        return self._earliest_us < math.inf

    def has_deadlines_up_to(self, most: int) -> bool:
        return self._deadlines.scan(EVERYTHING, most, 1 << 30)[1] is None

    async def reindex(self, rows: list[Row]) -> None:
        """Put back any deadlines of these items that the index has lost."""
        indexed = [row for key, record in rows if (row := _index_row(key, record))]
        await self._ahead.all_keys(self._deadlines, indexed)
        for row in indexed:
            if self._deadlines.get(row) is None:
                record = self.table.get(key := _indexed_key(row))
                if record and _index_row(key, record) == row:
                    self._deadlines.put(row, _NUMBER.pack(size_of(key, record)))
                    self._earliest_us = min(self._earliest_us, deadline_of(record))

    async def keys_indexed_in(self, index_rows: Span, rest: Span) -> tuple[list[bytes], Span | None]:
        """Those among the first keys of `rest` whose deadlines belong in `index_rows`; and what is left."""
        await self._ahead.rows(self.table, rest, 1000, 1 << 20)
        rows, left = self.table.scan(rest, 1000, 1 << 20)
        return [key for key, record in rows if (row := _index_row(key, record)) and row in index_rows], left

    async def drop_stale_deadlines(self, rows: list[Row]) -> None:
        """Those of these rows of the index whose items are gone, as after damage."""
        await self.fetch([_indexed_key(row) for row, _ in rows])
        for row, _ in rows:
            key = _indexed_key(row)
            if _index_row(key, self.table.get(key)) != row:
                self._deadlines.put(row, None)

    async def fetch(self, keys: list[bytes]) -> None:
        await self._ahead.all_keys(self.table, keys)

    def expiring(self, span: Span) -> dict[bytes, bytes]:
        """The records in `span` that have deadlines. It takes as long as this node has deadlines."""
        keys = [key for row, _ in self._deadlines.walk(EVERYTHING) if (key := _indexed_key(row)) in span]
        return {key: record for key in keys if (record := self.table.get(key)) and deadline_of(record)}

    def page(self, scan: Scan, within: Span, now_us: int) -> Page:
        return self._pager.page(scan, within, now_us, all_live=self._earliest_us > now_us)

    def count(self, span: Span, now_us: int) -> tuple[int, int, Span | None]:
        """The live keys and their bytes in the first part of `span`, and what is left to count."""
        due, more = self.due(0, now_us, STEP_ROWS)
        if more is None:
            keys, size = self.tally.measure(span, exactly=True)
            expired = [due_size for key, due_size in due if key in span]
            return keys - len(expired), size - sum(expired), None
        return self._pager.count(span, now_us)

    def due(
        self, after_us: int, until_us: int, limit: int, resume: Span | None = None
    ) -> tuple[list[tuple[bytes, int]], Span | None]:
        """Keys of any slice, and their sizes, with deadlines in `(after_us, until_us]`; and how to resume."""
        if until_us < self._earliest_us or until_us <= after_us:
            return [], None
        span = resume or Span(_NUMBER.pack(after_us + 1), _NUMBER.pack(until_us + 1))
        rows, rest = self._deadlines.scan(span, limit, STEP_BYTES)
        if after_us == 0 and resume is None and rest is None and not rows:
            self._find_earliest()
        return [(_indexed_key(row), _NUMBER.unpack(size)[0]) for row, size in rows], rest

    def overdue(self, span: Span, now_us: int) -> list[bytes]:
        """The keys of `span` that wait to be removed. If the node has very many such, only some."""
        return [key for key, _ in self.due(0, now_us, MOST_OVERDUE)[0] if key in span]

    def deadlines(self, span: Span, limit: int, reverse: bool) -> tuple[list[tuple[int, bytes]], Span | None]:
        """Deadlines and their keys, within a span from `up_to`; and what is left of that."""
        rows, rest = self._deadlines.scan(span, limit, STEP_BYTES, reverse)
        return [(_NUMBER.unpack_from(row)[0], _indexed_key(row)) for row, _ in rows], rest

    @staticmethod
    def up_to(until_us: int) -> Span:
        return Span(b"", _NUMBER.pack(until_us + 1))

    def _find_earliest(self) -> None:
        first = next(self._deadlines.walk(EVERYTHING), None)
        self._earliest_us = _NUMBER.unpack_from(first[0])[0] if first else math.inf
