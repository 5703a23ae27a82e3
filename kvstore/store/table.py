"""One ordered table, which shows a change at once."""

from __future__ import annotations

from bisect import bisect_left, insort
from collections.abc import Callable, Iterator
from itertools import filterfalse
from typing import TypeVar

import msgspec

from kvstore.damage import if_damaged
from kvstore.keys import Span
from kvstore.records import Row
from kvstore.store.checksums import CheckedRows
from kvstore_storage import TableChanges

T = TypeVar("T")
#: What a row costs in memory, and in time, beyond its bytes.
ROW_OVERHEAD = 100


class Table:
    """One ordered table: the disk's rows, overlaid by the changes that are not there yet."""

    def __init__(self, stored: CheckedRows) -> None:
        self.name = stored.name
        self.stored = stored
        #: Each is told the key of every change.
        self.taps: list[Callable[[bytes], None]] = []
        self.waiting_bytes = 0
        #: What `stored.summed_below` will be after the next commit.
        self.summing_below = stored.summed_below
        #: While that is not None, all that has been discarded since the last commit.
        self._discarded: list[Span] = []
        # All that the disk does not show yet; the part of that which no flush has taken; and its keys.
        self._overlay: dict[bytes, bytes | None] = {}
        self._waiting: dict[bytes, bytes | None] = {}
        self._sorted: list[bytes] = []
        self._unsorted: list[bytes] = []
        self._cleared: list[tuple[bytes, bytes]] = []
        #: What appends have taken since the last commit of everything began, and so is not part of it.
        self._appended: list[dict[bytes, bytes | None]] = []

    def get(self, key: bytes) -> bytes | None:
        overlay = self._overlay
        return overlay[key] if key in overlay else self.stored.get(key)

    def decoded(self, key: bytes, kind: type[T]) -> T | None:
        stored = self.get(key)
        return msgspec.msgpack.decode(stored, type=kind) if stored else None

    @if_damaged(None)
    def peek(self, key: bytes) -> bytes | None:
        """For a look that decides nothing for good. A damaged row counts as absent."""
        return self.get(key)

    @if_damaged(False)
    def is_readable(self, key: bytes) -> bool:
        self.get(key)
        return True

    def put(self, key: bytes, value: bytes | None) -> None:
        """A `value` of None deletes."""
        if key not in self._overlay:
            self._unsorted.append(key)
        self._overlay[key] = self._waiting[key] = value
        self.waiting_bytes += ROW_OVERHEAD + len(key) + (len(value) if value else 0)
        for tap in self.taps:
            tap(key)

    def put_all(self, rows: dict[bytes, bytes | None]) -> None:
        """As `put` for each, in a fraction of the time."""
        self._unsorted += filterfalse(self._overlay.__contains__, rows)
        self._overlay.update(rows)
        self._waiting.update(rows)
        size = sum(map(len, rows)) + sum(map(len, filter(None, rows.values())))
        self.waiting_bytes += ROW_OVERHEAD * len(rows) + size
        for tap in self.taps:
            for key in rows:
                tap(key)

    def discard(self, start: bytes, end: bytes) -> None:
        """Delete `[start, end)` cheaply. Until everything is committed, reads may still show those rows."""
        self._cleared.append((start, end))
        for key in [key for key in self._waiting if start <= key < end]:
            del self._waiting[key]
        if self.summing_below is not None:
            self._discarded.append(Span(start, end))
            self._overlay.update({key: None for key in self._overlay if start <= key < end})

    def add_checksums(self, limit: int, max_bytes: int) -> int:
        """Have the commit that is about to begin give some more rows their checksums. Returns how many."""
        if self.summing_below is None:
            return 0
        rows, rest = self.scan(Span(self.summing_below), limit, max_bytes)
        taps, self.taps = self.taps, []
        for key, value in rows:
            if key in self._overlay or not any(key in span for span in self._discarded):
                self.put(key, value)
        self.taps, self.summing_below = taps, rest.start if rest else None
        return len(rows)

    def scan(
        self, span: Span, limit: int, max_bytes: int, reverse: bool = False
    ) -> tuple[list[Row], Span | None]:
        """The first rows of `span`, and what is left of it. There may be no rows and yet something left."""
        rows, whole = self.stored.scan(span, limit, max_bytes, reverse)
        last = None if whole else rows[-1][0]
        if self._overlay and (keys := self._overlaid(span, limit + 1, reverse)):
            if last is not None:
                keys = [key for key in keys if (key >= last if reverse else key <= last)]
            if keys:
                rows, last = self._merge(rows, keys, last, limit, max_bytes, reverse)
        return rows, None if last is None else span.after(last, reverse)

    def walk(self, span: Span) -> Iterator[Row]:
        """Every row of a span that is known to be small, or of which few rows will be taken."""
        rest: Span | None = span
        limit = 4
        while rest is not None:
            rows, rest = self.scan(rest, limit, 1 << 20)
            limit = min(4 * limit, 1024)
            yield from rows

    def _overlaid(self, span: Span, limit: int, reverse: bool) -> list[bytes]:
        keys = self._sorted
        if len(self._unsorted) > 32:
            keys += self._unsorted
            keys.sort()
        else:
            for key in self._unsorted:
                insort(keys, key)
        self._unsorted.clear()
        low = bisect_left(keys, span.start)
        high = len(keys) if span.end is None else bisect_left(keys, span.end)
        return keys[max(low, high - limit) : high][::-1] if reverse else keys[low : min(high, low + limit)]

    def _merge(
        self,
        rows: list[Row],
        keys: list[bytes],
        last: bytes | None,
        limit: int,
        max_bytes: int,
        reverse: bool,
    ) -> tuple[list[Row], bytes | None]:
        """`rows` as changed at `keys`, and the last key looked at if that was not the end."""
        merged: dict[bytes, bytes | None] = dict(rows)
        for key in keys:
            merged[key] = self._overlay[key]
        order = sorted(merged, reverse=reverse)
        if len(order) > limit:
            del order[limit:]
            last = order[-1]
        rows = []
        for key in order:
            if (value := merged[key]) is not None:
                if max_bytes <= 0:
                    return rows, rows[-1][0]
                rows.append((key, value))
                max_bytes -= len(key) + len(value)
        return rows, last

    @property
    def changed(self) -> bool:
        return bool(self._waiting or self._cleared)

    def take_changes(self) -> list[TableChanges]:
        rows = self.stored.summed_in_order(self._waiting, self.summing_below)
        changes = TableChanges(self.name, self._cleared, rows)
        self._appended.append(self._waiting)
        self._waiting, self._cleared, self.waiting_bytes = {}, [], 0
        return [changes]

    def commit_begins(self) -> None:
        """It has all the changes that were taken so far."""
        self._appended = []

    def changes_stored(self) -> None:
        """That commit has ended."""
        self.stored.summed_below, self._discarded = (
            self.summing_below,
            [Span(*each) for each in self._cleared],
        )
        self._overlay = {}
        for changes in (*self._appended, self._waiting):
            self._overlay.update(changes)
        self._sorted, self._unsorted = [], list(self._overlay)
