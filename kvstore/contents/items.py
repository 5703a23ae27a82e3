"""Users' keys and values, with the tally and the index of deadlines that follow every change to them."""

from __future__ import annotations

import math
import struct
from contextlib import suppress

from kvstore.contents.tally import FOR_EVER_US, Tally
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import HEADER, Page, Row, Scan
from kvstore.store.checksums import Damaged
from kvstore.store.store import Store

_NUMBER = struct.Struct(">Q")
_NEVER = bytes(8)
# One step of a read stops after this much, found or skipped, so that it never holds up the loop.
_STEP_ROWS = 12_000
_STEP_BYTES = 8 << 20


def is_live(record: bytes, now_us: int) -> bool:
    return record[8:16] == _NEVER or HEADER.unpack_from(record)[1] > now_us


def as_unix_us(deadline_us: int, offset_us: int) -> int:
    return max(1, min(deadline_us + offset_us, (1 << 53) - 1))


def in_unix_time(record: bytes, offset_us: int) -> bytes:
    """A record as users are to see it. A stored deadline is in its slice's time."""
    if not record or record[8:16] == _NEVER:
        return record
    version, deadline_us = HEADER.unpack_from(record)
    return HEADER.pack(version, as_unix_us(deadline_us, offset_us)) + record[HEADER.size :]


