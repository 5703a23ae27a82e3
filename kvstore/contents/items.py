"""Users' keys and values, with the tally and the index of deadlines that follow every change to them."""

from __future__ import annotations

import math
import struct
from contextlib import suppress

from kvstore.contents.paging import STEP_BYTES, STEP_ROWS, Pager
from kvstore.contents.tally import FOR_EVER_US, Tally
from kvstore.damage import Damaged
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Page, Scan
from kvstore.records import HEADER, Record, Row, deadline_of, size_of, with_deadline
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


class Items:
    """Reads and changes items. The indexes follow every change."""

    def __init__(self, store: Store) -> None:
        self.table = store.tables["items"]
        self.tally = Tally(store, self.table)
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

    def _account_for(self, key: bytes, old: Record | None, new: Record | None) -> None:
        keys = size = digest = until_us = 0
        if old is not None:
            version, due_us = _unpack_header(old)
            keys, size, digest = -1, _HEADER_BYTES - len(key) - len(old), -version - due_us
            if due_us:
                self._deadlines.put(_NUMBER.pack(due_us) + key, None)
        if new is not None:
            version, due_us = _unpack_header(new)
            new_size = len(key) + len(new) - _HEADER_BYTES
            keys, size, digest = keys + 1, size + new_size, digest + version + due_us
            until_us = due_us or FOR_EVER_US
            if due_us:
                self._deadlines.put(_NUMBER.pack(due_us) + key, _NUMBER.pack(new_size))
                self._earliest_us = min(self._earliest_us, due_us)
        self.tally.add(key, keys, size, digest, until_us)

    def check(self, rows: Span) -> Span:
        return self.tally.check(rows)

    def recount(self, rows: Span) -> None:
        self.tally.recount(rows)

    def overwrite(self, key: bytes, record: Record | None) -> None:
        if (old := self.table.get(key)) != record:
            self.replace(key, old, record)

    @property
    def has_deadlines(self) -> bool:
        """It may say so for a moment after the last has gone."""
        return self._earliest_us < math.inf

    def has_deadlines_up_to(self, most: int) -> bool:
        return self._deadlines.scan(EVERYTHING, most, 1 << 30)[1] is None

    def reindex(self, run: Span) -> None:
        """Check one run of the tally, and put back any of its deadlines that the index has lost."""
        self.tally.check(run)
        for key, record in self.table.walk(run):
            if (row := _index_row(key, record)) and self._deadlines.get(row) is None:
                self._deadlines.put(row, _NUMBER.pack(size_of(key, record)))
                self._earliest_us = min(self._earliest_us, deadline_of(record))

    def keys_indexed_in(self, index_rows: Span, rest: Span) -> tuple[list[bytes], Span | None]:
        """Those among the first keys of `rest` whose deadlines belong in `index_rows`; and what is left."""
        rows, left = self.table.scan(rest, 1000, 1 << 20)
        return [key for key, record in rows if (row := _index_row(key, record)) and row in index_rows], left

    def drop_stale_deadlines(self, rows: list[Row]) -> None:
        """Those of these rows of the index whose items are gone, as after damage."""
        for row, _ in rows:
            key = _indexed_key(row)
            if _index_row(key, self.table.get(key)) != row:
                self._deadlines.put(row, None)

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