class Items:
    """Reads and changes items. Every change goes through `replace`, so that the indexes miss none."""

    def __init__(self, store: Store) -> None:
        self.table = store.tables["items"]
        self.tally = Tally(store, self.table)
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

    def replace(self, key: bytes, old: bytes | None, new: bytes | None) -> None:
        self.table.put(key, new)
        keys = size = until_us = 0
        if old is not None:
            keys, size = -1, HEADER.size - len(key) - len(old)
            if (deadline := old[8:16]) != _NEVER:
                self._deadlines.put(deadline + key, None)
        if new is not None:
            new_size = len(key) + len(new) - HEADER.size
            keys, size, until_us = keys + 1, size + new_size, FOR_EVER_US
            if (deadline := new[8:16]) != _NEVER:
                self._deadlines.put(deadline + key, _NUMBER.pack(new_size))
                (until_us,) = _NUMBER.unpack(deadline)
                self._earliest_us = min(self._earliest_us, until_us)
        if keys or size or (old and new and old[8:16] != _NEVER):
            self.tally.add(key, keys, size, until_us)

    def overwrite(self, key: bytes, record: bytes | None) -> None:
        if (old := self.table.get(key)) != record:
            self.replace(key, old, record)

    @property
    def has_deadlines(self) -> bool:
        """It may say so for a moment after the last has gone."""
        return self._earliest_us < math.inf

    def has_deadlines_up_to(self, most: int) -> bool:
        return self._deadlines.scan(EVERYTHING, most, 1 << 30)[1] is None

    def reindex(self, run: Span) -> None:
        """Count one run of the tally anew, and put back any of its deadlines that the index has lost."""
        self.tally.recount(run)
        for key, record in self.table.walk(run):
            if (deadline := record[8:16]) != _NEVER and self._deadlines.get(deadline + key) is None:
                self._deadlines.put(deadline + key, _NUMBER.pack(len(key) + len(record) - HEADER.size))
                self._earliest_us = min(self._earliest_us, *_NUMBER.unpack(deadline))

    def keys_indexed_in(self, index_rows: Span, rest: Span) -> tuple[list[bytes], Span | None]:
        """Those among the first keys of `rest` whose deadlines belong in `index_rows`; and what is left."""
        rows, left = self.table.scan(rest, 1000, 1 << 20)
        return [
            key for key, record in rows if record[8:16] != _NEVER and record[8:16] + key in index_rows
        ], left

    def drop_stale_deadlines(self, rows: list[Row]) -> None:
        """Those of these rows of the index whose items are gone, as after damage."""
        for row, _ in rows:
            if (self.table.get(row[8:]) or b"")[8:16] != row[:8]:
                self._deadlines.put(row, None)

    def postpone(self, span: Span, by_us: int) -> None:
        """Move every deadline in `span`. It takes as long as this node has deadlines."""
        keys = [row[8:] for row, _ in self._deadlines.walk(EVERYTHING) if row[8:] in span]
        for key, record in [(key, self.table.get(key)) for key in dict.fromkeys(keys)]:
            if record and record[8:16] != _NEVER:
                version, deadline_us = HEADER.unpack_from(record)
                self.replace(key, record, HEADER.pack(version, deadline_us + by_us) + record[HEADER.size :])

    def page(self, scan: Scan, within: Span, now_us: int) -> Page:
        """The first rows of `scan` that lie `within` a slice. The rest may reach beyond that slice."""
        part = scan.span & within
        if scan.delimiter:
            return self._folded_page(scan, part, now_us)
        max_bytes = _STEP_BYTES if scan.keys_only else min(scan.max_bytes, _STEP_BYTES)
        limit = min(scan.limit, _STEP_ROWS)
        if self._earliest_us > now_us:
            rows, rest = self.table.scan(part, limit, max_bytes, scan.reverse)
        else:
            rows, rest = self._live_rows(part, limit, max_bytes, scan.reverse, now_us)
        if scan.keys_only:
            rows = [(key, record[: HEADER.size]) for key, record in rows]
        return Page(rows, self._rest(scan, part, rest))

    def _live_rows(
        self, span: Span, limit: int, max_bytes: int, reverse: bool, now_us: int
    ) -> tuple[list[Row], Span | None]:
        """As `Table.scan`, but it hurries past expired keys, of which a great many may wait for removal."""
        rest: Span | None = span
        seen, seen_bytes, batch = 0, 0, limit
        while rest and seen < _STEP_ROWS and seen_bytes < _STEP_BYTES:
            if (rest := self.tally.past_expired(rest, reverse, now_us)) is None:
                break
            rows, rest = self.table.scan(rest, batch, max_bytes, reverse)
            if live := [row for row in rows if is_live(row[1], now_us)]:
                return live[:limit], rest if len(live) <= limit else span.after(live[limit - 1][0], reverse)
            seen, batch = seen + batch, min(4 * batch, 1024)
            seen_bytes += sum(len(record) for _, record in rows)
        return [], rest

    def _folded_page(self, scan: Scan, part: Span, now_us: int) -> Page:
        found: list[Row] = []
        rest: Span | None = part
        found_bytes = seen = seen_bytes = 0
        batch = 1
        while rest is not None and seen < _STEP_ROWS // 4 and seen_bytes < _STEP_BYTES:
            if (rest := self.tally.past_expired(rest, scan.reverse, now_us)) is None:
                break
            rows, rest = self.table.scan(rest, batch, 1 << 20, scan.reverse)
            seen, batch = seen + batch, min(2 * batch, 256)
            seen_bytes += sum(len(record) for _, record in rows)
            for key, record in rows:
                if not is_live(record, now_us):
                    continue
                cut = key.find(scan.delimiter, scan.prefix_length)
                if cut < 0:
                    passed = Span(key, key + b"\0")
                    found.append((key, record[: HEADER.size] if scan.keys_only else record))
                else:
                    passed = Span.of_prefix(key[: cut + len(scan.delimiter)])
                    found.append((passed.start, b""))
                found_bytes += len(key) + len(found[-1][1])
                left = part.beyond(passed, scan.reverse)
                if left is None or len(found) >= scan.limit or found_bytes >= scan.max_bytes:
                    return Page(found, scan.span.beyond(passed, scan.reverse))
                if cut >= 0:
                    rest, batch = left, 1
                    break
        return Page(found, self._rest(scan, part, rest))

    @staticmethod
    def _rest(scan: Scan, part: Span, rest_of_part: Span | None) -> Span | None:
        if rest_of_part is None:
            return scan.span.beyond(part, scan.reverse)
        if scan.reverse:
            return Span(scan.span.start, rest_of_part.end)
        return Span(rest_of_part.start, scan.span.end)

    def count(self, span: Span, now_us: int) -> tuple[int, int, Span | None]:
        """The live keys and their bytes in the first part of `span`, and what is left to count."""
        due, more = self.due(0, now_us, _STEP_ROWS)
        if more is None:
            keys, size = self.tally.measure(span, exactly=True)
            expired = [due_size for key, due_size in due if key in span]
            return keys - len(expired), size - sum(expired), None
        rows, rest = self.table.scan(span, _STEP_ROWS, _STEP_BYTES)
        sizes = [len(key) + len(record) - HEADER.size for key, record in rows if is_live(record, now_us)]
        return len(sizes), sum(sizes), rest

    def due(
        self, after_us: int, until_us: int, limit: int, resume: Span | None = None
    ) -> tuple[list[tuple[bytes, int]], Span | None]:
        """Keys of any slice, and their sizes, with deadlines in `(after_us, until_us]`; and how to resume."""
        if until_us < self._earliest_us or until_us <= after_us:
            return [], None
        span = resume or Span(_NUMBER.pack(after_us + 1), _NUMBER.pack(until_us + 1))
        rows, rest = self._deadlines.scan(span, limit, _STEP_BYTES)
        if after_us == 0 and resume is None and rest is None and not rows:
            self._find_earliest()
        return [(key[8:], _NUMBER.unpack(size)[0]) for key, size in rows], rest

    def deadlines(self, span: Span, limit: int, reverse: bool) -> tuple[list[tuple[int, bytes]], Span | None]:
        """Deadlines and their keys, within a span from `up_to`; and what is left of that."""
        rows, rest = self._deadlines.scan(span, limit, _STEP_BYTES, reverse)
        return [(_NUMBER.unpack_from(row)[0], row[8:]) for row, _ in rows], rest

    @staticmethod
    def up_to(until_us: int) -> Span:
        return Span(b"", _NUMBER.pack(until_us + 1))

    def _find_earliest(self) -> None:
        first = next(self._deadlines.walk(EVERYTHING), None)
        self._earliest_us = _NUMBER.unpack_from(first[0])[0] if first else math.inf
